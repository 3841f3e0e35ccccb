"""A scan for second peaks along many lines at once, such as one for each group's effect."""

import numpy as np

from consensus_bary.core.numerics import Array

# In standard deviations of the first peak: close together near it, and out to 3,700.
DISTANCES = 2.5 * np.sinh(0.1 * np.arange(81))
_RISE = 0.5  # nats


def beyond_valleys(profiles: Array, slopes: Array, depth: float) -> tuple[Array, Array]:
    """The height and the distance of each line's highest peak past a valley so deep. −∞ if it has none.

    The log densities and their outward slopes are (distances, lines), and may stop short.
    """
    if len(profiles) < 3:
        return np.full(profiles.shape[1], -np.inf), np.zeros(profiles.shape[1])
    profiles = profiles[:-1] - profiles[0]
    steps = np.diff(DISTANCES[: len(slopes)])[:, None]
    floors = np.minimum.accumulate(profiles, axis=0)
    # Far out, a peak is narrower than a step. It is where the line between two slopes crosses zero.
    beyond = steps * slopes[:-1] / (slopes[:-1] - slopes[1:])
    optima = profiles + slopes[:-1] * beyond / 2
    is_peak = (
        (slopes[:-1] > 0) & (slopes[1:] <= 0) & (floors < -depth) & (optima > floors + _RISE * bool(depth))
    )
    best = np.where(is_peak, optima, -np.inf).argmax(0), np.arange(profiles.shape[1])
    return np.where(is_peak[best], optima[best], -np.inf), np.where(
        is_peak[best], DISTANCES[best[0]] + beyond[best], 0
    )
