"""The likelihood of some nested groups, as a function of their effects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.covariance import times_each
from consensus_bary.latent.nested import Membership
from consensus_bary.regression.families.family import Family
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.integrated.integral import Parameters
from consensus_bary.regression.integrated.nested_rows import NestedRows
from consensus_bary.regression.predictors import Columns, Predictor

_SAFE_IN_SINGLE = 60.0  # an exponent


@dataclass(frozen=True, eq=False)
class Given:
    """All that the likelihood depends on besides z, at some points."""

    fixed: list[Array]  # each linear predictor without the effects, as (points, rows)
    extras: list[Array]
    root: Array
    rates: Array | None = None  # of the rows that were pooled into those. A selection of points drops them.

    def __len__(self) -> int:
        return len(self.root)

    def __getitem__(self, points: slice | Indices) -> "Given":
        fixed, extras = ([own[points] for own in parts] for parts in (self.fixed, self.extras))
        return Given(fixed, extras, self.root[points])


class Integrand:
    def __init__(self, family: Family, nested: NestedRows, predictors: Sequence[Predictor]) -> None:
        self.family = family
        self.factors = nested.factors
        self.members = nested.members
        self.terms = nested.terms
        self.seen = nested.rows.observed
        self._offset = nested.rows.offset
        self.term_predictors = nested.term_predictors
        self.is_log_concave = family.is_concave_in(self.term_predictors)
        self._x = nested.rows.x
        self._predictors = predictors

    @property
    def table_rows(self) -> int:
        return len(self._x)

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._predictors, self._x, lambda own, _: (own, np.ascontiguousarray(own.T)))

    def given(self, at: Parameters) -> Given:
        return Given(self._columns(at.coefficients, [self._offset] * self.family.means), at.extras, at.root)

    def roughly_given(self, at: Parameters) -> Given:
        """Precise enough for each group by itself, though not for the sum over them all."""
        return self.given(at)

    def constant(self, at: Parameters, given: Given) -> Array | float:
        """The part of the log likelihood that `kernel` leaves out, and that no effect changes."""
        return 0.0

    def pull_back(self, given: Given, grad_fixed: Array) -> Array:
        """From a gradient in the fixed predictors, (points, predictors, rows)."""
        return self._columns.pull_back(list(grad_fixed.swapaxes(0, 1)))

    def means(self, given: Given, affine: Array) -> list[Array]:
        """Return the linear predictors, up to the last that has effects.

        `affine` is the innermost z, as (points, terms, columns, groups). Its last column is the constant one.
        """
        effects = times_each(given.root, affine)
        spread = self.members[0].spread
        totals = dict[int, Array]()
        for k, (mean, term) in enumerate(zip(self.term_predictors, self._slopes, strict=True)):
            own = spread(effects[:, k]) if term is None else spread(effects[:, k]) * term
            totals[mean] = totals[mean] + own if mean in totals else own
        means = [totals[k] if k in totals else np.zeros(own.shape) for k in range(max(totals) + 1)]
        for total, fixed in zip(means, given.fixed, strict=False):
            total[:, -1] += fixed
        return means

    def kernel(self, given: Given, means: Sequence[Array]) -> Iterator[Array]:
        """The family's, for means of (points, nodes, rows), with each row counted as often as its weight."""
        kind = means[0].dtype
        others = (*given.fixed[len(means) :], *given.extras)
        seen = self.seen if kind == np.float64 else self._seen_in_single
        parts = self.family.kernel(seen, *means, *(other[:, None].astype(kind) for other in others))
        return parts if seen.weights is None else (part * seen.weights for part in parts)

    def by_term(self, of_means: Sequence[Array]) -> Array:
        """Each innermost group's sum of each term times its mean's values, on a new axis after the points."""
        total = self.members[0].sum
        of_terms = (of_means[mean] for mean in self.term_predictors)
        pairs = zip(of_terms, self._slopes, strict=True)
        return np.stack([total(own if term is None else own * term) for own, term in pairs], 1)

    @cached_property
    def _seen_in_single(self) -> Observed:
        return self.seen.rounded(np.float32)

    @cached_property
    def _slopes(self) -> list[Array | None]:
        return [None if (term == 1).all() else term for term in self.terms]


class PooledIntegrand(Integrand):
    """A sum of Poisson counts is a Poisson count. So where a group's rows have the same terms, they act on
    its effects as one row, and need to be visited only once for each point, and not for each node.
    """

    def __init__(self, family: Family, nested: NestedRows, predictors: Sequence[Predictor]) -> None:
        super().__init__(family, nested, predictors)
        rows = nested.rows
        self._by_group = nested.members[0]
        counts = rows.y if rows.weights is None else rows.y * rows.weights
        if rows.weights is not None:
            self._offset = np.log(rows.weights) + (0 if rows.offset is None else rows.offset)
        self._with_counts, self.seen = counts @ rows.x, Observed(self._by_group.sum(counts))
        self.terms = nested.terms[:, self._by_group.firsts]
        self.members = [Membership(nested.levels[0]), *nested.members[1:]]

    def given(self, at: Parameters) -> Given:
        each = super().given(at)
        rates = np.exp(each.fixed[0], out=each.fixed[0])
        return replace(each, fixed=[np.log(self._by_group.sum(rates))], rates=rates)

    def roughly_given(self, at: Parameters) -> Given:
        rates = at.coefficients.astype(np.float32) @ self._transposed_in_single
        if self._offset is not None:
            rates += self._offset
        fixed = np.log(self._by_group.sum(np.exp(rates, out=rates))).astype(float)
        return Given([fixed], at.extras, at.root) if np.abs(fixed).max() < _SAFE_IN_SINGLE else self.given(at)

    @cached_property
    def _transposed_in_single(self) -> np.ndarray:
        return np.ascontiguousarray(self._x.T, np.float32)

    def constant(self, at: Parameters, given: Given) -> Array | float:
        return at.coefficients @ self._with_counts - given.fixed[0] @ self.seen.y

    def pull_back(self, given: Given, grad_fixed: Array) -> Array:
        grad_rates = self._by_group.spread((grad_fixed[:, 0] - self.seen.y) * np.exp(-given.fixed[0]))
        grad_rates *= given.rates
        return self._with_counts + grad_rates @ self._x


def integrand_of(family: Family, nested: NestedRows, predictors: Sequence[Predictor]) -> Integrand:
    by_group = nested.members[0]
    are_alike = (by_group.spread(nested.terms[:, by_group.firsts]) == nested.terms).all()
    return (PooledIntegrand if family.pools_rows and are_alike else Integrand)(family, nested, predictors)
