"""A regression's linear predictors: the mean's, or one for each class, and any of the family's extras'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array


@dataclass(frozen=True)
class Predictor:
    """The means come first. Only they take the offset and the group effects."""

    columns: slice  # of the design
    coefficients: slice  # of a point
    origin: float = 0.0  # its value where every column is zero


class Columns:
    """Some rows of the design, as each predictor reads them."""

    def __init__(
        self,
        predictors: Sequence[Predictor],
        x: Array,
        prepare: Callable[[Array, slice], tuple[Any, Any]] = lambda own, _: (own, own.T),
    ) -> None:
        """`prepare` gives one formula's columns and their transpose, in whatever form multiplies fastest."""
        spans = {one.columns.start: one.columns for one in predictors}
        prepared = {first: prepare(x[:, span], span) for first, span in spans.items()}
        self.predictors = predictors
        self.matrices, self._transposed = zip(
            *(prepared[one.columns.start] for one in predictors), strict=True
        )

    def __call__(self, points: Array, offsets: Sequence[Array | None] = ()) -> list[Array]:
        """Each predictor, as (points, rows). The first few have `offsets`."""
        etas = []
        for one, transposed in zip(self.predictors, self._transposed, strict=True):
            eta = points[:, one.coefficients] @ transposed
            etas.append(eta + one.origin if one.origin else eta)
        for eta, offset in zip(etas, offsets, strict=False):
            if offset is not None:
                eta += offset
        return etas

    def pull_back(self, grad_etas: Sequence[Array]) -> Array:
        """From a gradient in each predictor to one in the coefficients."""
        parts = [grad_eta @ x for grad_eta, x in zip(grad_etas, self.matrices, strict=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
