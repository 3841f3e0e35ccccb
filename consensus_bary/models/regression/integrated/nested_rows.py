"""Rows in the order of their nested groups, so that a sum over a group is a sum over neighbours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.rows import Rows


class Membership:
    """Which group each member is in, along an array's last axis. A group's members are neighbours."""

    def __init__(self, codes: Indices) -> None:
        is_first = np.r_[True, codes[1:] != codes[:-1]]
        self.firsts, self._groups = np.flatnonzero(is_first), is_first.cumsum() - 1
        self._is_trivial = bool(is_first.all())

    def __len__(self) -> int:
        return len(self.firsts)

    def sum(self, of_members: Array) -> Array:
        return of_members if self._is_trivial else np.add.reduceat(of_members, self.firsts, axis=-1)

    def spread(self, of_groups: np.ndarray) -> np.ndarray:
        return of_groups if self._is_trivial else of_groups.take(self._groups, axis=-1, mode="clip")


class NestedFactor(NamedTuple):
    """A grouping factor's place in the nesting. Terms are counted over all factors, innermost first."""

    number: int  # among the regression's factors
    terms: slice

    @property
    def size(self) -> int:
        return self.terms.stop - self.terms.start


@dataclass(frozen=True, eq=False)
class NestedRows:
    """Some whole outermost groups. Each list has an entry for each factor, innermost first."""

    rows: Rows
    terms: Array  # (terms, rows)
    factors: Sequence[NestedFactor]
    members: list[Membership]  # of the rows in the innermost groups, and then of groups in the next factor's
    levels: list[Indices]  # each group's number in the whole table


def nest_rows(
    rows: Rows, factors: Sequence[NestedFactor], term_order: Indices, size: int
) -> Iterator[NestedRows]:
    """In parts of about `size` rows, so that a part's arrays stay in the processor's cache."""
    order = np.lexsort([rows.codes[:, factor.number] for factor in factors])
    firsts = Membership(rows.codes[order, factors[-1].number]).firsts
    cuts = firsts[np.unique(firsts * round(len(order) / size) // len(order), return_index=True)[1]]
    for start, stop in pairwise([*cuts, len(order)]):
        part, members, levels = rows.take(order[start:stop]), [], []
        codes = part.codes
        for factor in factors:
            members.append(Membership(codes[:, factor.number]))
            codes = codes[members[-1].firsts]
            levels.append(codes[:, factor.number])
        yield NestedRows(part, np.ascontiguousarray(part.terms.T[term_order]), factors, members, levels)
