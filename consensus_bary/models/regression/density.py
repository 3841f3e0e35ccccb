"""A regression's log posterior in NumPy. It equals the Stan program's, but for a constant."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.cross_products import LEAST_NOISE, CrossProducts
from consensus_bary.models.regression.effect_columns import effect_columns
from consensus_bary.models.regression.effects import BlockEffects
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.predictors import Columns
from consensus_bary.models.regression.prior import Prior
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows
from consensus_bary.models.regression.sparse_columns import SparseColumns

# Points times rows at a time. On a processor, a block's arrays should stay in the cache.
_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 65_536, 2**24
_FEW_POINTS, _POINTS_AT_ONCE, _DEVICE_POINTS_AT_ONCE = 8, 32, 128
_MOST_SHRINKING = 8  # of a block, for several predictors. Smaller ones would cost more in calls.
_MOST_OFFSETS = 12_000_000  # points times rows, of group effects
_ROW_COST = 20  # of the normal kernel, in entries of a sparse product


class _Span(NamedTuple):
    rows: slice
    columns: Columns
    seen: Observed


class Density:
    def __init__(self, regression: Regression, rows: Rows, device: str | None = None) -> None:
        """Of standardised rows. With a device, torch does the work that grows with them."""
        self.rows, self._device, self._blocks = rows, device, regression.blocks
        self._family, self._prior, self._sds = regression.family, Prior(regression), regression.sds
        self._spans: dict[tuple[int, Any], list[_Span]] = {}
        self._theta, self._extras = self._prior.coefficients, self._prior.extras
        self.regression, self._columns, self.products = regression, dict[Any, list[Any]](), None
        if self._blocks and self._family.is_normal and not device:
            outcome = self._family.normal_outcome(rows.observed) - (0 if rows.offset is None else rows.offset)
            (columns,) = self.effect_columns(np.float64)
            products = CrossProducts(rows.x, columns, outcome, rows.weights)
            # With many crossed slopes, the products outnumber the rows' own entries.
            if products.of_effects.nnz < 2 * columns.nnz + _ROW_COST * len(rows.y):
                self.products = products

    def __call__(
        self, points: Array, power: float, kind: Any = np.float64, with_gradient: bool = True
    ) -> tuple[Array, Array]:
        """With the likelihood to this power. −∞ and zero where it is not finite.

        Each row's part is computed in this kind of float, and they are summed in doubles. Without
        `with_gradient`, the gradient is the prior's alone.
        """
        gradients = np.empty(points.shape)
        most = _DEVICE_POINTS_AT_ONCE if self._device else _POINTS_AT_ONCE
        step = max(most, _BLOCK_VALUES // len(self.rows.y))
        step = min(step, max(1, _MOST_OFFSETS // len(self.rows.y))) if self._blocks else step
        with np.errstate(all="ignore"):
            values = self._prior(points, gradients)
            for first in range(0, len(points) if power else 0, step):
                some = slice(first, first + step)
                own = gradients[some] if with_gradient else None
                values[some] += self._likelihood(
                    points[some], own, power, np.float64 if self._device else kind
                )
            if (undefined := ~np.isfinite(values + gradients.sum(1))).any():
                values[undefined], gradients[undefined] = -np.inf, 0.0
        return values, gradients

    def extras_at(self, points: Array) -> list[Array]:
        return [extra.constrain(points[:, span]) for extra, span in self._extras]

    def _likelihood(self, points: Array, gradients: Array | None, power: float, kind: Any) -> Array:
        """Adds to the gradients. Group effects enter as an offset."""
        if not self._blocks:
            return self._given_offsets(
                [self.rows.offset] * self._family.means, points, gradients, power, kind
            )
        assert gradients is not None
        blocks, effects = self.effects_at(points)
        if self.products and (sigmas := np.exp(points[:, self._theta.stop])).min() > LEAST_NOISE:
            values, in_theta, in_effects, in_noise = self.products(points[:, self._theta], effects, sigmas)
            gradients[:, self._theta] += power * in_theta
            gradients[:, self._theta.stop] += power * in_noise
            values *= power
        else:
            offsets = self.offsets(effects, kind)
            # Each row's offset is needed only once, so its derivative takes its place.
            values = self._given_offsets(offsets, points, gradients, power, kind, in_offsets=offsets)
            by_mean = zip(self.effect_columns(kind), offsets, strict=True)
            in_effects = reduce(np.add, (columns.T @ in_offsets.T for columns, in_offsets in by_mean)).T
        for own in blocks:
            own.pull_back(power * in_effects[:, own.block.z], gradients, gradients[:, self._sds])
        return values

    def effects_at(self, points: Array) -> tuple[list[BlockEffects], Array]:
        """And their values, with a column for every coordinate of a point."""
        sds, effects = np.exp(points[:, self._sds]), np.zeros(points.shape)
        blocks = [BlockEffects(block, points, sds) for block in self._blocks]
        for own in blocks:
            effects[:, own.block.z] = own.values.reshape(len(points), -1)
        return blocks, effects

    def offsets(self, effects: Array, kind: Any) -> list[Array]:
        """(points, rows), for each of the family's means."""
        transposed = np.ascontiguousarray(effects.T, kind)
        offsets = [(columns @ transposed).T for columns in self.effect_columns(kind)]
        return offsets if self.rows.offset is None else [np.add(o, self.rows.offset, out=o) for o in offsets]

    def effect_columns(self, kind: Any) -> list[Any]:
        if kind not in self._columns:
            means = range(self._family.means)
            self._columns[kind] = [effect_columns(self.regression, self.rows, kind, mean) for mean in means]
        return self._columns[kind]

    def _given_offsets(
        self,
        offsets: Sequence[Array | None],
        points: Array,
        gradients: Array | None,
        power: float,
        kind: Any,
        in_offsets: Sequence[Array] = (),
    ) -> Array:
        """The likelihood of a regression without groups. `in_offsets` receive the rows' derivatives."""
        theta = points[:, self._theta].astype(kind)
        extras = [extra.astype(kind) for extra in self.extras_at(points)]
        totals: list[Any] = [np.float64(0)] * (2 + len(extras))
        for rows, columns, seen in self.spans_for(len(points), kind):
            etas = columns(theta, [offset if offset is None else offset[..., rows] for offset in offsets])
            kernel = self._family.kernel(seen, *etas, *extras)
            if gradients is None:
                totals[0] = totals[0] + seen.total(next(kernel))
                continue
            values, *slopes = kernel
            in_etas = [own if seen.weights is None else own * seen.weights for own in slopes[: len(etas)]]
            parts = seen.total(values), columns.pull_back(in_etas), *map(seen.total, slopes[len(etas) :])
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
            for in_offset, in_eta in zip(in_offsets, in_etas, strict=False):
                in_offset[:, rows] = in_eta
        values, in_theta, *in_extras = (power * np.asarray(total) for total in totals)
        if gradients is None:
            return values
        gradients[:, self._theta] += in_theta
        for (extra, span), in_extra in zip(self._extras, in_extras, strict=True):
            gradients[:, span] += extra.pull_back(points[:, span], in_extra.reshape(len(points), -1))
        return values

    def spans_for(self, points: int, kind: Any) -> list[_Span]:
        """Fewer points take longer runs of rows."""
        size = _BLOCK_VALUES // (1 if points == 1 else _FEW_POINTS if points <= 12 else _POINTS_AT_ONCE)
        size = _DEVICE_BLOCK_VALUES // _DEVICE_POINTS_AT_ONCE if self._device else size
        size //= min(len(self.regression.predictors), _MOST_SHRINKING)
        if (size, kind) not in self._spans:
            ends = np.linspace(0, len(self.rows.y), 1 + math.ceil(len(self.rows.y) / size)).astype(int)
            self._spans[size, kind] = [self._span(rows, kind) for rows in map(slice, ends, ends[1:])]
        return self._spans[size, kind]

    def _span(self, rows: slice, kind: Any) -> _Span:
        own = self.rows.take(rows)
        own = own.with_outcomes(lambda y: y.astype(kind, copy=False))
        x = own.x.astype(kind, copy=False)
        return _Span(rows, Columns(self.regression.predictors, x, self._prepared), own.observed)

    def _prepared(self, x: Array, columns: slice) -> tuple[Any, Any]:
        if not self._device:
            scaling = self.regression.scaling
            own = SparseColumns.of(x, (-scaling.centre / scaling.scale)[columns].astype(x.dtype)) or x
            return own, own.T
        from consensus_bary.models.regression.on_device import OnDevice

        there = OnDevice.of(x, self._device)
        return there, OnDevice(there.tensor.T)
