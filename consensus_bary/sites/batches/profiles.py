"""The search for other modes, in batches.

Where a family is log-concave, each value of the scales has one best set of coefficients, so every mode lies
on the profile of some scale. A coefficient with a heavy-tailed prior counts as one. Each batch holds a scale
at a row of grid points, and takes one Newton step in all the other coordinates. A slope that turns from
rising to falling between two grid points marks a peak.

A Gaussian, lognormal or Weibull log likelihood, censored or not, is concave in the precision and the
coefficients times it. So once its own profile falls towards narrower outcomes, it falls for good. Grid points
beyond that need no climb. A few rows carry a Weibull likelihood there, so Newton's method would fail.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices, Mixture, symmetric
from consensus_bary.core.search.modes import negligible_gap
from consensus_bary.diagnostics.evidence import OtherMode
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.tails import ExtremeValueTails
from consensus_bary.sites.batches.batch import PROBE_STEP, SCATTERED, Answered

_NEWTON_STEPS = 2  # before the profiles are believed
MOST_SCALES = 8
_GRID_POINTS = 16
_REACH = 3.0  # on the log scale of a standardised regression
_ENDS = (-5.0, 3.0)  # likewise
NARROWEST_PEAK = _REACH / 4 ** (
    _GRID_POINTS // 2 - 1
)  # or its grid points are too far apart to find a mode between them
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-2
_NEAR = 5.0  # nats
_STEEPEST = 1e30  # a gradient, beyond which a climb is lost
_MOST_LOG_SHAPE = 50.0
_MOST_TRIES = 3  # batches, at a grid point that is left unanswered
_FALLING = -1.0  # a profile's slope, in nats for each unit of the log scale
_FAR = 0.5  # on the log scale
_JUMP_SD = 0.05  # likewise


class _Optimum(NamedTuple):
    """Where one Newton step from a grid point leads, and what it predicts there."""

    point: Array
    height: float  # NaN if the grid point was left unanswered. Until it is reached, this is a rough guess.
    slope: float  # along the coordinate that is held
    log_width: float  # of the others
    is_reached: bool  # by the coefficients, nearly, before the step
    cov: Array  # of the coefficients


def dispersion_slopes(regression: Regression) -> list[int]:
    """Past one, a profile's other coordinates have no single best place, so it may miss a mode."""
    own = (np.r_[one.coefficients][1:].tolist() for one in regression.predictors[regression.family.means :])
    return [k for slopes in own for k in slopes if k in regression.scales]


def can_be_searched(regression: Regression) -> bool:
    """If not, no number of batches would show that there is no other mode."""
    return regression.family.is_log_concave and len(dispersion_slopes(regression)) < 2


def next_grid_points(
    bulk: Mixture, scales: Sequence[int], last: Answered | None, regression: Regression
) -> tuple[Array, Indices]:
    """Each scale's last grid point is the middle of the posterior. Others fan out from any prior's peak."""
    grid_points = np.tile(bulk.mean, (len(scales), _GRID_POINTS + 1, 1))
    peaks = regression.prior_peaks(bulk.mean)
    if last:
        for own, (scale, optima) in zip(grid_points, _profiles(last).items(), strict=False):
            own[:-1] = _next_starts(optima[:-1], scale, bulk.mean, _narrowing(regression, scale))
            if _was_far_off(optima[-1], last.batch.bulk, bulk) and not regression.family.is_normal:
                unfinished = np.flatnonzero([not optimum.is_reached for optimum in optima[:-1]])
                others = np.flatnonzero(np.arange(bulk.dim) != scale)
                own[np.ix_(unfinished, others)] = bulk.mean[others]
    for own, scale in zip(grid_points, scales if not last else (), strict=False):
        ends = min(bulk.mean[scale] - _REACH, _ENDS[0]), max(bulk.mean[scale] + _REACH, _ENDS[1])
        if scale in dispersion_slopes(regression):  # another mode would favour the rows at the other end
            ends = min(ends[0], -ends[1]), max(ends[1], -ends[0])
        own[:-1, scale] = np.linspace(*ends, _GRID_POINTS)
        if scale in peaks:
            peak, width = peaks[scale]
            steps = np.geomspace(
                width, max(abs(bulk.mean[scale] - peak) + _REACH, 8 * width), _GRID_POINTS // 2
            )
            own[:-1, scale] = peak + np.r_[-steps[::-1], steps]
    return grid_points.reshape(-1, bulk.dim), np.repeat(np.array(scales, np.intp), _GRID_POINTS + 1)


def _was_far_off(middle: _Optimum, before: Mixture, now: Mixture) -> bool:
    """Return whether the climbs set out from so poor a middle that the new one is a better start."""
    return not middle.is_reached and bool(((before.mean - now.mean) ** 2 > np.diag(now.cov)).any())


