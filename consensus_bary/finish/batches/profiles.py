"""The search for other modes, in batches.

Where a family is log-concave, each value of the scales has one best set of coefficients, so every mode lies
on the profile of some scale. A coefficient with a heavy-tailed prior counts as one. Each batch holds a scale
at a row of stops, and takes one Newton step in all the other coordinates. A slope that turns from rising to
falling between two stops marks a peak.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices, Mixture, symmetric
from consensus_bary.diagnostics.evidence import OtherMode
from consensus_bary.finish.batches.batch import PROBE_STEP, SCATTERED, Answered
from consensus_bary.models.regression.regression import Regression

NEGLIGIBLE_GAP = 12.0  # nats
_NEWTON_STEPS = 2  # before the profiles are believed
MOST_SCALES = 8
_STOPS, _REACH, _ENDS = 16, 3.0, (-5.0, 3.0)  # on the log scale of a standardised regression
NARROWEST_PEAK = _REACH / 4 ** (_STOPS // 2 - 1)  # or its stops are too far apart to find a mode between them
_LONGEST_STEP, _LEAST_CURVATURE = 1.5, 1e-2
_NEAR = 5.0  # nats
_FAR, _JUMP_SD = 0.5, 0.05  # on the log scale


class _Top(NamedTuple):
    """Where one Newton step from a stop leads, and what it predicts there."""

    point: Array
    height: float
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
    if last and scales:
        stops[:, :-1] = np.reshape([top.point for top in _tops(last)], stops.shape)[:, :-1]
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


def _tops(answered: Answered) -> list[_Top]:
    batch, total, climb = answered.batch, answered.total, partial(_top, answered.regression)
    held = batch.held[batch.held != SCATTERED]  # which come first
    return list(map(climb, batch.stops, held, total.stop_values, total.probe_gradients))


def _top(regression: Regression, stop: Array, held: int, value: float, gradients: Array) -> _Top:
    if not (np.isfinite(value) and np.isfinite(gradients).all()):
        # An unanswered stop is never reached, and is not known to be low.
        return _Top(stop, value if np.isnan(value) else -np.inf, np.nan, 0.0, not np.isnan(value), np.eye(0))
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
        step[:width] *= np.log1p(length) / length  # which does not overshoot under a log or a logit link
    return _Top(stop + step, float(value + gain), float(slope), log_volume + own_volume, is_reached, inverse)


def _inverse(curvature: Array) -> tuple[Array, float]:
    """As if it curved downwards everywhere, and the log volume of that Gaussian."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE)
    return (axes / sizes) @ axes.T, -float(np.log(sizes).sum()) / 2


def is_searched(history: Sequence[Answered]) -> bool:
    """Whether every stop that could matter has come near its top."""
    if not (tops := _tops(history[-1])):
        return True
    lowest = tops[-1].height - NEGLIGIBLE_GAP
    outer = (top for number, top in enumerate(tops, start=1) if number % (_STOPS + 1))
    return len(history) >= _NEWTON_STEPS and all(top.is_reached or top.height < lowest for top in outer)


def far_better_place(answered: Answered) -> Mixture | None:
    """At the highest stop, if that is far along a scale. Newton's steps would be half a unit at most."""
    tops, bulk = _tops(answered), answered.batch.bulk
    heights = np.nan_to_num([top.height for top in tops], nan=-np.inf)
    if not tops or not heights.max() > answered.sample.values.max() + NEGLIGIBLE_GAP:
        return None
    top, scale = tops[best := int(heights.argmax())], answered.batch.held[best]
    if abs(top.point[scale] - bulk.mean[scale]) < _FAR:
        return None
    point, cov = top.point.copy(), np.diag(np.maximum(np.diag(bulk.cov), _JUMP_SD**2))
    moved = np.ix_(*[np.flatnonzero(np.diag(top.cov))] * 2)
    cov[moved] = top.cov[moved]
    if 0 < best % (_STOPS + 1) < _STOPS - 1 and np.isfinite(near := heights[best - 1 : best + 2]).all():
        spacing = top.point[scale] - tops[best - 1].point[scale]
        point[scale] += spacing * (near[0] - near[2]) / (2 * np.diff(near, 2)[0])  # the parabola's top
    return Mixture.gaussian(point, symmetric(cov))


def highest_other_peak(answered: Answered, draws: Array, labels: list[str]) -> OtherMode | None:
    """Among those that the `draws` do not reach."""
    tops, held, found = _tops(answered), answered.batch.held, []
    held = held[: len(tops)]
    for scale in dict.fromkeys(held.tolist()):
        *own, middle = (top for top, coordinate in zip(tops, held, strict=True) if coordinate == scale)
        own = sorted(
            (top for top in (*own, middle) if top is middle or (top.is_reached and top.height > -np.inf)),
            key=lambda top: top.point[scale],
        )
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
