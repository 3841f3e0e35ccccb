"""The search for other modes, in batches.

Where a family is log-concave, each value of the scales has one best set of coefficients, so every mode lies
on the profile of some scale. A coefficient with a heavy-tailed prior counts as one. Each batch holds a scale
at a row of stops, and takes one Newton step in all the other coordinates. A slope that turns from rising to
falling between two stops marks a peak.

A Gaussian, lognormal or Weibull log likelihood, censored or not, is concave in the precision and the
coefficients times it. So once its own profile falls towards narrower outcomes, it falls for good. Stops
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
_STOPS, _REACH, _ENDS = 16, 3.0, (-5.0, 3.0)  # on the log scale of a standardised regression
NARROWEST_PEAK = _REACH / 4 ** (_STOPS // 2 - 1)  # or its stops are too far apart to find a mode between them
_LONGEST_STEP, _LEAST_CURVATURE = 1.5, 1e-2
_NEAR = 5.0  # nats
_STEEPEST = 1e30  # a gradient, beyond which a climb is lost
_MOST_LOG_SHAPE = 50.0
_MOST_TRIES = 3  # batches, at a stop that is left unanswered
_FALLING = -1.0  # a profile's slope, in nats for each unit of the log scale
_FAR, _JUMP_SD = 0.5, 0.05  # on the log scale


class _Top(NamedTuple):
    """Where one Newton step from a stop leads, and what it predicts there."""

    point: Array
    height: float  # NaN if the stop was left unanswered. Until it is reached, this is a rough guess.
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


def next_stops(
    bulk: Mixture, scales: Sequence[int], last: Answered | None, regression: Regression
) -> tuple[Array, Indices]:
    """Each scale's last stop is the middle of the posterior. Others fan out from any prior's peak."""
    stops, peaks = np.tile(bulk.mean, (len(scales), _STOPS + 1, 1)), regression.prior_peaks(bulk.mean)
    if last:
        for own, (scale, tops) in zip(stops, _profiles(last).items(), strict=False):
            own[:-1] = _next_starts(tops[:-1], scale, bulk.mean, _narrowing(regression, scale))
            if _was_far_off(tops[-1], last.batch.bulk, bulk) and not regression.family.is_normal:
                unfinished = np.flatnonzero([not top.is_reached for top in tops[:-1]])
                others = np.flatnonzero(np.arange(bulk.dim) != scale)
                own[np.ix_(unfinished, others)] = bulk.mean[others]
    for own, scale in zip(stops, scales if not last else (), strict=False):
        ends = min(bulk.mean[scale] - _REACH, _ENDS[0]), max(bulk.mean[scale] + _REACH, _ENDS[1])
        if scale in dispersion_slopes(regression):  # another mode would favour the rows at the other end
            ends = min(ends[0], -ends[1]), max(ends[1], -ends[0])
        own[:-1, scale] = np.linspace(*ends, _STOPS)
        if scale in peaks:
            peak, width = peaks[scale]
            steps = np.geomspace(width, max(abs(bulk.mean[scale] - peak) + _REACH, 8 * width), _STOPS // 2)
            own[:-1, scale] = peak + np.r_[-steps[::-1], steps]
    return stops.reshape(-1, bulk.dim), np.repeat(np.array(scales, np.intp), _STOPS + 1)


def _was_far_off(middle: _Top, before: Mixture, now: Mixture) -> bool:
    """Return whether the climbs set out from so poor a middle that the new one is a better start."""
    return not middle.is_reached and bool(((before.mean - now.mean) ** 2 > np.diag(now.cov)).any())


def _next_starts(tops: list[_Top], scale: int, middle: Array, narrowing: int) -> Array:
    """Return where each climb of a profile goes on. A lost one starts anew from the nearest top."""
    starts = np.array([top.point for top in tops])
    found = np.array([middle, *(top.point for top in tops if top.is_reached and np.isfinite(top.height))])
    lost = [number for number, top in enumerate(tops) if not np.isfinite(top.height)]
    outward = narrowing * (starts[:, scale] - middle[scale])
    first_lost = min((number for number in lost if outward[number] > 0), key=outward.item, default=None)
    for number in lost:
        held = starts[number, scale]
        starts[number] = found[np.abs(found[:, scale] - held).argmin()]
        # Towards narrower outcomes it is enough to see the profile fall, so one stop tries less far out.
        starts[number, scale] = (held + starts[number, scale]) / 2 if number == first_lost else held
    return starts


def _narrowing(regression: Regression, scale: int) -> int:
    """Return the direction in which this coordinate narrows a location-scale outcome, or else 0."""
    tails = regression.family.tails
    return tails.power if tails and scale == regression.mean_width else 0


def _steepest_shape(regression: Regression, stop: Array) -> float:
    """Return about the largest Weibull shape of any row, by which its log hazard follows its predictor."""
    intercept, *slopes = stop[regression.mean_width : regression.sds.start]
    return float(np.exp(min(intercept + np.abs(slopes).sum(), _MOST_LOG_SHAPE)))


def _tops(answered: Answered) -> list[_Top]:
    batch, total, climb = answered.batch, answered.total, partial(_top, answered.regression)
    held = batch.held[batch.held != SCATTERED]  # which come first
    return list(map(climb, batch.stops, held, total.stop_values, total.probe_gradients))


def _profiles(answered: Answered) -> dict[int, list[_Top]]:
    """Return each scale's tops, of which the last is the middle of the posterior."""
    profiles: dict[int, list[_Top]] = {}
    for scale, top in zip(answered.batch.held.tolist(), _tops(answered), strict=False):
        profiles.setdefault(scale, []).append(top)
    return profiles


