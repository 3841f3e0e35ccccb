"""A multilevel posterior with a set of coordinates for each of its modes.

A mode's share of a point is that of its approximation, in the mixture of them all. Jumps between modes are
often refused if the effects are many and far from Gaussian, and the verdict then says so.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_softmax, softmax

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.diagnostics.spreads import spread_errors
from consensus_bary.finish.mcmc.multilevel.transform import GroupTransform
from consensus_bary.finish.mcmc.transform import Placed, Transform


@dataclass(eq=False)
class ModeMixture(Transform):
    transforms: tuple[GroupTransform, ...]
    log_masses: Array  # rough ones, up to a constant
    shelves: tuple[int, ...] = ()  # which no pilot adapts, as its draws would pull them off

    def __post_init__(self) -> None:
        self.globals = self.transforms[0].conditional.terms.globals

    def __len__(self) -> int:
        return len(self.transforms)

    def place(self, components: Indices, positions: Array) -> Placed:
        if len(self) == 1:
            return self.transforms[0].place(positions)
        points = np.empty(positions.shape)
        log_jacobians = np.empty(len(positions))
        pull_backs = []
        for transform, chains in self._by_mode(components):
            points[chains], log_jacobians[chains], own = transform.place(positions[chains])
            pull_backs.append((chains, own))

        def pull_back(gradients: Array) -> Array:
            forces = np.empty(gradients.shape)
            for chains, own in pull_backs:
                forces[chains] = own(gradients[chains])
            return forces

        return Placed(points, log_jacobians, pull_back)

    def locate(self, components: Indices, points: Array) -> Array:
        positions = np.empty(points.shape)
        for transform, chains in self._by_mode(components):
            positions[chains] = transform.locate(points[chains])[0]
        return positions

    def log_shares(self, points: Array) -> Array:
        if len(self) == 1:
            return super().log_shares(points)
        logs = np.column_stack([transform.locate(points)[1] for transform in self.transforms])
        return log_softmax(
            self.log_masses + np.where(np.isfinite(logs.max(1, keepdims=True)), logs, 0), axis=1
        )

    @property
    def offers(self) -> Array:
        """A mode that seems to have no mass is still offered."""
        return (softmax(self.log_masses) + 1 / len(self)) / 2

    @cached_property
    def reflections(self) -> dict[tuple[int, int], Array]:
        """A term's effects are reversed together or not at all."""
        terms = self.transforms[0].conditional.terms
        found = {}
        centres = [transform.centre for transform in self.transforms]
        for (k, one), (j, other) in itertools.combinations(enumerate(centres), 2):
            products = one * other
            by_term = np.array([products[terms.effects[span]].sum() for span in terms.spans])
            sds = np.linalg.norm(self.transforms[k].marginal.factor, axis=1)
            by_global = products[terms.globals] * (np.abs(one - other)[terms.globals] > sds)
            signs = np.where(terms.point(by_global, terms.spread(by_term)) < 0, -1.0, 1.0)
            if np.linalg.norm(signs * one - other) < np.linalg.norm(one - other) / 2:
                found[k, j] = found[j, k] = signs
        return found

    def spread_errors(self, thetas: Array) -> Array:
        """The logarithm of a scale near zero has a long tail, which is of no account to the scale itself."""
        return np.where(self.transforms[0].conditional.prior.powers.any(0), 0.0, spread_errors(thetas))

    def _by_mode(self, components: Indices) -> list[tuple[GroupTransform, Indices]]:
        return [(self.transforms[mode], np.flatnonzero(components == mode)) for mode in np.unique(components)]
