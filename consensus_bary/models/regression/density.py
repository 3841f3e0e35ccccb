"""A regression's log posterior in NumPy. It equals the Stan program's, but for a constant."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.cross_products import LEAST_NOISE, CrossProducts
from consensus_bary.models.regression.effect_columns import EffectColumns, order_for_runs
from consensus_bary.models.regression.effects import BlockEffects
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.prior import Prior
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows
from consensus_bary.models.regression.sparse_columns import SparseColumns

# Points times rows at a time. On a processor, a block's arrays should stay in the cache.
_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 65_536, 2**24
_POINTS_AT_ONCE, _DEVICE_POINTS_AT_ONCE = 32, 128


class _Span(NamedTuple):
    rows: slice
    x: Any
    transposed: Any
    seen: Observed


class Density:
    def __init__(self, regression: Regression, rows: Rows, device: str | None = None) -> None:
        """Of standardised rows. With a device, torch does the work that grows with them."""
        if regression.blocks:
            rows = rows.take(order_for_runs(regression, rows))
            rows = replace(rows, x=np.asfortranarray(rows.x))
        self.rows, self._device, self._blocks = rows, device, regression.blocks
        self._family, self._prior, self._sds = regression.family, Prior(regression), regression.sds
        self._spans: dict[tuple[int, Any], list[_Span]] = {}
        self._theta, self._extras = self._prior.coefficients, self._prior.extras
        self.regression, self._columns, self.products = regression, dict[Any, EffectColumns](), None
        if self._blocks and self._family.is_normal and not device:
            outcome = self._family.normal_outcome(rows.observed) - (0 if rows.offset is None else rows.offset)
            self.products = CrossProducts(
                rows.x, EffectColumns(regression, rows).matrix(), outcome, rows.weights
            )

    def __call__(
        self, points: Array, power: float, kind: Any = np.float64, with_gradient: bool = True
    ) -> tuple[Array, Array]:
        """With the likelihood to this power. −∞ and zero where it is not finite.

        Each row's part is computed in this kind of float, and they are summed in doubles. Without
        `with_gradient`, the gradient is the prior's alone.
        """
        gradients = np.empty(points.shape)
        most = _DEVICE_POINTS_AT_ONCE if self._device else _POINTS_AT_ONCE
        step = 1 if self._blocks else max(most, _BLOCK_VALUES // len(self.rows.y))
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
        """Adds to the gradients. Group effects enter as an offset, for one point at a time."""
        if not self._blocks:
            return self._given_offset(self.rows.offset, points, gradients, power, kind)
        assert gradients is not None
        (point,), (gradient,) = points, gradients
        blocks, effects = self.effects_at(point)
        if self.products and (sigma := np.exp(point[self._theta.stop])) > LEAST_NOISE:
            value, in_theta, in_effects, in_noise = self.products(point[self._theta], effects, sigma)
            gradient[self._theta] += power * in_theta
            gradient[self._theta.stop] += power * in_noise
            values = np.array([power * value])
        else:
            offset = self.offset(effects, kind)
            # Each row's offset is needed only once, so its derivative takes its place.
            values = self._given_offset(offset, points, gradients, power, kind, in_offset=offset)
            in_effects = self.effect_columns(kind).pull_back(offset)
        for own in blocks:
            own.pull_back(power * in_effects[own.block.z], gradient, gradient[self._sds])
        return values

    def effects_at(self, point: Array) -> tuple[list[BlockEffects], Array]:
        sds, effects = np.exp(point[self._sds]), np.zeros(len(point))
        blocks = [BlockEffects(block, point, sds) for block in self._blocks]
        for own in blocks:
            effects[own.block.z] = own.values.ravel()
        return blocks, effects

    def offset(self, effects: Array, kind: Any) -> Array:
        offset = self.effect_columns(kind)(effects)
        if self.rows.offset is not None:
            offset += self.rows.offset
        return offset

    def effect_columns(self, kind: Any) -> EffectColumns:
        if kind not in self._columns:
            self._columns[kind] = EffectColumns(self.regression, self.rows, kind)
        return self._columns[kind]

    def _given_offset(
        self,
        offset: Array | None,
        points: Array,
        gradients: Array | None,
        power: float,
        kind: Any,
        in_offset: Array | None = None,
    ) -> Array:
        """The likelihood of a regression without groups. `in_offset` is filled with each row's derivative."""
        theta = points[:, self._theta].astype(kind)
        extras = [extra.astype(kind) for extra in self.extras_at(points)]
        totals: list[Any] = [np.float64(0)] * (2 + len(extras))
        for rows, x, transposed, seen in self.spans_for(len(points), kind):
            eta = theta @ transposed
            if offset is not None:
                eta += offset[rows]
            kernel = self._family.kernel(seen, eta, *extras)
            if gradients is None:
                totals[0] = totals[0] + seen.total(next(kernel))
                continue
            values, in_eta, *in_extras = kernel
            in_eta = in_eta if seen.weights is None else in_eta * seen.weights
            parts = seen.total(values), in_eta @ x, *map(seen.total, in_extras)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
            if in_offset is not None:
                in_offset[rows] = in_eta[0]
        values, in_theta, *in_extras = (power * np.asarray(total) for total in totals)
        if gradients is None:
            return values
        gradients[:, self._theta] += in_theta
        for (extra, span), in_extra in zip(self._extras, in_extras, strict=True):
            gradients[:, span] += extra.pull_back(points[:, span], in_extra.reshape(len(points), -1))
        return values

    def spans_for(self, points: int, kind: Any) -> list[_Span]:
        """A single point takes longer runs of rows."""
        size = _BLOCK_VALUES // (1 if points == 1 else _POINTS_AT_ONCE)
        size = _DEVICE_BLOCK_VALUES // _DEVICE_POINTS_AT_ONCE if self._device else size
        if (size, kind) not in self._spans:
            ends = np.linspace(0, len(self.rows.y), 1 + math.ceil(len(self.rows.y) / size)).astype(int)
            self._spans[size, kind] = [self._span(rows, kind) for rows in map(slice, ends, ends[1:])]
        return self._spans[size, kind]

    def _span(self, rows: slice, kind: Any) -> _Span:
        own = self.rows.take(rows)
        own = replace(own, x=own.x.astype(kind, copy=False), y=own.y.astype(kind, copy=False))
        if not self._device:
            scaling = self.regression.scaling
            x: Any = SparseColumns.of(own.x, (-scaling.centre / scaling.scale).astype(kind)) or own.x
            return _Span(rows, x, x.T, own.observed)
        from consensus_bary.models.regression.on_device import OnDevice

        x = OnDevice.of(own.x, self._device)
        return _Span(rows, x, OnDevice(x.tensor.T), own.observed)
