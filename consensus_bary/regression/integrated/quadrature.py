"""The marginal likelihood of a generalised linear mixed model, by quadrature whose nodes follow the point.

The rows' likelihoods are expanded once, at an anchor. At any other point that expansion meets the point's own
coefficients and covariance, which places the nodes at the cost of one pass. Where the nodes' weights then
show them to be misplaced, the conditional modes are found anew.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.latent.nested import GaussianEffects
from consensus_bary.regression.families.family import Family
from consensus_bary.regression.integrated.conditional_modes import WorkingRows, expand_at_modes
from consensus_bary.regression.integrated.effect_chains import EffectChains
from consensus_bary.regression.integrated.gauss_hermite import NodeSums
from consensus_bary.regression.integrated.integral import (
    EffectDraws,
    Expansion,
    Integral,
    Parameters,
    batches,
)
from consensus_bary.regression.integrated.integrand import Given, integrand_of
from consensus_bary.regression.integrated.nested_rows import NestedRows
from consensus_bary.regression.predictors import Predictor

_BLOCK_VALUES = 60_000  # points times rows
_BLOCK_BYTES = 600_000  # of an array over points, rows and nodes
_FEWEST_POINTS_VALUES = 250_000  # the same for a pass over a table's rows that needs only one array
_PROBED = 8  # coefficients
_MOST_GAP = 0.5  # a group's own standard deviations


class Quadrature(Integral):
    def __init__(self, family: Family, nested: NestedRows, predictors: Sequence[Predictor]) -> None:
        self.levels = nested.levels
        self.integrand = integrand_of(family, nested, predictors)
        self._anchored: tuple[object, WorkingRows] | None = None
        self._rows = len(self.integrand.seen.y)
        self._batch = max(
            min(_BLOCK_VALUES // self._rows, _FEWEST_POINTS_VALUES // self.integrand.table_rows), 1
        )

    def log_likelihood(self, at: Parameters, expansion: Expansion, gradient: Parameters | None) -> Array:
        spans = batches(len(at), self._batch)
        return np.concatenate(
            [self._evaluate(at[span], expansion, gradient and gradient[span]) for span in spans]
        )

    def draw(
        self, at: Parameters, expansion: Expansion, all_groups: int, rng: np.random.Generator
    ) -> Iterator[EffectDraws]:
        """Several chains run side by side, each along its own run of consecutive points."""
        working = self._working_rows(expansion)
        nodes = expansion.rule.nodes
        assert working
        inner = self._node_count(nodes[:-1])
        follows = self._follows(working, at)
        length = math.ceil(len(at) / max(min(self._batch, 4 * self._batch // inner, len(at) // 50), 1))
        firsts = np.arange(0, len(at), length)
        chains = EffectChains(self.integrand, nodes, all_groups, rng)
        for step in range(length):
            places = np.minimum(firsts + step, len(at) - 1)  # the last run may be shorter
            effects = working.effects(self.integrand, given := self.integrand.roughly_given(at[places]))
            effects = effects if follows else self._adapted(given, effects)
            yield EffectDraws(places, chains.advance(given, effects), chains.acceptance)

    def _follows(self, working: WorkingRows, at: Parameters) -> bool:
        """Whether the anchored expansion places every group's z well, at each parameter's extremes."""
        columns = np.hstack([at.coefficients[:, :_PROBED], *at.extras, at.root.reshape(len(at), -1)])
        outermost = np.unique([columns.argmin(0), columns.argmax(0)])
        for span in batches(len(outermost), self._batch):
            anchored = working.effects(self.integrand, given := self.integrand.given(at[outermost[span]]))
            own = anchored.affines[0]
            true = self._adapted(given, anchored).affines[0]
            own_sd, true_sd = (np.linalg.norm(affine[:, :, :-1], axis=2) for affine in (own, true))
            gaps = np.abs(own[:, :, -1] - true[:, :, -1]) / true_sd + np.abs(np.log(own_sd / true_sd))
            if not gaps.max() < _MOST_GAP:
                return False
        return True

    def _working_rows(self, expansion: Expansion) -> WorkingRows | None:
        if not expansion.at:
            return None
        if not self._anchored or self._anchored[0] != expansion.rule.anchor:
            working = expand_at_modes(self.integrand, self.integrand.given(expansion.at))
            self._anchored = expansion.rule.anchor, working
        return self._anchored[1]

    def _adapted(self, given: Given, guess: GaussianEffects | None = None) -> GaussianEffects:
        start = guess.affines[0][:, :, -1] if guess else None
        return expand_at_modes(self.integrand, given, start).effects(self.integrand, given)

    def _node_count(self, nodes: tuple[int, ...]) -> int:
        return math.prod(count**f.size for count, f in zip(nodes, self.integrand.factors, strict=False))

    def _evaluate(self, at: Parameters, expansion: Expansion, gradient: Parameters | None) -> Array:
        given = self.integrand.given(at)
        working = self._working_rows(expansion)
        effects = working.effects(self.integrand, given) if working else self._adapted(given)
        is_misplaced, *found = self._integrate(given, effects, expansion, bool(gradient))
        if working and len(far := np.flatnonzero(is_misplaced)):
            again = self._integrate(given[far], self._adapted(given[far]), expansion, bool(gradient))[1:]
            for part, better in zip(found, again, strict=True):
                part[far] = better
        if gradient:
            found[1] = self.integrand.pull_back(given, found[1])
            for total, part in zip(gradient.arrays, found[1:], strict=True):
                total += part
        return found[0] + self.integrand.constant(at, given)

    def _integrate(
        self, given: Given, effects: GaussianEffects, expansion: Expansion, with_gradient: bool
    ) -> list[np.ndarray]:
        """For each point: whether its nodes were misplaced, the log integral, and the gradient's parts."""
        found = []
        nodes = expansion.rule.nodes
        kind = expansion.kind
        values = _BLOCK_BYTES // np.dtype(kind).itemsize
        for span in batches(len(given), values // (self._rows * self._node_count(nodes))):
            sums = NodeSums(self.integrand, given[span], effects[span], nodes, kind)
            weights = sums.weights()
            parts = sums.gradient(weights) if with_gradient else []
            found.append([sums.are_misplaced(weights), sums.log_integrals.sum(1), *parts])
        return list(map(np.concatenate, zip(*found, strict=True)))