def _top(regression: Regression, stop: Array, held: int, value: float, gradients: Array) -> _Top:
    if np.isnan(value):
        return _Top(stop, np.nan, np.nan, 0.0, False, np.eye(0))
    if not (np.isfinite(value) and np.abs(gradients).max() < _STEEPEST):
        return _Top(stop, -np.inf, np.nan, 0.0, False, np.eye(0))
    free, score, width = np.arange(len(stop)) != held, gradients[0], regression.mean_width
    curvature = symmetric(score - gradients[1:]) / PROBE_STEP
    others, inverse = width + np.flatnonzero(free[width:]), np.zeros((width, width))
    moving = np.ix_(free[:width], free[:width])  # a coefficient with a heavy-tailed prior is held in its turn
    inverse[moving], log_volume = _inverse(curvature[moving])
    step = np.pad(inverse @ score[:width], (0, len(stop) - width))
    gain, following = score @ step / 2, inverse @ curvature[:width, others]
    profile, own_volume = _inverse(curvature[np.ix_(others, others)] - curvature[others, :width] @ following)
    # The density is concave in the coefficients. Until they are near their top, its other slopes mislead.
    if is_reached := bool(gain < _NEAR):
        rest = score[others] - score[:width] @ following
        share = _LONGEST_STEP / np.abs(profile @ rest).max(initial=_LONGEST_STEP)
        step[others] = share * profile @ rest
        step[:width] -= following @ step[others]
        gain += (1 - share / 2) * rest @ step[others]
    slope, length = score[held] - curvature[held] @ step, np.linalg.norm(step[:width])
    if not regression.family.is_normal and length:
        is_weibull = isinstance(regression.family.tails, ExtremeValueTails)
        length *= _steepest_shape(regression, stop) if is_weibull else 1
        step[:width] *= np.log1p(length) / length  # which does not overshoot under a log or a logit link
    return _Top(stop + step, float(value + gain), float(slope), log_volume + own_volume, is_reached, inverse)


