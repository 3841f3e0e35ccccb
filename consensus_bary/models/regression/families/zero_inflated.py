"""Counts of another family, of which a constant share is replaced by zeros."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Law
from consensus_bary.models.regression.families.extras import Extra
from consensus_bary.models.regression.families.family import (
    Family,
    softplus,
)
from consensus_bary.models.regression.families.observed import Observed


class Share(Extra):
    upper, stan_type, stan_prior = 1.0, "real<lower=0, upper=1>", "beta(1, 1)"

    def log_prior(self, u: Array, scale: float) -> tuple[Array, Array]:
        return u - 2 * np.logaddexp(0, u), -np.tanh(u / 2)

    def law(self, scale: float) -> Law:
        return Law("beta", (1.0, 1.0))

    def constrain(self, u: Array) -> Array:
        return expit(u)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return gradient * expit(u) * expit(-u)


class ZeroInflated(Family):
    """The counts' `constant` must be 0 at zero."""

    def __init__(self, counts: Family) -> None:
        self._counts, self.link, self.outcome = counts, counts.link, counts.outcome
        self.name, self.extras = f"zero-inflated-{counts.name}", (*counts.extras, Share("zi"))
        row = counts.stan.row.replace("_lupmf", "_lpmf")
        self.stan = replace(
            counts.stan,
            title=f"{counts.stan.title} A share zi of the counts is replaced by zeros.",
            row=f"(y[n] == 0 ? log_mix(zi, 0, {row}) : log1m(zi) + {row})",
            is_vectorised=False,
            shortcut="",
            shortcut_data="",
        )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (*own, zi), zeros = extras, np.flatnonzero(seen.y == 0)
        parts = self._counts.kernel(seen, eta, *own)
        value = next(parts) + np.log1p(-zi)
        kept = np.ones(value.shape)  # the chance that a row's count was not replaced
        rise, replaced = softplus(np.log(zi) - value[..., zeros])
        value[..., zeros] += rise
        kept[..., zeros] -= replaced
        yield value
        yield from (kept * derivative for derivative in parts)
        yield (1 - zi - kept) / (zi * (1 - zi))

    def constant(self, seen: Observed) -> Array | float:
        return self._counts.constant(seen)

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        return (1 - extras[-1]) * self._counts.mean(eta, *extras[:-1])

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return self._counts.random(rng, eta, *extras[:-1]) * (rng.random(eta.shape) >= extras[-1])
