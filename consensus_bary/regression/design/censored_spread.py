"""The centre and spread of a censored outcome, fitted without predictors from sums that add up over parts.

Rows are summarised by how they are censored, and each kind's limits are taken to be normal. That is exact
for a normal outcome with one limit, and otherwise near enough to scale a prior.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, climb
from consensus_bary.regression.families.observed import EXACT, INTERVAL, LEFT, RIGHT
from consensus_bary.regression.rows import Rows
from consensus_bary.regression.tails import Tails

_KINDS = EXACT, LEFT, RIGHT, INTERVAL
_NODES = 15
_EVALUATIONS = 200
_NARROW = 1e-4  # in standard deviations of the limits: the interval that stands for an exact outcome
# The rows may set no bound on the fit, so it has a weak normal prior with these standard deviations.
_LOG_SPREAD_SD = 2.0  # about the log of the limits' own spread
_DISTANCE_SD = 5.0  # of the centre from the limits, in spreads


@dataclass(frozen=True, eq=False)
class Limits:
    """Sums for each kind of censoring, over the limits less the offset. An interval counts at its middle."""

    counts: Array
    means: Array
    squares: Array  # about the means
    widths: Array  # of the intervals, in total

    @classmethod
    def of(cls, rows: Rows, takes_log: bool) -> "Limits":
        kinds = rows.observed.censoring
        ends = np.array([rows.y, np.where(kinds == INTERVAL, np.asarray(rows.end), rows.y)])
        low, high = np.log(ends) if takes_log else ends
        middles = (low + high) / 2 - (0 if rows.offset is None else rows.offset)
        weights = (kinds == np.c_[list(_KINDS)]) * (1.0 if rows.weights is None else rows.weights)
        counts = weights.sum(1)
        means = weights @ middles / np.maximum(counts, 1)
        return cls(counts, means, np.vecdot(weights, (middles - means[:, None]) ** 2), weights @ (high - low))

    def __add__(self, other: "Limits") -> "Limits":
        counts = self.counts + other.counts
        gaps = other.means - self.means
        shares = other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + gaps**2 * self.counts * shares
        return Limits(counts, self.means + gaps * shares, squares, self.widths + other.widths)

    def fit(self, tails: Tails) -> tuple[float, float]:
        """The centre and the spread, as the family's linear predictor and its scale."""
        total = self.counts.sum()
        counts = np.maximum(self.counts, 1)
        origin = self.counts @ self.means / total
        widths = self.widths / counts
        variance = self.squares.sum() + self.counts @ ((self.means - origin) ** 2 + widths**2 / 12)
        unit = np.sqrt(variance / total)
        unit = unit if unit > 1e-12 * abs(origin) else abs(origin) or 1.0
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        limits = ((self.means - origin)[:, None] + np.outer(np.sqrt(self.squares / counts), nodes)) / unit
        half_widths = np.maximum(widths / unit, _NARROW) / 2

        def density(points: Array) -> tuple[Array, Array]:
            ((distance, log_spread),) = points
            scaled = np.array([distance / _DISTANCE_SD, log_spread / _LOG_SPREAD_SD])
            value = -scaled @ scaled / 2
            gradient = -scaled / [_DISTANCE_SD, _LOG_SPREAD_SD]
            for k in np.flatnonzero(self.counts):
                if _KINDS[k] in (LEFT, RIGHT):
                    ends = limits[k, None] * np.exp(-log_spread)
                    logs, *slopes = (tails.below if _KINDS[k] == LEFT else tails.above)(ends[0] - distance)
                else:
                    ends = (limits[k] + [[-half_widths[k]], [half_widths[k]]]) * np.exp(-log_spread)
                    logs, *slopes = tails.between(*(ends - distance))
                own = self.counts[k] * weights / weights.sum()
                value += own @ logs
                gradient -= [np.sum(slopes, axis=0) @ own, np.sum(slopes * ends, axis=0) @ own]
            return np.array([value if np.isfinite(value) else -np.inf]), np.nan_to_num(gradient)[None]

        with np.errstate(all="ignore"):
            distance, log_spread = climb(density, np.zeros(2), _EVALUATIONS)
        spread = unit * np.exp(log_spread)
        return float(origin + distance * spread), float(spread)
