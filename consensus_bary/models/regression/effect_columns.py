"""The sparse columns by which group effects enter the rows' predictors."""

from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows

_LONG_RUN = 16  # rows


def order_for_runs(regression: Regression, rows: Rows) -> Indices:
    """By the factor with fewest levels first, so that rows which share such effects are neighbours."""
    factors = np.argsort([-len(factor.levels) for factor in regression.factors], kind="stable")
    return np.lexsort(rows.codes.T[factors])


class EffectColumns:
    """A term that is constant along long runs of rows is computed once for each run."""

    def __init__(self, regression: Regression, rows: Rows, kind: Any = np.float64, mean: int = 0) -> None:
        """Of the terms that add to one of the family's means."""
        places = np.empty(rows.terms.shape, np.int32)
        for block in regression.blocks:
            starts = np.arange(block.z.start, block.z.stop, len(regression.factors[block.factor].levels))
            places[:, block.terms] = starts + rows.codes[:, [block.factor]]
        own = slice(None) if regression.family.means == 1 else regression.term_means == mean
        places, terms = places[:, own], rows.terms[:, own]
        self._places, self._terms, self._dim, self._kind = places, terms, regression.dim, kind
        changes = (np.diff(places, axis=0) != 0) | (np.diff(terms, axis=0) != 0)
        is_steady = changes.sum(0) * _LONG_RUN < len(places) / len(places.T)
        self._firsts = np.flatnonzero(np.r_[True, changes[:, is_steady].any(1)])
        self._lengths = np.diff(self._firsts, append=len(places))
        self._of_runs, self._of_rows = (
            self._part(self._firsts, is_steady),
            self._part(slice(None), ~is_steady),
        )
        self._to_runs, self._to_rows = self._of_runs.T.tocsr(), self._of_rows.T.tocsr()

    def matrix(self) -> Any:
        """(rows, coordinates), with one entry in a row for each group term."""
        return self._part(slice(None), slice(None))

    def __call__(self, effects: Array) -> Array:
        """`effects` has an entry for every coordinate of a point."""
        effects = effects.astype(self._kind, copy=False)
        offsets = np.repeat(self._of_runs @ effects, self._lengths)
        if self._of_rows.nnz:
            offsets += self._of_rows @ effects
        return offsets

    def pull_back(self, in_offsets: Array) -> Array:
        in_effects = self._to_runs @ np.add.reduceat(in_offsets, self._firsts) + self._to_rows @ in_offsets
        return in_effects.astype(float, copy=False)

    def _part(self, rows: Any, terms: Any) -> Any:
        places, values = self._places[rows][:, terms], self._terms[rows][:, terms].astype(self._kind)
        ends = np.arange(len(places) + 1, dtype=np.int32) * places.shape[1]
        return sparse.csr_array((values.ravel(), places.ravel(), ends), shape=(len(places), self._dim))
