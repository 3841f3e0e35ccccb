"""What a log density's gradients at some points say of it: a line through them, and another's error."""

from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics.arrays import Array
from consensus_bary.core.numerics.gaussian import symmetric

MAX_ERROR = 0.05  # posterior standard deviations, by which anything that stands in may move a mean


class ScoreLine(NamedTuple):
    """The gradient at z is about score + z·slopes. For a Gaussian that is exact, with any few points."""

    score: Array
    slopes: Array
    residuals: Array  # at each point, times the root of its weight

    @classmethod
    def through(cls, points: Array, gradients: Array, weights: Array | None = None) -> "ScoreLine":
        """By least squares. The points should be standardised."""
        roots = 1.0 if weights is None else np.sqrt(weights[:, None])
        design = roots * np.column_stack([np.ones(len(points)), points])
        scores = roots * gradients
        line = np.linalg.lstsq(design, scores)[0]
        return cls(line[0], line[1:], scores - design @ line)

    @property
    def precision(self) -> Array:
        return symmetric(-self.slopes)


def stand_in_error(gaps: Array, score_gaps: Array | None = None, weights: Array | None = None) -> float:
    """The most by which a stand-in for a log density moves a posterior mean, in standard deviations.

    To first order, an error Δ moves the mean of any quantity by at most sd(Δ) of that quantity's sds. `gaps`
    are Δ at posterior draws. Refinement follows the gradient, so with `score_gaps` in standard units, the
    shift that those cause counts too. A gap that is not finite is no check, and gives an infinite error.
    """
    if not np.isfinite(gaps).all():
        return np.inf
    spread = float(np.sqrt(np.cov(gaps, aweights=weights, ddof=int(weights is None))))
    return spread if score_gaps is None else max(spread, float(np.linalg.norm(score_gaps.mean(0))))
