"""Where a regression may have another mode, part by part: its scales, its priors, its family and its rows.

If the family is log-concave, each value of its dispersion and group scales has one best set of coefficients.
All modes then lie along that profile, which is entered from both ends and from a few places between. Other
families, such as Student's, are also climbed from fits to small subsets of the rows, from random
coefficients, and from outlying rows. A dispersion's formula counts as one scale for each coefficient.
"""

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, batches
from consensus_bary.core.search.starts import Proposed, Start, at, holding
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.rows import Rows

_LOG_SCALES = (-5.0, -2.0, 0.0, 2.0, 5.0)  # a regression is standardised
_LOG_GROUP_SCALES = (-5.0, -2.0, 1.5)
_MOST_GROUP_SCALES = 12  # that are moved alone
_MOST_PEAKS = 40  # of priors, that are tried one by one
_FAR_COEFFICIENT = 4.0  # in standardised units
_SETTLING_UNDER_SLOPE = 25  # evaluations. Such slopes are many, and leave few rows that count.
_SUBSETS = (20, 500)  # that are fitted
_WORK = 2e8  # multiplications
_SUBSETS_UNDER_SLOPES = 8
_RANDOM_STARTS = 8
_HEAVY_TAILS = -0.7  # log degrees of freedom, at which a fit need suit only a part of the rows
_FAR_CONTRAST = 6.0  # between the two ends of a column, in a dispersion's predictor
_OUTLYING = 2.5  # in units of the noise
_LEAST_LEVERAGE = 0.002


def far_starts(regression: Regression, rows: Rows, known: Array, rng: np.random.Generator) -> Proposed:
    """Of the global coordinates, apart from those of `outlying_starts`."""
    peaks = regression.prior_peaks(known)
    sds = np.r_[regression.sds].tolist()
    extras = [scale for scale in regression.scales if scale not in sds and scale not in peaks]
    slopes = {k: far for k, far in _far_slopes(regression, rows).items() if k in extras}
    starts = [holding(known, [k], value) for k in extras if k not in slopes for value in _LOG_SCALES]
    starts += _of_group_scales(known, sds) + _of_priors(known, peaks)
    for k, far in list(slopes.items())[:_MOST_PEAKS]:
        starts += [holding(known, [k], value, _SETTLING_UNDER_SLOPE) for value in (-far, far)]
    if regression.family.is_log_concave and not slopes:
        return Proposed(starts)
    starts += at(rng.uniform(-2, 2, (_RANDOM_STARTS, len(known))))
    if not regression.family.standardises:
        return Proposed(starts)
    points = _elemental_fits(regression, rows, list(slopes), rng)
    if slopes:  # the noise may then be small just where such a fit suits
        starts += [
            Start(point, tuple(range(regression.mean_width))) for point in points[:_SUBSETS_UNDER_SLOPES]
        ]
    candidates = [] if regression.family.is_log_concave else [Start(x, (*extras, *sds)) for x in points]
    return Proposed(starts, candidates)


def outlying_starts(regression: Regression, rows: Rows, fit: Mixture, most: int) -> list[Start]:
    """The fit, moved until it suits an outlying row of high leverage, such as one of a rare level.

    Under heavy-tailed noise, the coefficients that rest on few rows may follow any one of them.
    """
    if regression.family.is_log_concave or not regression.family.standardises:
        return []
    width = regression.mean_width
    x = rows.x[:, :width]
    cov = fit.cov[:width, :width]
    noise = np.hypot(np.exp(fit.mean[width]) * _has_sigma(regression), 0 if rows.se is None else rows.se)
    noise = np.broadcast_to(noise, len(x))
    residuals = (rows.y - x @ fit.mean[:width]) / noise
    outlying = np.flatnonzero(np.abs(residuals) > _OUTLYING)
    some = (x[outlying[run]] for run in batches(len(outlying), width))
    leverages = (
        np.concatenate([np.zeros(0), *(np.vecdot(own @ cov, own) for own in some)]) / noise[outlying] ** 2
    )
    # Rows that share their columns and nearly their outcome lead to the same place.
    _, firsts = np.unique([-leverages.round(9), np.round(residuals[outlying] / _OUTLYING)], True, axis=1)
    firsts = firsts[leverages[firsts] > _LEAST_LEVERAGE][:most]
    moves = x[outlying[firsts]] @ cov * (residuals[outlying] / leverages / noise[outlying])[firsts, None]
    return at(fit.mean + np.pad(moves, ((0, 0), (0, fit.dim - width))))


def _has_sigma(regression: Regression) -> bool:
    return any(extra.in_outcome_units for extra in (*regression.family.predicted, *regression.family.extras))


def _of_group_scales(known: Array, sds: list[int]) -> list[Start]:
    """Each alone, and all together."""
    sets = [[sd] for sd in sds[:_MOST_GROUP_SCALES]] + [sds] * (len(sds) > 1)
    return [holding(known, held, value) for held in sets for value in _LOG_GROUP_SCALES]


def _of_priors(known: Array, peaks: dict[int, tuple[float, float]]) -> list[Start]:
    """A heavy-tailed prior may keep a mode at its own peak, and leave another where the data alone put it."""
    starts = [
        holding(known, [k], value)
        for k, (peak, _) in list(peaks.items())[:_MOST_PEAKS]
        for value in (peak, min(peak, 0) - _FAR_COEFFICIENT, max(peak, 0) + _FAR_COEFFICIENT)
    ]
    if len(peaks) > 1:
        starts.append(holding(known, list(peaks), np.array([peak for peak, _ in peaks.values()])))
    return starts


def _far_slopes(regression: Regression, rows: Rows) -> dict[int, float]:
    """For each slope in an extra's formula, a value at which some rows outweigh all the others."""
    return {
        int(k): _FAR_CONTRAST / reach
        for one in regression.predictors[regression.family.means :]
        for k, reach in zip(np.r_[one.coefficients], np.ptp(rows.x[:, one.columns], axis=0), strict=True)
        if reach
    }


def _elemental_fits(regression: Regression, rows: Rows, slopes: list[int], rng: np.random.Generator) -> Array:
    """Points whose coefficients fit a few random rows, and whose scales suit the nearest quarter of all.

    Robust regression starts this way (Rousseeuw, 1984). The outcome must be standardised.
    """
    dim = regression.global_dim
    width = regression.mean_width
    x = rows.x[:, :width]
    y = rows.y
    count = int(np.clip(_WORK / dim**3, *_SUBSETS))
    subsets = rng.integers(len(y), size=(count, width + 1))
    fits = np.array([np.linalg.lstsq(x[subset], y[subset])[0] for subset in subsets])
    spreads = np.array([np.quantile(np.abs(y - x @ fit), 0.25) for fit in fits])
    points = np.pad(fits, ((0, 0), (0, dim - width)), constant_values=_HEAVY_TAILS)
    points[:, slopes] = 0
    noises = np.r_[width : width + _has_sigma(regression), regression.sds]
    points[:, noises] = np.log(np.maximum(spreads, 1e-6))[:, None]
    return points
