"""At which values of the parameters a site may give its log likelihood.

Where the likelihood is a sharp step in some column, a few rows carry its gradient or its curvature, and the
differences between such points are rows. Group effects are taken as zero here.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.regression.families.observed import LEFT, RIGHT
from consensus_bary.regression.predictors import Columns
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.rows import Rows
from consensus_bary.sites.batches.batch import Batch
from consensus_bary.sites.disclosure import Refusal

_BLOCK_VALUES = 65_536
_NUDGE = 0.02  # of a predictor, which is large enough for single precision
_TINY = 1e-30
_FURTHEST = 30.0  # of a row's predictor from those of rows with the same levels, on a log or logit scale
_OUTLIERS = 2  # rows that may lie further, or a hundredth of all
_WIDEST_RESIDUALS = 10.0  # of a censored outcome, in units of its scale
_GRID_POINTS_FOR_EACH_SCALE = 20  # A search for modes goes far along each scale, so these may all be left.


class PointGuard:
    """The test of points against one site's rows."""

    def __init__(self, regression: Regression, rows: Rows, sizes: Indices, least: int) -> None:
        self._regression = regression
        self._family = regression.family
        self._least = least
        self._extras = regression.extras
        rows = rows.take(np.repeat(np.arange(len(sizes)), np.minimum(sizes, least)))
        self._rows = rows = regression.scaling.standardise(rows)
        self._weights = None if rows.weights is None or (sizes > 1).any() else rows.weights.astype(np.float32)
        self._seen = replace(rows, weights=None).observed.rounded(np.float32)
        self._offset = None if rows.offset is None else rows.offset.astype(np.float32)
        self._columns = Columns(regression.predictors, rows.x.astype(np.float32))
        self._within_levels = _within_levels(rows.x).astype(np.float32)

    @property
    def units(self) -> Array:
        """The size of each coordinate's column on the request's scale, or 1 if that is more."""
        units = np.ones(self._regression.global_dim)
        sizes = np.sqrt(np.mean(self._rows.x**2, axis=0))
        for one in self._regression.predictors:
            units[one.coefficients] = np.maximum(sizes[one.columns], 1)
        return units

    def is_revealing(self, points: Array) -> np.ndarray:
        """Return for each point whether the log likelihood there could single rows out."""
        if self._family.is_normal:  # Its log likelihood follows from sums of squares and products.
            return np.zeros(len(points), bool)
        blocks = np.array_split(points, 1 + len(points) // max(_BLOCK_VALUES // len(self._rows.y), 8))
        with np.errstate(all="ignore"):
            _, curvatures = self._derivatives(np.zeros((1, points.shape[1])), with_offset=False)
            # A kernel that is only a few rows wide could be undone, so a large site asks for more of them.
            carriers = np.count_nonzero(curvatures)
            needed = min(max(self._least, np.sqrt(carriers)), carriers / 2)
            return np.concatenate([~self._is_spread(block, needed) for block in blocks])

    def _is_spread(self, points: Array, needed: float) -> np.ndarray:
        slopes, curvatures = self._derivatives(points, with_offset=True)
        is_spread = (_effective_rows(slopes) >= self._least - 0.5) & (_effective_rows(curvatures) >= needed)
        return is_spread & ~self._is_steep(points)

    def _derivatives(self, points: Array, with_offset: bool) -> tuple[Array, Array]:
        """Return the size of each row's first and second derivative in its means, as (points, rows)."""
        means = self._family.means
        etas = self._columns(points.astype(np.float32), [self._offset if with_offset else None] * means)
        extras = [extra.constrain(points[:, span]).astype(np.float32) for extra, span in self._extras]

        def slopes_at(predictors: list[Array]) -> list[Array]:
            return list(islice(self._family.kernel(self._seen, *predictors, *extras), 1, 1 + means))

        here = slopes_at(etas)
        nudged = slopes_at([eta + _NUDGE for eta in etas[:means]] + etas[means:])
        slopes = sum(np.abs(own) for own in here)
        curvatures = sum(np.abs(after - before) for after, before in zip(nudged, here, strict=True))
        weights = 1 if self._weights is None else self._weights
        return np.asarray(slopes * weights), np.asarray(curvatures * weights)

    def _is_steep(self, points: Array) -> np.ndarray:
        """Return whether there is a sharp step among some of the rows, which the others would hide."""
        is_steep = np.zeros(len(points), bool)
        outliers = max(_OUTLIERS, len(self._rows.y) / 100)
        for one in self._regression.predictors:
            etas = points[:, one.coefficients].astype(np.float32) @ self._within_levels[:, one.columns].T
            is_steep |= np.count_nonzero(~(np.abs(etas) < _FURTHEST), axis=1) > outliers
        if self._family.is_censored and (tails := self._family.tails):
            # Each censored row bends the log likelihood at its own limit, however the events curve it.
            mean, *others = self._columns(points.astype(np.float32), [self._offset])
            log_scale = others[0] if self._family.predicted else points[:, self._extras[0][1]]
            residuals = (self._seen.log_y if tails.takes_log else self._seen.y) - mean
            is_right = self._seen.censoring == RIGHT
            is_left = self._seen.censoring == LEFT
            is_bounded = ~(is_right | is_left)
            residuals -= residuals[:, is_bounded if is_bounded.any() else slice(None)].mean(1, keepdims=True)
            # A limit that the outcome is sure to pass says nothing, however far away it is.
            residuals[(is_right & (residuals < 0)) | (is_left & (residuals > 0))] = 0
            residuals *= np.exp(tails.power * log_scale)
            is_steep |= ~(residuals.std(1) < _WIDEST_RESIDUALS)
        return is_steep

    def unanswered(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return which points and which grid points to leave out, or refuse a batch that is mostly such."""
        points = self.is_revealing(batch.points)
        # A request sets the scaling, and so how far a probe is from its grid point.
        probes = self.is_revealing(batch.probes.reshape(-1, batch.bulk.dim))
        grid_points = np.asarray(probes.reshape(batch.probes.shape[:2]).any(1))
        most_grid_points = max(
            len(grid_points) / 2, _GRID_POINTS_FOR_EACH_SCALE * len(self._regression.scales)
        )
        if (
            points.mean() > 0.5
            or points[: batch.gradient_count].mean() > 0.5
            or grid_points.sum() > most_grid_points
        ):
            raise Refusal(
                f"At {points.sum() + grid_points.sum():,} of the request's points, a few rows would "
                "carry the log "
                "likelihood's gradient or curvature, which can reveal them. So nothing was written. Ask the "
                "coordinator why the points are so far from a fit to these rows. Other units at one site, "
                "or a very strong prior, can cause that.",
                "its points would single rows out",
            )
        return points, grid_points


def _within_levels(x: Array) -> Array:
    """Return what is left of each column after a regression on a constant and the two-valued columns."""
    is_two_valued = ((x == x.min(0)) | (x == x.max(0))).all(0)
    levels = np.column_stack([np.ones(len(x)), x[:, is_two_valued]])
    return np.asarray(x - levels @ np.linalg.lstsq(levels, x)[0])


def _effective_rows(sizes: Array) -> Array:
    """Return the exponential of the entropy of each point's shares. It is NaN if no row has any."""
    shares = sizes / sizes.sum(1, keepdims=True)
    return np.asarray(np.exp(-np.vecdot(shares, np.log(shares + _TINY))))
