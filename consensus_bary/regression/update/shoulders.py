"""Points on the profile of each group scale, far from the fit.

A slope may be explained within groups or between them. If these rows rule one of the two out, that is only a
shoulder of their profile, which no climb finds and no straight ray meets. More rows can make it the mode.
"""

from functools import partial

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, climb, in_lockstep, in_units

_STEPS = (-2.5, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.5)  # of a log scale
_MOST_SCALES = 4
_EVALUATIONS = 15
_TOLERANCE = 0.1


def profile_points(density: Density, about: Mixture, sds: slice) -> Array:
    """Return, for some values of each log scale, about the best values of the other parameters."""
    scales = range(sds.start, sds.stop)[:_MOST_SCALES]
    jobs = [partial(_settled, about, scale, step) for scale in scales for step in _STEPS]
    return np.array(in_lockstep(density, jobs))


def _settled(about: Mixture, scale: int, step: float, density: Density) -> Array:
    start = about.mean + step * np.eye(about.dim)[scale]
    others = np.delete(np.eye(about.dim), scale, axis=1)
    free = others @ np.linalg.cholesky(others.T @ about.cov @ others)
    return start + free @ climb(
        in_units(density, start, free), np.zeros(about.dim - 1), _EVALUATIONS, _TOLERANCE
    )
