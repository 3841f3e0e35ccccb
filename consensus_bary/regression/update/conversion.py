"""Between the points of two regressions that mean the same, but standardise or code their columns apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.regression import Regression

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Conversion:
    """From a point of `whole` to the point of `part` that gives the rows of `part` the same likelihood."""

    whole: Regression
    part: Regression
    # The part's columns times this are the whole's, in the formula's units. It may have fewer.
    recoding: Array | None = None

    def __call__(self, points: Array) -> Array:
        matrix, shift = self._affine
        first = self.whole.sds.start
        return np.hstack([points[:, :first] @ matrix.T + shift, _spreads(points, self.whole, self.part)])

    def pull_back(self, points: Array, gradients: Array) -> Array:
        """From gradients at the converted points to those at `points`."""
        first = self.whole.sds.start
        own, grad_spreads = np.split(gradients, [self.part.sds.start], axis=1)
        pulled = np.hstack([own @ self._affine[0], grad_spreads])
        for column, step in enumerate(_STEP * np.eye(points.shape[1])[first:], start=first):
            ahead, behind = (_spreads(points + sign * step, self.whole, self.part) for sign in (1, -1))
            pulled[:, column] = np.vecdot(ahead - behind, grad_spreads) / (2 * _STEP)
        return pulled

    def inverse(self, points: Array, rng: np.random.Generator) -> Array:
        """Whatever the part's rows say nothing of, such as a level that they lack, comes from the prior."""
        matrix, shift = self._affine
        first = self.whole.sds.start
        drawn = np.zeros((len(points), first))
        drawn[:, : self.whole.width] = self.whole.default_coefficients(len(points), rng)
        gaps = points[:, : self.part.sds.start] - drawn @ matrix.T - shift
        return np.hstack([drawn + gaps @ np.linalg.pinv(matrix).T, _spreads(points, self.part, self.whole)])

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        """For the coefficients and the family's extras."""
        whole = self.whole.units
        part = self.part.units
        recoding = np.eye(len(part.shift), len(whole.shift))
        if self.recoding is not None:
            recoding[:] = 0
            recoding[self.part.width :, self.whole.width :] = np.eye(len(recoding) - self.part.width)
            for own, other in zip(self.part.predictors, self.whole.predictors, strict=True):
                recoding[own.coefficients, other.coefficients] = self.recoding[own.columns, other.columns]
            if self.whole.family.is_ordered:  # the first cutpoint is minus the intercept
                recoding[0, 1:] *= -1
                recoding[1:, 0] *= -1
        inverse = np.linalg.inv(part.matrix)
        return inverse @ recoding @ whole.matrix, inverse @ (recoding @ whole.shift - part.shift)


def _spreads(points: Array, source: Regression, target: Regression) -> Array:
    """The target's log sds and angles that give the groups' effects the covariance that they have here."""
    return target.spread_coordinates(source.covariance_roots(points), len(points))
