"""A share of zeros, and otherwise another family's outcome, given that it is above zero (Mullahy, 1986)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Share
from consensus_bary.regression.families.family import NOT_NEGATIVE, Family, softplus
from consensus_bary.regression.families.observed import Observed


class ShareOfZeros(Share):
    parts_modes = False  # its part of the likelihood is a logistic regression, apart from the rest


class Hurdle(Family):
    """A count's `constant` must be 0 at zero."""

    def __init__(self, base: Family) -> None:
        self._base = base
        self._is_count = base.outcome.is_discrete
        self.link = base.link
        self.name = f"hurdle-{base.name}"
        self.extras = (*base.extras, ShareOfZeros("zi"))
        self.outcome = base.outcome if self._is_count else NOT_NEGATIVE
        self.cost = 2 + 2 * len(base.extras)
        # Without its zeros a Poisson distribution is still an exponential family. A negative binomial one is
        # not.
        self.is_log_concave = base.is_log_concave and not (self._is_count and base.extras)
        self.is_unimodal = base.is_unimodal and self.is_log_concave
        assert base.stan
        row = base.stan.normalised_row
        row += f" - log1m_exp({row.replace('y[n]', '0')})" * self._is_count
        self.stan = replace(
            base.stan.with_row(f"(y[n] == 0 ? log(zi) : log1m(zi) + {row})"),
            title=f"{base.stan.title} It is cut off above zero, and a share zi of the outcomes is zero.",
        )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        *own, log_odds = extras
        is_zero, is_above, above_zero = seen.apart_from_zeros
        parts = self._base.kernel(above_zero, eta, *own)
        of_share = softplus(log_odds)
        parts = _cut_off(parts, self._at_zero(eta, *own)) if self._is_count else parts
        yield is_above * next(parts) + (is_zero * log_odds - next(of_share))
        yield from (is_above * derivative for derivative in parts)
        yield is_zero - next(of_share)

    def constant(self, seen: Observed) -> Array | float:
        _, is_above, above_zero = seen.apart_from_zeros
        return is_above * self._base.constant(above_zero)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        *own, log_odds = extras
        reached = -np.expm1(next(self._at_zero(eta, *own))) if self._is_count else 1
        return expit(-log_odds) * self._base.mean(seen, eta, *own) / reached

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        *own, log_odds = extras
        return self._base.random_above_zero(rng, seen, eta, *own) * (rng.random(eta.shape) >= expit(log_odds))

    def _at_zero(self, eta: Array, *extras: Array) -> Iterator[Array]:
        return self._base.kernel(Observed(np.zeros(1, np.float32)), eta, *extras)


def _cut_off(parts: Iterator[Array], at_zero: Iterator[Array]) -> Iterator[Array]:
    """A kernel, given that the count is not zero."""
    log_chance = next(at_zero)
    rest = -np.expm1(log_chance)
    yield next(parts) - np.log(rest)
    odds = np.exp(log_chance) / rest
    yield from (own + odds * of_zero for own, of_zero in zip(parts, at_zero, strict=True))
