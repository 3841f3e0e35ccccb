"""Many cheap points in one batch, of which only the most promising are climbed from.

A narrow peak has a small basin, which a few climbs miss. But it shows as a bump on a line near it.
"""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.search.starts import Start

WORK = 1e8  # points times data values
LINES = (4, 60)  # the fewest and the most
_LINE_POINTS = 96
_SHARES = (np.arange(_LINE_POINTS) + 0.5) / _LINE_POINTS
_REACH = (3.0, 3_000.0)  # in standard deviations
_LARGEST_MOVE = 4.0  # on a log or logit scale
_VALLEY = 0.5  # nats
_MOST_BUMPS = 12
_BUMPS_PER_AXIS = 4


def lines_for(values: float) -> int:
    """How many are worth screening, if a point visits so many values of the data."""
    return int(np.clip(WORK / (values * _LINE_POINTS), *LINES))


def best_of(density: Density, starts: Sequence[Start], most: int, least: float = -np.inf) -> list[Start]:
    """The highest few, among those above the `least` log density."""
    values = density(np.array([start.point for start in starts]))[0] if starts else np.zeros(0)
    return [starts[index] for index in np.argsort(-values, kind="stable")[:most] if values[index] > least]


def has_valley(profiles: Array) -> np.ndarray:
    """For each row of log densities along a path."""
    left = np.maximum.accumulate(profiles, 1)
    right = np.maximum.accumulate(profiles[:, ::-1], 1)[:, ::-1]
    return np.asarray((np.minimum(left, right) - profiles).max(1) > _VALLEY)


def bumps(density: Density, fit: Mixture, lines: int, rng: np.random.Generator) -> list[Start]:
    """The highest that lie away from the fit, on so many lines along its axes.

    The first lines pass through the fit. The others pass beside it, as another mode may need another width.
    """
    sds = np.sqrt(np.diag(fit.cov))
    axes = np.resize(rng.permutation(fit.dim), lines).tolist()
    points = np.array([_line(fit.mean, sds, axis, k // fit.dim, rng) for k, axis in enumerate(axes)])
    values = np.maximum(density(points.reshape(-1, fit.dim))[0], -1e300).reshape(lines, -1)
    is_divided = has_valley(values)
    is_bump = (values[:, 1:-1] > values[:, :-2]) & (values[:, 1:-1] >= values[:, 2:]) & is_divided[:, None]
    taken: dict[int, list[float]] = {axis: [fit.mean[axis]] for axis in axes}
    starts = []
    for line, step in np.argwhere(is_bump)[np.argsort(-values[:, 1:-1][is_bump], kind="stable")]:
        axis = axes[line]
        before, point, after = points[line, step : step + 3]
        spacing = max(after[axis] - before[axis], _REACH[0] * sds[axis])
        if len(taken[axis]) <= _BUMPS_PER_AXIS and np.abs(point[axis] - taken[axis]).min() > spacing:
            taken[axis].append(point[axis])
            starts.append(Start(point, (axis,), settling=30))
    return starts[:_MOST_BUMPS]


def _line(centre: Array, sds: Array, axis: int, lap: int, rng: np.random.Generator) -> Array:
    """The first two laps over the axes pass through the centre."""
    base = centre.copy()
    if lap > 1:
        sizes = np.exp(rng.uniform(np.log(_REACH[0] * sds), np.log(np.maximum(_LARGEST_MOVE, 30 * sds))))
        base += sizes * rng.choice([-1, 1], len(base)) * (rng.random(len(base)) < min(0.6, 2 / len(base)))
    if not lap:  # ever further out
        steps = np.geomspace(_REACH[0] / 3, _REACH[1], _LINE_POINTS // 2)
        places = centre[axis] + sds[axis] * np.r_[-steps[::-1], steps]
    elif lap % 2:  # evenly between a parameter's bounds, if it has two
        shares = _SHARES + rng.uniform(-0.49, 0.49) / _LINE_POINTS
        places = np.log(shares / (1 - shares))
    else:
        places = centre[axis] + sds[axis] * np.exp(rng.uniform(*np.log([20, _REACH[1]]))) * (2 * _SHARES - 1)
    return np.where(np.arange(len(base)) == axis, places[:, None], base)
