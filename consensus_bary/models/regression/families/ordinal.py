"""Ordered levels, by the cumulative logit: P(y ≤ k) = logistic(cutpoint k − eta)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Law
from consensus_bary.models.regression.families.extras import Extra
from consensus_bary.models.regression.families.family import Stan, softplus
from consensus_bary.models.regression.families.levels import OfLevels
from consensus_bary.models.regression.families.observed import Observed


class Gaps(Extra):
    """Between cutpoints. The sampler holds the first cutpoint at zero, and has an intercept in its place."""

    stan_type, stan_prior = "vector<lower=0>[L - 2]", "normal(0, 5 * noise_prior_scale)"

    def log_prior(self, u: Array, scale: float) -> tuple[Array, Array]:
        squares = (np.exp(u) / (5 * scale)) ** 2
        return u - squares / 2, 1 - squares

    def law(self, scale: float) -> Law:
        return Law("normal", (0.0, 5 * scale))

    def constrain(self, u: Array) -> Array:
        return np.insert(np.exp(u).cumsum(-1), 0, 0.0, axis=-1)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return gradient[..., :0:-1].cumsum(-1)[..., ::-1] * np.exp(u)


class Ordinal(OfLevels):
    name, is_ordered = "ordinal", True
    is_log_concave = is_unimodal = True  # in the cutpoints too (Pratt, 1981)
    stan = Stan(
        "Cumulative logit regression. The first cutpoint is zero, and theta[1] stands for it.",
        "int<lower=2> L;\narray[N] int<lower=1, upper=L> y;",
        "ordered_logistic_lupmf(y[n] | eta[n], cutpoints)",
        prelude="vector[L - 1] cutpoints = append_row(0, cumulative_sum(gaps));",
    )

    def __init__(self, levels: tuple[Label, ...] = ()) -> None:
        self.levels, self.extras = levels, (Gaps("gaps", len(levels) - 2),)

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        ends = np.full((*extras[0].shape[:-1], 1), np.inf)
        edges, level = np.concatenate([-ends, extras[0], ends], -1), seen.y.astype(np.intp) - 1
        gaps = np.diff(edges)
        not_above, in_upper = softplus(eta - edges[..., 1:].take(level, -1))
        not_below, in_lower = softplus(edges.take(level, -1) - eta)
        yield np.log(-np.expm1(-gaps)).take(level, -1) - not_above - not_below
        yield in_lower - in_upper
        in_gap = (1 / np.expm1(gaps)).take(level, -1)
        is_at = level == np.arange(gaps.shape[-1])[:, None]
        yield is_at[:-1] * (in_upper + in_gap)[..., None, :] - is_at[1:] * (in_lower + in_gap)[..., None, :]

    def probabilities(self, eta: Array, *others: Array) -> Array:
        return np.diff(expit(others[0][..., None, :] - eta[..., None]), prepend=0, append=1)

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return 1 + (rng.logistic(eta)[..., None] > extras[0][..., None, :]).sum(-1)
