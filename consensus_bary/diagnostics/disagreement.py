"""Whether one part of the rows wants other parameters than the rest: Rao's score test, at the pooled fit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from consensus_bary.core.numerics import Array, symmetric

_LEVEL = 0.01  # over all the parts
_LEAST_SHARE = 0.002  # of the information along an axis, that the part and the rest must each have


@dataclass(frozen=True)
class Disagreement:
    p_value: float
    parameter: str  # in which the part stands out most
    is_clear: bool


def disagreement(
    score: Array, information: Array, misfit: Array, factor: Array, labels: list[str], parts: int
) -> tuple[Disagreement, float]:
    """Return the test of a part's log likelihood at the pooled mean, and its statistic less its expectation.

    `factor` is a root of the pooled covariance. `misfit` is the covariance of what a quadratic leaves of the
    part's gradients. It counts as noise, or a funnel would pass for a disagreement.
    """
    shares, axes = np.linalg.eigh(symmetric(factor.T @ information @ factor))
    variances = shares * (1 - shares)  # the pooled mean has already moved towards the part
    shared = variances > _LEAST_SHARE / parts
    if not shared.any():
        return Disagreement(1.0, labels[0], False), 0.0
    axes = axes[:, shared]
    variances = variances[shared]
    variances += np.sum(factor @ axes * (misfit @ factor @ axes), axis=0)
    along = score @ factor @ axes
    loadings = np.linalg.solve(factor.T, axes)
    statistic = float(np.sum(along**2 / variances))
    p_value = float(chdtrc(len(along), statistic))
    spreads = loadings**2 @ variances
    sizes = np.abs(loadings @ along) / np.sqrt(spreads + 1e-6 * spreads.max())
    found = Disagreement(p_value, labels[int(sizes.argmax())], p_value < _LEVEL / parts)
    return found, statistic - len(along)