def _next_starts(optima: list[_Optimum], scale: int, middle: Array, narrowing: int) -> Array:
    """Return where each climb of a profile goes on. A lost one starts anew from the nearest optimum."""
    starts = np.array([optimum.point for optimum in optima])
    found = np.array(
        [middle, *(optimum.point for optimum in optima if optimum.is_reached and np.isfinite(optimum.height))]
    )
    lost = [number for number, optimum in enumerate(optima) if not np.isfinite(optimum.height)]
    outward = narrowing * (starts[:, scale] - middle[scale])
    first_lost = min((number for number in lost if outward[number] > 0), key=outward.item, default=None)
    for number in lost:
        held = starts[number, scale]
        starts[number] = found[np.abs(found[:, scale] - held).argmin()]
        # Towards narrower outcomes it is enough to see the profile fall, so one grid point tries less far
        # out.
        starts[number, scale] = (held + starts[number, scale]) / 2 if number == first_lost else held
    return starts


def _narrowing(regression: Regression, scale: int) -> int:
    """Return the direction in which this coordinate narrows a location-scale outcome, or else 0."""
    tails = regression.family.tails
    return tails.power if tails and scale == regression.mean_width else 0


def _steepest_shape(regression: Regression, grid_point: Array) -> float:
    """Return about the largest Weibull shape of any row, by which its log hazard follows its predictor."""
    intercept, *slopes = grid_point[regression.mean_width : regression.sds.start]
    return float(np.exp(min(intercept + np.abs(slopes).sum(), _MOST_LOG_SHAPE)))


def _optima(answered: Answered) -> list[_Optimum]:
    batch = answered.batch
    total = answered.total
    climb = partial(_optimum, answered.regression)
    held = batch.held[batch.held != SCATTERED]  # which come first
    return list(map(climb, batch.grid_points, held, total.grid_point_values, total.probe_gradients))


def _profiles(answered: Answered) -> dict[int, list[_Optimum]]:
    """Return each scale's optima, of which the last is the middle of the posterior."""
    profiles: dict[int, list[_Optimum]] = {}
    for scale, optimum in zip(answered.batch.held.tolist(), _optima(answered), strict=False):
        profiles.setdefault(scale, []).append(optimum)
    return profiles


def _optimum(
    regression: Regression, grid_point: Array, held: int, value: float, gradients: Array
) -> _Optimum:
    if np.isnan(value):
        return _Optimum(grid_point, np.nan, np.nan, 0.0, False, np.eye(0))
    if not (np.isfinite(value) and np.abs(gradients).max() < _STEEPEST):
        return _Optimum(grid_point, -np.inf, np.nan, 0.0, False, np.eye(0))
    free = np.arange(len(grid_point)) != held
    score = gradients[0]
    width = regression.mean_width
    curvature = symmetric(score - gradients[1:]) / PROBE_STEP
    others = width + np.flatnonzero(free[width:])
    inverse = np.zeros((width, width))
    moving = np.ix_(free[:width], free[:width])  # a coefficient with a heavy-tailed prior is held in its turn
    inverse[moving], log_volume = _inverse(curvature[moving])
    step = np.pad(inverse @ score[:width], (0, len(grid_point) - width))
    gain = score @ step / 2
    following = inverse @ curvature[:width, others]
    profile, own_volume = _inverse(curvature[np.ix_(others, others)] - curvature[others, :width] @ following)
    # The density is concave in the coefficients. Until they are near their optimum, its other slopes mislead.
    if is_reached := bool(gain < _NEAR):
        rest = score[others] - score[:width] @ following
        share = _LONGEST_STEP / np.abs(profile @ rest).max(initial=_LONGEST_STEP)
        step[others] = share * profile @ rest
        step[:width] -= following @ step[others]
        gain += (1 - share / 2) * rest @ step[others]
    slope = score[held] - curvature[held] @ step
    length = np.linalg.norm(step[:width])
    if not regression.family.is_normal and length:
        is_weibull = isinstance(regression.family.tails, ExtremeValueTails)
        length *= _steepest_shape(regression, grid_point) if is_weibull else 1
        step[:width] *= np.log1p(length) / length  # which does not overshoot under a log or a logit link
    return _Optimum(
        grid_point + step, float(value + gain), float(slope), log_volume + own_volume, is_reached, inverse
    )


