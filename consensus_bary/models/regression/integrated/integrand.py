"""The likelihood of some nested groups, as a function of their effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.integrated.integral import Parameters
from consensus_bary.models.regression.integrated.mixing import mixed
from consensus_bary.models.regression.integrated.nested_rows import Membership, NestedRows

_SAFE_IN_SINGLE = 60.0  # an exponent


@dataclass(frozen=True, eq=False)
class Given:
    """All that the likelihood depends on besides z, at some points."""

    fixed: Array  # each row's linear predictor without the effects
    extras: list[Array]
    mixing: Array
    rates: Array | None = None  # of the rows that were pooled into those. A selection of points drops them.

    def __len__(self) -> int:
        return len(self.fixed)

    def __getitem__(self, points: slice | Indices) -> "Given":
        return Given(self.fixed[points], [extra[points] for extra in self.extras], self.mixing[points])


class Integrand:
    def __init__(self, family: Family, nested: NestedRows) -> None:
        self.family, self.factors, self.members = family, nested.factors, nested.members
        self.terms, self.seen, self._offset = nested.terms, nested.rows.observed, nested.rows.offset
        self._x, self._transposed = nested.rows.x, np.ascontiguousarray(nested.rows.x.T)

    @property
    def table_rows(self) -> int:
        return len(self._x)

    def given(self, at: Parameters) -> Given:
        fixed = at.coefficients @ self._transposed
        return Given(fixed if self._offset is None else fixed + self._offset, at.extras, at.mixing)

    def roughly_given(self, at: Parameters) -> Given:
        """Precise enough for each group by itself, though not for the sum over them all."""
        return self.given(at)

    def constant(self, at: Parameters, given: Given) -> Array | float:
        """The part of the log likelihood that `kernel` leaves out, and that no effect changes."""
        return 0.0

    def in_coefficients(self, given: Given, in_fixed: Array) -> Array:
        return in_fixed @ self._x

    def predictor(self, given: Given, affine: Array) -> Array:
        """From the innermost z, as (points, terms, columns, groups). The last column is the constant one."""
        effects, spread = mixed(given.mixing, affine), self.members[0].spread
        first, *others = (
            spread(effects[:, k]) if term is None else spread(effects[:, k]) * term
            for k, term in enumerate(self._slopes)
        )
        total = sum(others, first)
        total[:, -1] += given.fixed
        return total

    def kernel(self, given: Given, eta: Array) -> Iterator[Array]:
        """The family's, for `eta` of (points, nodes, rows), with each row counted as often as its weight."""
        seen = self.seen if eta.dtype == np.float64 else self._seen_in_single
        parts = self.family.kernel(seen, eta, *(extra[:, None].astype(eta.dtype) for extra in given.extras))
        return parts if seen.weights is None else (part * seen.weights for part in parts)

    def by_term(self, of_rows: Array) -> Array:
        """Each innermost group's sum of the values times each term, on a new axis after the points."""
        total = self.members[0].sum
        return np.stack([total(of_rows if term is None else of_rows * term) for term in self._slopes], 1)

    @cached_property
    def _seen_in_single(self) -> Observed:
        others = self.seen.trials, self.seen.weights
        rounded = (part if part is None else part.astype(np.float32) for part in others)
        return Observed(self.seen.y.astype(np.float32), *rounded)

    @cached_property
    def _slopes(self) -> list[Array | None]:
        return [None if (term == 1).all() else term for term in self.terms]


class PooledIntegrand(Integrand):
    """A sum of Poisson counts is a Poisson count. So where a group's rows have the same terms, they act on
    its effects as one row, and need to be visited only once for each point, and not for each node.
    """

    def __init__(self, family: Family, nested: NestedRows) -> None:
        super().__init__(family, nested)
        rows, self._by_group = nested.rows, nested.members[0]
        counts = rows.y if rows.weights is None else rows.y * rows.weights
        if rows.weights is not None:
            self._offset = np.log(rows.weights) + (0 if rows.offset is None else rows.offset)
        self._with_counts, self.seen = counts @ rows.x, Observed(self._by_group.sum(counts))
        self.terms = nested.terms[:, self._by_group.firsts]
        self.members = [Membership(nested.levels[0]), *nested.members[1:]]

    def given(self, at: Parameters) -> Given:
        each = super().given(at)
        rates = np.exp(each.fixed, out=each.fixed)
        return replace(each, fixed=np.log(self._by_group.sum(rates)), rates=rates)

    def roughly_given(self, at: Parameters) -> Given:
        rates = at.coefficients.astype(np.float32) @ self._transposed_in_single
        if self._offset is not None:
            rates += self._offset
        fixed = np.log(self._by_group.sum(np.exp(rates, out=rates))).astype(float)
        return Given(fixed, at.extras, at.mixing) if np.abs(fixed).max() < _SAFE_IN_SINGLE else self.given(at)

    @cached_property
    def _transposed_in_single(self) -> np.ndarray:
        return self._transposed.astype(np.float32)

    def constant(self, at: Parameters, given: Given) -> Array | float:
        return at.coefficients @ self._with_counts - given.fixed @ self.seen.y

    def in_coefficients(self, given: Given, in_fixed: Array) -> Array:
        in_rates = self._by_group.spread((in_fixed - self.seen.y) * np.exp(-given.fixed))
        in_rates *= given.rates
        return self._with_counts + in_rates @ self._x


def integrand_of(family: Family, nested: NestedRows) -> Integrand:
    by_group = nested.members[0]
    are_alike = (by_group.spread(nested.terms[:, by_group.firsts]) == nested.terms).all()
    return (PooledIntegrand if family.pools_rows and are_alike else Integrand)(family, nested)
