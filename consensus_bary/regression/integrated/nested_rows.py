"""Rows in the order of their nested groups, so that a sum over a group is a sum over neighbours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.covariance import TermFactor
from consensus_bary.latent.nested import Membership, NestedFactor
from consensus_bary.regression.components.placed import spans_of
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.rows import Rows


@dataclass(frozen=True, eq=False)
class NestedRows:
    """Some whole outermost groups. Each list has an entry for each factor, innermost first."""

    rows: Rows
    terms: Array  # (terms, rows)
    term_predictors: Indices  # the linear predictor that each term adds to
    factors: Sequence[NestedFactor]
    members: list[Membership]  # of the rows in the innermost groups, and then of groups in the next factor's
    levels: list[Indices]  # each group's number in the whole table


def nest_rows(
    rows: Rows, factors: Sequence[NestedFactor], term_order: Indices, predictors: Indices, size: int
) -> Iterator[NestedRows]:
    """In parts of about `size` rows, so that a part's arrays stay in the processor's cache."""
    order = np.lexsort([rows.codes[:, factor.number] for factor in factors])
    firsts = Membership(rows.codes[order, factors[-1].number]).firsts
    cuts = firsts[np.unique(firsts * round(len(order) / size) // len(order), return_index=True)[1]]
    for start, stop in pairwise([*cuts, len(order)]):
        part = rows.take(order[start:stop])
        members = []
        levels = []
        codes = part.codes
        for factor in factors:
            members.append(Membership(codes[:, factor.number]))
            codes = codes[members[-1].firsts]
            levels.append(codes[:, factor.number])
        yield NestedRows(
            part, np.ascontiguousarray(part.terms.T[term_order]), predictors, factors, members, levels
        )


class NestedCovariance:
    """Λ for all of a row's terms. It is block diagonal, with the innermost factor's terms first."""

    def __init__(self, regression: Regression, nesting: Sequence[int]) -> None:
        placed = [regression.placed[index] for index in nesting]
        spans = spans_of([len(one.component.terms) for one in placed])
        self.factors = list(map(NestedFactor, nesting, spans))
        self.term_order = np.r_[*(one.columns for one in placed)]
        self.term_predictors = np.concatenate([one.component.column_predictors for one in placed])
        self._sds = np.r_[*(one.sds for one in placed)]
        self._angles = np.r_[*(one.shapes for one in placed)]
        pairs = [np.add(one.component.pairs, span.start) for one, span in zip(placed, spans, strict=True)]
        self._pairs = tuple(np.hstack(pairs))

    def at(self, points: Array) -> TermFactor:
        return TermFactor(np.exp(points[:, self._sds]), points[:, self._angles], self._pairs)

    def pull_back(self, points: Array, grad_matrices: Array, gradients: Array) -> None:
        """Add to the points' `gradients`."""
        grad_log_sds, grad_angles = self.at(points).pull_back_matrices(grad_matrices)
        gradients[:, self._sds] += grad_log_sds
        gradients[:, self._angles] += grad_angles
