"""Counts of another family, of which a share is replaced by zeros (Lambert, 1992)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Share
from consensus_bary.regression.families.family import Family, of_rows, softplus
from consensus_bary.regression.families.observed import Observed


class ZeroInflated(Family):
    """The counts' `constant` must be 0 at zero."""

    def __init__(self, counts: Family) -> None:
        self._counts = counts
        self.link = counts.link
        self.outcome = counts.outcome
        self.name = f"zero-inflated-{counts.name}"
        self.extras = (*counts.extras, Share("zi"))
        assert counts.stan
        row = counts.stan.normalised_row
        self.stan = replace(
            counts.stan.with_row(f"(y[n] == 0 ? log_mix(zi, 0, {row}) : log1m(zi) + {row})"),
            title=f"{counts.stan.title} A share zi of the counts is replaced by zeros.",
        )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        *own, log_odds = extras
        zeros = np.flatnonzero(seen.y == 0)
        parts = self._counts.kernel(seen, eta, *own)
        of_share = softplus(log_odds)
        value = next(parts)
        kept = np.ones(value.shape)  # the chance that a row's count was not replaced
        rise, replaced = softplus(of_rows(log_odds, zeros) - value[..., zeros])
        value[..., zeros] += rise
        kept[..., zeros] -= replaced
        yield value - next(of_share)
        yield from (kept * derivative for derivative in parts)
        yield 1 - kept - next(of_share)

    def constant(self, seen: Observed) -> Array | float:
        return self._counts.constant(seen)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return expit(-extras[-1]) * self._counts.mean(seen, eta, *extras[:-1])

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return self._counts.random(rng, seen, eta, *extras[:-1]) * (
            rng.random(eta.shape) >= expit(extras[-1])
        )
