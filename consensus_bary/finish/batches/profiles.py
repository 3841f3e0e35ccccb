"""The search for other modes, in batches.

Where a family is log-concave, each value of the scales has one best set of coefficients, so every mode lies
on the profile of some scale. Each batch holds a scale at a row of stops, and takes one Newton step in all the
other coordinates. A slope that turns from rising to falling between two stops marks a peak.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices, Mixture, symmetric
from consensus_bary.diagnostics.evidence import OtherMode
from consensus_bary.finish.batches.batch import PROBE_STEP, Answered

NEWTON_STEPS = 2  # before the profiles are believed
MOST_SCALES = 8
_STOPS, _REACH, _ENDS = 16, 3.0, (-5.0, 3.0)  # on the log scale of a standardised regression
_LONGEST_STEP, _LEAST_CURVATURE = 1.5, 1e-2


class _Top(NamedTuple):
    """Where one Newton step from a stop leads, and what it predicts there."""

    point: Array
    height: float
    slope: float  # along the coordinate that is held
    log_width: float  # of the others


def next_stops(bulk: Mixture, scales: Sequence[int], last: Answered | None) -> tuple[Array, Indices]:
    """Each scale's last stop is the middle of the posterior."""
    stops = np.tile(bulk.mean, (len(scales), _STOPS + 1, 1))
    if last and scales:
        stops[:, :-1] = np.reshape([top.point for top in _tops(last)], stops.shape)[:, :-1]
    for own, scale in zip(stops, scales if not last else (), strict=False):
        ends = min(bulk.mean[scale] - _REACH, _ENDS[0]), max(bulk.mean[scale] + _REACH, _ENDS[1])
        own[:-1, scale] = np.linspace(*ends, _STOPS)
    return stops.reshape(-1, bulk.dim), np.repeat(np.array(scales, np.intp), _STOPS + 1)


def _tops(answered: Answered) -> list[_Top]:
    batch, total = answered.batch, answered.total
    return list(map(_top, batch.stops, batch.held, total.stop_values, total.probe_gradients))


def _top(stop: Array, held: int, value: float, gradients: Array) -> _Top:
    if not (np.isfinite(value) and np.isfinite(gradients).all()):
        return _Top(stop, -np.inf, np.nan, 0.0)
    free, score = np.arange(len(stop)) != held, gradients[0]
    curvature = symmetric(score - gradients[1:]) / PROBE_STEP
    sizes, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
    sizes, step = np.maximum(np.abs(sizes), _LEAST_CURVATURE), np.zeros(len(stop))
    step[free] = axes @ (score[free] @ axes / sizes)
    share = _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
    height = value + (share - share**2 / 2) * (score @ step)
    slope = score[held] - share * curvature[held] @ step
    return _Top(stop + share * step, float(height), float(slope), -float(np.log(sizes).sum()) / 2)


def highest_other_peak(answered: Answered, draws: Array, labels: list[str]) -> OtherMode | None:
    """Among those that the `draws` do not reach."""
    tops, held, found = _tops(answered), answered.batch.held, []
    for scale in dict.fromkeys(held.tolist()):
        *own, middle = (top for top, coordinate in zip(tops, held, strict=True) if coordinate == scale)
        own = sorted(
            (top for top in (*own, middle) if top.height > -np.inf), key=lambda top: top.point[scale]
        )
        low, high = np.quantile(draws[:, scale], [0.001, 0.999])
        for left, right in pairwise(own):
            start, end = left.point[scale], right.point[scale]
            if not left.slope > 0 > right.slope:
                continue
            # The tangents meet above a concave peak, so its height is not understated.
            meeting = (right.height - left.height - right.slope * (end - start)) / (left.slope - right.slope)
            meeting = float(np.clip(meeting, 0, end - start))
            is_own = (
                start <= high
                and low <= end
                and (middle is left or middle is right or low < start + meeting < high)
            )
            tangents = (
                left.height + left.slope * meeting,
                right.height + right.slope * (meeting - end + start),
            )
            wider = max(left.log_width - middle.log_width, right.log_width - middle.log_width, 0)
            gap = middle.height - max(left.height, right.height, min(tangents)) - wider
            found += [] if is_own else [OtherMode(None, labels[scale], gap, False)]
    return min(found, key=lambda mode: mode.log_density_gap, default=None)
