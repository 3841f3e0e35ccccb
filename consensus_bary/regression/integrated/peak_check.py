"""Whether some group's integrand has a second peak that could matter. Quadrature would leave its mass out.

A peak that is negligible at the posterior's own draws may go with a far larger or smaller scale, and make a
mode there. So the scan also runs along each scale, and weighs what it finds against the fall in the density.
"""

import numpy as np

from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.search.modes import negligible_gap
from consensus_bary.models.full_density import FullDensity
from consensus_bary.regression.integrated.model import IntegratedModel

_DRAWS = (6, 100)
_WORK = 50_000  # rows times draws
_STEPS = np.array([2.0, 4, 8, 16, 32])  # standard deviations
_FURTHEST = 4.0  # on the log scale


def group_with_two_peaks(fit: Mixture, density: FullDensity, rng: np.random.Generator) -> int | None:
    """The level with the likeliest second peak, if any has one. The model has one factor."""
    model = density.model
    draws = int(np.clip(_WORK / density.model.rows, *_DRAWS))
    points = np.vstack(
        [fit.mean, fit.sample(draws, rng), *(_along(scale, fit) for scale in model.properties.scales)]
    )
    scans = [
        density.pool.submit(summand.resident, IntegratedModel.second_peaks, points)
        for summand in model.summands
    ]
    odds, gains, levels = np.array([scan.result() for scan in scans]).transpose(1, 0, 2)
    values = density(points)[0]
    fall = np.clip(np.median(values[: 1 + draws]) - values, 0, None)
    fall[: 1 + draws] = np.maximum(fall[: 1 + draws] - fit.dim, 0)  # some draws lie where there is no mass
    scores = np.nan_to_num(np.minimum(odds, 0) + gains.sum(0) - fall, nan=-np.inf)
    return int(levels.flat[scores.argmax()]) if scores.max() > -negligible_gap(1) else None


def _along(scale: int, fit: Mixture) -> Array:
    steps = np.unique(np.minimum(_STEPS * np.sqrt(fit.cov[scale, scale]), _FURTHEST))
    return fit.mean + np.outer(np.r_[-steps, steps], np.eye(fit.dim)[scale])
