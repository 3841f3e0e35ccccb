"""The most likely z given the global parameters, by penalised iteratively reweighted least squares.

As in lme4 (Bates and others, 2015), but each outermost group shortens its own step. Second derivatives are
differences of the family's first ones.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.integrated.elimination import Elimination, GaussianEffects
from consensus_bary.models.regression.integrated.integrand import Given, Integrand
from consensus_bary.models.regression.integrated.nested_rows import Membership

_MOST_STEPS, _TOLERANCE = 40, 0.02  # in a conditional's standard deviations
_NUDGE = np.array([[0.0], [1e-6]])


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """Each row's log likelihood to second order in its linear predictor: linear·η − weights·η²/2."""

    weights: Array  # (points, rows)
    linear: Array
    curvature: Array  # the weights' sums with each pair of terms, by innermost group

    @classmethod
    def of(cls, integrand: Integrand, weights: Array, linear: Array) -> "WorkingRows":
        return cls(weights, linear, integrand.by_term(weights[:, None] * integrand.terms))

    def effects(self, integrand: Integrand, given: Given) -> GaussianEffects:
        """The law of z if the expansion were exact. That may have been made at another point."""
        linear = integrand.by_term(self.linear - self.weights * given.fixed)
        return Elimination(
            given.mixing, self.curvature, linear, integrand.factors, integrand.members
        ).effects()


def expand_at_modes(integrand: Integrand, given: Given, start: Array | None = None) -> WorkingRows:
    """`start` is the z of the innermost groups, and of those that they lie in: (points, terms, groups)."""
    members, shape = integrand.members, (len(given), len(integrand.terms), len(integrand.members[0]))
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
        best[active], lengths[active] = np.fmax(values, best[active]), np.where(gains, 1, lengths[active] / 4)
        z[active] = np.where(_inwards(gains, members[1:])[:, None], trial, z[active])
        by_row = _inwards(gains, members)
        for kept, new in zip((weights, linear), expansion, strict=True):
            kept[active] = np.where(by_row, new, kept[active])
    return WorkingRows.of(integrand, weights, linear)


def _expand(integrand: Integrand, given: Given, z: Array) -> tuple[Array, Array, Array]:
    """Each outermost group's log density, and the rows' working weights and linear terms."""
    eta = integrand.predictor(given, z[:, :, None])
    parts = integrand.kernel(given, eta + _NUDGE)
    values, in_eta = next(parts)[:, 0], next(parts)
    # A row that curves upwards, as an outlier under Student's law does, gets no weight.
    weights = np.maximum((in_eta[:, 0] - in_eta[:, 1]) / _NUDGE[1], 0)
    for depth, (factor, members) in enumerate(zip(integrand.factors, integrand.members, strict=True)):
        z = z[..., members.firsts] if depth else z
        values = members.sum(values) - (z[:, factor.terms] ** 2).sum(1) / 2
    return values, weights, in_eta[:, 0] + weights * eta[:, 0]


def _inwards(of_outermost: np.ndarray, members: list[Membership]) -> np.ndarray:
    for membership in reversed(members):
        of_outermost = membership.spread(of_outermost)
    return of_outermost