def _inverse(curvature: Array) -> tuple[Array, float]:
    """As if it curved downwards everywhere, and the log volume of that Gaussian."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE)
    return (axes / sizes) @ axes.T, -float(np.log(sizes).sum()) / 2


def is_searched(history: Sequence[Answered]) -> bool:
    """Whether every grid point that could matter has come near its optimum."""
    if not _optima(history[-1]):
        return True
    return len(history) >= _NEWTON_STEPS and not _open_climbs(history[-1])


def is_left_unanswered(history: Sequence[Answered]) -> bool:
    """Whether the search cannot end, since all that it lacks are grid points that stay unanswered."""
    heights = [optimum.height for optimum in _open_climbs(history[-1])]
    return len(history) >= _MOST_TRIES and bool(heights) and bool(np.isnan(heights).all())


def _open_climbs(answered: Answered) -> list[_Optimum]:
    """Return the climbs that have not ended, and that may yet lead to a mode."""
    regression = answered.regression
    found = []
    for scale, (*optima, middle) in _profiles(answered).items():
        narrowing = _narrowing(regression, scale)
        end = _end_of_search(answered, scale, narrowing) if narrowing else np.inf
        for optimum in optima:
            if optimum.is_reached or narrowing * optimum.point[scale] > end:
                continue
            # Towards narrower outcomes, only a Gaussian's guess at a height can be believed.
            is_narrower = narrowing * (optimum.point[scale] - middle.point[scale]) > 0
            is_believed = regression.family.is_normal or not is_narrower
            if not (is_believed and optimum.height < _known_height(regression, middle) - negligible_gap()):
                found.append(optimum)
    return found


def _known_height(regression: Regression, optimum: _Optimum) -> float:
    """Return an optimum's height if its climb has ended, or if Newton's step is exact.

    Otherwise return −∞.
    """
    is_known = np.isfinite(optimum.height) and (optimum.is_reached or regression.family.is_normal)
    return optimum.height if is_known else -np.inf


def _end_of_search(answered: Answered, scale: int, narrowing: int) -> float:
    """Return the least log precision at which the profile falls even without the coefficients' priors."""
    batch = answered.batch
    total = answered.total
    regression = answered.regression
    coefficients = slice(regression.mean_width)
    ends = [np.inf]
    for number in np.flatnonzero(batch.held == scale):
        climb = partial(
            _optimum, regression, batch.grid_points[number], scale, total.grid_point_values[number]
        )
        gradients = total.probe_gradients[number].copy()
        if climb(gradients).is_reached:
            gradients[:, coefficients] -= answered.prior.probe_gradients[number, :, coefficients]
            if narrowing * climb(gradients).slope < _FALLING:
                ends.append(narrowing * batch.grid_points[number, scale])
    return min(ends)


def far_better_place(answered: Answered) -> Mixture | None:
    """At the highest grid point, if that is far along a scale.

    Newton's steps would be half a unit at most.
    """
    optima = _optima(answered)
    bulk = answered.batch.bulk
    heights = np.array([_known_height(answered.regression, optimum) for optimum in optima])
    if not optima or not heights.max() > answered.sample.values.max() + negligible_gap():
        return None
    optimum = optima[best := int(heights.argmax())]
    scale = answered.batch.held[best]
    if abs(optimum.point[scale] - bulk.mean[scale]) < _FAR:
        return None
    point = optimum.point.copy()
    cov = np.diag(np.maximum(np.diag(bulk.cov), _JUMP_SD**2))
    moved = np.ix_(*[np.flatnonzero(np.diag(optimum.cov))] * 2)
    cov[moved] = optimum.cov[moved]
    if (
        0 < best % (_GRID_POINTS + 1) < _GRID_POINTS - 1
        and np.isfinite(near := heights[best - 1 : best + 2]).all()
    ):
        spacing = optimum.point[scale] - optima[best - 1].point[scale]
        if (bend := np.diff(near, 2)[0]) < 0:
            point[scale] += spacing * (near[0] - near[2]) / (2 * bend)  # the parabola's optimum
    return Mixture.gaussian(point, symmetric(cov))


def highest_other_peak(answered: Answered, draws: Array, labels: list[str]) -> OtherMode | None:
    """Among those that the `draws` do not reach."""
    found = []
    for scale, (*own, middle) in _profiles(answered).items():
        own = sorted(
            [*(optimum for optimum in own if optimum.is_reached), middle],
            key=lambda optimum: optimum.point[scale],
        )
        peaks = [(left, right) for left, right in pairwise(own) if left.slope > 0 > right.slope]
        # The result's own peak is the first that is met uphill from its middle.
        side = np.sign(middle.slope)
        low, high = np.quantile(draws[:, scale], [0.001, 0.999])
        ahead = [
            k
            for k, ends in enumerate(peaks)
            if all(side * (e.point - middle.point)[scale] >= 0 for e in ends)
        ]
        for number, (left, right) in enumerate(peaks):
            is_own = ahead and number == ahead[0 if side > 0 else -1]
            if not (is_own or low < left.point[scale] < right.point[scale] < high):
                wider = max(left.log_width - middle.log_width, right.log_width - middle.log_width, 0)
                gap = middle.height - _height_between(left, right, scale) - wider
                found.append(OtherMode(None, labels[scale], gap, False))
    return min(found, key=lambda mode: mode.log_density_gap, default=None)


def _height_between(left: _Optimum, right: _Optimum, scale: int) -> float:
    """Where the tangents meet. That is above a concave peak, so its height is not understated."""
    width = right.point[scale] - left.point[scale]
    meeting = np.clip(
        (right.height - left.height - right.slope * width) / (left.slope - right.slope), 0, width
    )
    tangents = left.height + left.slope * meeting, right.height + right.slope * (meeting - width)
    return float(max(left.height, right.height, min(tangents)))
