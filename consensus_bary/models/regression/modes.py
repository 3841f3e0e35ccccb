"""The modes of a regression that no theorem gives just one.

If the family is log-concave, each value of its dispersion and group scales has one best set of coefficients.
All modes then lie along that profile, which is entered from both ends and from a few places between. Other
families, such as Student's, are also climbed from fits to small subsets of the rows, and from random
coefficients. A dispersion's formula counts as one scale for each coefficient.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Density, climb, in_lockstep, in_units
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows

_LOG_SCALES = (-5.0, -2.0, 0.0, 2.0, 5.0)  # a regression is standardised
_LOG_GROUP_SCALES, _MOST_GROUP_SCALES = (-5.0, -2.0, 1.5), 12  # that are moved alone
_MOST_PEAKS, _FAR_COEFFICIENT = 40, 4.0  # of priors that are tried one by one; and in standardised units
_EVALUATIONS, _TOLERANCE = 200, 0.01
_SETTLING_UNDER_SLOPE = 25  # evaluations. Such slopes are many, and leave few rows that count.
_SUBSETS, _WORK = (20, 500), 2e8  # how many are fitted, as far as this many multiplications allow
_BEST_SUBSETS, _RANDOM_STARTS = 8, 8
_HEAVY_TAILS = -0.7  # log degrees of freedom, at which a fit need suit only a part of the rows
_FAR_CONTRAST = 6.0  # between the two ends of a column, in a dispersion's predictor
_SAME_TOP = 0.01  # in standardised units


class Start(NamedTuple):
    point: Array
    held: list[int]  # coordinates that wait until the others have settled
    settling: int = _EVALUATIONS


def distinct_tops(density: Density, known: Array, starts: list[Start]) -> list[Array]:
    """Those that are reached, apart from the one next to the `known` point."""
    tops = [climb(density, known, _EVALUATIONS, _TOLERANCE)]
    for top in in_lockstep(density, [partial(_climb, start, tops[0]) for start in starts]):
        if all(np.abs(top - other).max() > _SAME_TOP for other in tops):
            tops.append(top)
    return tops[1:]


def far_starts(
    density: Density, regression: Regression, rows: Rows, known: Array, rng: np.random.Generator
) -> list[Start]:
    family, sds = regression.family, list(range(regression.sds.start, regression.sds.stop))
    peaks = regression.prior_peaks(known)
    extras = [scale for scale in regression.scales if scale not in sds and scale not in peaks]
    slopes = {k: far for k, far in _far_slopes(regression, rows).items() if k in extras}
    moved: list[tuple[list[int], tuple[float, ...]]] = [([k], _LOG_SCALES) for k in extras if k not in slopes]
    moved += [([sd], _LOG_GROUP_SCALES) for sd in sds[:_MOST_GROUP_SCALES]]
    moved += [(sds, _LOG_GROUP_SCALES)] * (len(sds) > 1)
    # A heavy-tailed prior may keep a mode at its own peak, and leave another where the data alone put it.
    for k, (peak, _) in list(peaks.items())[:_MOST_PEAKS]:
        moved.append(([k], (peak, min(peak, 0) - _FAR_COEFFICIENT, max(peak, 0) + _FAR_COEFFICIENT)))
    starts = [
        Start(np.where(np.isin(np.arange(len(known)), held), value, known), held)
        for held, values in moved
        for value in values
    ]
    starts += [
        Start(np.where(np.arange(len(known)) == k, value, known), [k], _SETTLING_UNDER_SLOPE)
        for k, far in list(slopes.items())[:_MOST_PEAKS]
        for value in (-far, far)
    ]
    if len(peaks) > 1:
        starts.append(Start(np.array([peaks.get(k, (own,))[0] for k, own in enumerate(known)]), list(peaks)))
    if family.is_log_concave and not slopes:
        return starts
    starts += [Start(point, []) for point in rng.uniform(-2, 2, (_RANDOM_STARTS, len(known)))]
    if family.standardises:
        count, width = int(np.clip(_WORK / len(known) ** 3, *_SUBSETS)), regression.mean_width
        fits, residuals = _elemental_fits(rows.x[:, :width], rows.y, count, rng)
        points = np.pad(fits, ((0, 0), (0, len(known) - fits.shape[1])), constant_values=_HEAVY_TAILS)
        points[:, list(slopes)] = 0
        points[:, [width, *sds]] = np.log(np.maximum(residuals, 1e-6))[:, None]
        if slopes:  # the noise may then be small just where such a fit suits
            starts += [Start(point, list(range(width))) for point in points[:_BEST_SUBSETS]]
        if not family.is_log_concave:
            best = np.argsort(-density(points)[0], kind="stable")[:_BEST_SUBSETS]
            starts += [Start(point, extras + sds) for point in points[best]]
    return starts


def _far_slopes(regression: Regression, rows: Rows) -> dict[int, float]:
    """For each slope in an extra's formula, a value at which some rows outweigh all the others."""
    return {
        int(k): _FAR_CONTRAST / reach
        for one in regression.predictors[regression.family.means :]
        for k, reach in zip(np.r_[one.coefficients], np.ptp(rows.x[:, one.columns], axis=0), strict=True)
        if reach
    }


def _elemental_fits(x: Array, y: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Coefficients that each fit a few random rows, and how closely they fit the nearest quarter of all.

    Robust regression starts this way (Rousseeuw, 1984). The outcome must be standardised.
    """
    subsets = rng.integers(len(y), size=(count, x.shape[1] + 1))
    fits = np.array([np.linalg.lstsq(x[subset], y[subset])[0] for subset in subsets])
    return fits, np.array([np.quantile(np.abs(y - x @ fit), 0.25) for fit in fits])


class _ArrivedError(Exception):
    pass


def _climb(start: Start, known_top: Array, density: Density) -> Array:
    """Most climbs end at the known top, and are spared their last steps."""

    def until_known(points: Array) -> tuple[Array, Array]:
        if np.abs(points - known_top).max() <= _SAME_TOP:
            raise _ArrivedError
        return density(points)

    point = start.point
    if start.held:
        free = np.delete(np.eye(len(point)), start.held, axis=1)
        origin = np.zeros(free.shape[1])
        point = point + free @ climb(in_units(density, point, free), origin, start.settling, _TOLERANCE)
    try:
        return climb(until_known, point, _EVALUATIONS, _TOLERANCE)
    except _ArrivedError:
        return known_top
