"""The outcomes of some rows, and what is worth computing from them only once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array, Indices


@dataclass(frozen=True, eq=False)
class Observed:
    y: Array
    trials: Array | None = None
    weights: Array | None = None  # how many times each row counts

    def total(self, values: Array) -> Array:
        """The weighted sum over rows, which are the last axis."""
        return values.sum(-1, np.float64) if self.weights is None else values @ self.weights

    def once_each(self, function: Callable[[Array], Array]) -> Array:
        """A costly function of y, computed once for each distinct value, and rounded as y is."""
        values, places = self._distinct
        return function(values).astype(np.promote_types(self.y.dtype, np.float32)).take(places, axis=-1)

    @cached_property
    def log_y(self) -> Array:
        return np.log(self.y)

    @cached_property
    def _distinct(self) -> tuple[Array, Indices]:
        return np.unique(self.y, return_inverse=True)
