"""Ordered levels, by a cumulative link: P(y ≤ k) = F(cutpoint k − eta). By default F is the logistic."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Distribution
from consensus_bary.regression.families.extras import Extra
from consensus_bary.regression.families.family import Stan, softplus
from consensus_bary.regression.families.levels import OfLevels
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import CLOGLOG, PROBIT, Link

_FAR = 500.0  # an edge beyond which no noise reaches. An infinite one would leave its slope undefined.


class Gaps(Extra):
    """Between cutpoints. The sampler holds the first cutpoint at zero, and has an intercept in its place."""

    stan_type = "vector<lower=0>[L - 2]"

    def distribution(self, scale: float) -> Distribution:
        return Distribution("normal", (0.0, 5 * scale))

    def constrain(self, u: Array) -> Array:
        return np.insert(np.exp(u).cumsum(-1), 0, 0.0, axis=-1)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return gradient[..., :0:-1].cumsum(-1)[..., ::-1] * np.exp(u)


class Ordinal(OfLevels):
    name = "ordinal"
    is_ordered = True
    is_log_concave = is_unimodal = True  # in the cutpoints too (Pratt, 1981)
    other_links = (PROBIT, CLOGLOG)
    stan: Stan | None = Stan(
        "Cumulative logit regression. The first cutpoint is zero, and theta[1] stands for it.",
        "int<lower=2> L;\narray[N] int<lower=1, upper=L> y;",
        "ordered_logistic_lupmf(y[n] | eta[n], cutpoints)",
        prelude="vector[L - 1] cutpoints = append_row(0, cumulative_sum(gaps));",
    )

    def __init__(self, levels: tuple[Label, ...] = ()) -> None:
        self.levels = levels
        self.extras = (Gaps("gaps", len(levels) - 2),)

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        edges = _edges(extras[0], np.inf)
        level = seen.y.astype(np.intp) - 1
        gaps = np.diff(edges)
        not_above, grad_upper = softplus(eta - edges[..., 1:].take(level, -1))
        not_below, grad_lower = softplus(edges.take(level, -1) - eta)
        yield np.log(-np.expm1(-gaps)).take(level, -1) - not_above - not_below
        yield grad_lower - grad_upper
        grad_gap = (1 / np.expm1(gaps)).take(level, -1)
        yield self._in_cutpoints(seen, -grad_lower - grad_gap, grad_upper + grad_gap)

    def _in_cutpoints(self, seen: Observed, grad_lower: Array, grad_upper: Array) -> Array:
        """Return (..., cutpoints, rows), from the derivatives in the two edges of each row's level."""
        is_at = seen.indicators(len(self.levels))
        return is_at[:-1] * grad_upper[..., None, :] + is_at[1:] * grad_lower[..., None, :]

    def probabilities(self, eta: Array, *others: Array) -> Array:
        return np.diff(expit(others[0][..., None, :] - eta[..., None]), prepend=0, append=1)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return 1 + (rng.logistic(eta)[..., None] > extras[0][..., None, :]).sum(-1)


class LinkedOrdinal(Ordinal):
    """F is the distribution function of the link's noise. Both such noises are log-concave."""

    stan = None
    cost = 4

    def __init__(self, link: Link, levels: tuple[Label, ...] = ()) -> None:
        super().__init__(levels)
        assert link.tails
        self.link = link
        self.title = f"{self.name}({link.name})"
        self._noise = link.tails

    def with_levels(self, levels: tuple[Label, ...]) -> "LinkedOrdinal":
        return LinkedOrdinal(self.link, levels)

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        edges = _edges(extras[0], _FAR)
        level = seen.y.astype(np.intp)
        value, grad_lower, grad_upper = self._noise.between(
            edges.take(level - 1, -1) - eta, edges.take(level, -1) - eta
        )
        yield value
        yield -grad_lower - grad_upper
        yield self._in_cutpoints(seen, grad_lower, grad_upper)

    def probabilities(self, eta: Array, *others: Array) -> Array:
        return np.diff(self._below(eta, others[0]), prepend=0, append=1)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return 1 + (rng.random(eta.shape)[..., None] > self._below(eta, extras[0])).sum(-1)

    def _below(self, eta: Array, cutpoints: Array) -> Array:
        return np.exp(self._noise.below(cutpoints[..., None, :] - eta[..., None])[0])


def _edges(cutpoints: Array, reach: float) -> Array:
    """Return the cutpoints with one more at each end, so far beyond them."""
    return np.concatenate([cutpoints[..., :1] - reach, cutpoints, cutpoints[..., -1:] + reach], -1)