def _inverse(curvature: Array) -> tuple[Array, float]:
    """As if it curved downwards everywhere, and the log volume of that Gaussian."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE)
    return (axes / sizes) @ axes.T, -float(np.log(sizes).sum()) / 2


def is_searched(history: Sequence[Answered]) -> bool:
    """Whether every stop that could matter has come near its top."""
    if not _tops(history[-1]):
        return True
    return len(history) >= _NEWTON_STEPS and not _open_climbs(history[-1])


def is_left_unanswered(history: Sequence[Answered]) -> bool:
    """Whether the search cannot end, since all that it lacks are stops that stay unanswered."""
    heights = [top.height for top in _open_climbs(history[-1])]
    return len(history) >= _MOST_TRIES and bool(heights) and bool(np.isnan(heights).all())


def _open_climbs(answered: Answered) -> list[_Top]:
    """Return the climbs that have not ended, and that may yet lead to a mode."""
    regression, found = answered.regression, []
    for scale, (*tops, middle) in _profiles(answered).items():
        narrowing = _narrowing(regression, scale)
        end = _end_of_search(answered, scale, narrowing) if narrowing else np.inf
        for top in tops:
            if top.is_reached or narrowing * top.point[scale] > end:
                continue
            # Towards narrower outcomes, only a Gaussian's guess at a height can be believed.
            is_narrower = narrowing * (top.point[scale] - middle.point[scale]) > 0
            is_believed = regression.family.is_normal or not is_narrower
            if not (is_believed and top.height < _known_height(regression, middle) - negligible_gap()):
                found.append(top)
    return found


def _known_height(regression: Regression, top: _Top) -> float:
    """Return a top's height if its climb has ended, or if Newton's step is exact. Otherwise return −∞."""
    is_known = np.isfinite(top.height) and (top.is_reached or regression.family.is_normal)
    return top.height if is_known else -np.inf


def _end_of_search(answered: Answered, scale: int, narrowing: int) -> float:
    """Return the least log precision at which the profile falls even without the coefficients' priors."""
    batch, total, regression = answered.batch, answered.total, answered.regression
    coefficients = slice(regression.mean_width)
    ends = [np.inf]
    for number in np.flatnonzero(batch.held == scale):
        climb = partial(_top, regression, batch.stops[number], scale, total.stop_values[number])
        gradients = total.probe_gradients[number].copy()
        if climb(gradients).is_reached:
            gradients[:, coefficients] -= answered.prior.probe_gradients[number, :, coefficients]
            if narrowing * climb(gradients).slope < _FALLING:
                ends.append(narrowing * batch.stops[number, scale])
    return min(ends)


def far_better_place(answered: Answered) -> Mixture | None:
    """At the highest stop, if that is far along a scale. Newton's steps would be half a unit at most."""
    tops, bulk = _tops(answered), answered.batch.bulk
    heights = np.array([_known_height(answered.regression, top) for top in tops])
    if not tops or not heights.max() > answered.sample.values.max() + negligible_gap():
        return None
    top, scale = tops[best := int(heights.argmax())], answered.batch.held[best]
    if abs(top.point[scale] - bulk.mean[scale]) < _FAR:
        return None
    point, cov = top.point.copy(), np.diag(np.maximum(np.diag(bulk.cov), _JUMP_SD**2))
    moved = np.ix_(*[np.flatnonzero(np.diag(top.cov))] * 2)
    cov[moved] = top.cov[moved]
    if 0 < best % (_STOPS + 1) < _STOPS - 1 and np.isfinite(near := heights[best - 1 : best + 2]).all():
        spacing = top.point[scale] - tops[best - 1].point[scale]
        if (bend := np.diff(near, 2)[0]) < 0:
            point[scale] += spacing * (near[0] - near[2]) / (2 * bend)  # the parabola's top
    return Mixture.gaussian(point, symmetric(cov))


def highest_other_peak(answered: Answered, draws: Array, labels: list[str]) -> OtherMode | None:
    """Among those that the `draws` do not reach."""
    found = []
    for scale, (*own, middle) in _profiles(answered).items():
        own = sorted([*(top for top in own if top.is_reached), middle], key=lambda top: top.point[scale])
        peaks = [(left, right) for left, right in pairwise(own) if left.slope > 0 > right.slope]
        # The result's own peak is the first that is met uphill from its middle.
        side, (low, high) = np.sign(middle.slope), np.quantile(draws[:, scale], [0.001, 0.999])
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


def _height_between(left: _Top, right: _Top, scale: int) -> float:
    """Where the tangents meet. That is above a concave peak, so its height is not understated."""
    width = right.point[scale] - left.point[scale]
    meeting = np.clip(
        (right.height - left.height - right.slope * width) / (left.slope - right.slope), 0, width
    )
    tangents = left.height + left.slope * meeting, right.height + right.slope * (meeting - width)
    return float(max(left.height, right.height, min(tangents)))
