"""The most likely z given the global parameters, by penalised iteratively reweighted least squares.

As in lme4 (Bates and others, 2015), but each outermost group shortens its own step. Second derivatives are
differences of the family's first ones.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.nested import Elimination, GaussianEffects, Membership
from consensus_bary.regression.families.family import NUDGE
from consensus_bary.regression.integrated.integrand import Given, Integrand

_MOST_STEPS = 40
_TOLERANCE = 0.02  # in a conditional's standard deviations


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """Each row's log likelihood to second order in its means: linear·η − η·weights·η/2."""

    weights: Array  # (points, means, means, rows)
    linear: Array  # (points, means, rows)
    curvature: Array  # the weights' sums with each pair of terms, by innermost group

    @classmethod
    def of(cls, integrand: Integrand, weights: Array, linear: Array) -> "WorkingRows":
        with_terms = weights[:, :, integrand.term_predictors] * integrand.terms
        return cls(weights, linear, integrand.by_term(list(with_terms.swapaxes(0, 1))))

    def effects(self, integrand: Integrand, given: Given) -> GaussianEffects:
        """The distribution of z if the expansion were exact. That may have been made at another point."""
        rest = self.linear - _times(self.weights, given.fixed)
        linear = integrand.by_term(list(rest.swapaxes(0, 1)))
        return Elimination(given.root, self.curvature, linear, integrand.factors, integrand.members).effects()


def expand_at_modes(integrand: Integrand, given: Given, start: Array | None = None) -> WorkingRows:
    """`start` is the z of the innermost groups, and of those that they lie in: (points, terms, groups)."""
    members = integrand.members
    shape = (len(given), len(integrand.terms), len(integrand.members[0]))
    z = np.zeros(shape) if start is None else start.copy()
    best, weights, linear = _expand(integrand, given, z)
    active: Indices = np.arange(len(given))
    lengths = np.ones(best.shape)
    for _ in range(_MOST_STEPS):
        own = given[active]
        affine = WorkingRows.of(integrand, weights[active], linear[active]).effects(integrand, own).affines[0]
        step = (affine[:, :, -1] - z[active]) * _inwards(lengths[active], members[1:])[:, None]
        # Each point stops by itself, so that its density does not depend on what else is in the batch.
        moves = (step**2 > _TOLERANCE**2 * (affine[:, :, :-1] ** 2).sum(2)).any((1, 2))
        if not len(active := active[moves]):
            break
        trial = z[active] + step[moves]
        values, *expansion = _expand(integrand, given[active], trial)
        gains = values >= best[active]
        best[active] = np.fmax(values, best[active])
        lengths[active] = np.where(gains, 1, lengths[active] / 4)
        z[active] = np.where(_inwards(gains, members[1:])[:, None], trial, z[active])
        by_row = _inwards(gains, members)
        for kept, new in zip((weights, linear), expansion, strict=True):
            kept[active] = np.where(np.expand_dims(by_row, tuple(range(1, new.ndim - 1))), new, kept[active])
    return WorkingRows.of(integrand, weights, linear)


def _expand(integrand: Integrand, given: Given, z: Array) -> tuple[Array, Array, Array]:
    """Each outermost group's log density, and the rows' working weights and linear terms."""
    means = integrand.means(given, z[:, :, None])
    nudges = NUDGE * np.eye(len(means), len(means) + 1, 1)[:, :, None]
    parts = integrand.kernel(given, [eta + nudge for eta, nudge in zip(means, nudges, strict=True)])
    values = next(parts)[:, 0]
    grad_means = np.stack([next(parts) for _ in means], 1)
    weights = (grad_means[:, :, :1] - grad_means[:, :, 1:]) / NUDGE
    # A row that curves upwards, as an outlier under Student's distribution does, gets no weight.
    if len(means) == 1:
        weights = np.maximum(weights, 0)
    elif integrand.family.is_log_concave:
        weights = (weights + weights.swapaxes(1, 2)) / 2
    else:
        weights = np.maximum(weights, 0) * np.eye(len(means))[:, :, None]
    for depth, (factor, members) in enumerate(zip(integrand.factors, integrand.members, strict=True)):
        z = z[..., members.firsts] if depth else z
        values = members.sum(values) - (z[:, factor.terms] ** 2).sum(1) / 2
    return values, weights, grad_means[:, :, 0] + _times(weights, [eta[:, 0] for eta in means])


def _times(weights: Array, etas: list[Array]) -> Array:
    first, *others = (weights[:, :, k] * etas[k][:, None] for k in range(weights.shape[2]))
    return sum(others, first)


def _inwards(of_outermost: np.ndarray, members: list[Membership]) -> np.ndarray:
    for membership in reversed(members):
        of_outermost = membership.spread(of_outermost)
    return of_outermost
