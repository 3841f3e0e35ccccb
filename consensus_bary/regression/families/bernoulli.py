"""Yes or no."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import (
    Family,
    Outcome,
    Stan,
    softplus,
    with_and_without_offset,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, Link

_YES_OR_NO = Outcome(
    '0 and 1, yes and no, or true and false; for other labels write I(column == "label")',
    partial(np.isin, test_elements=(0, 1)),
    dict.fromkeys(("yes", "y", "true", "t", "1"), 1.0) | dict.fromkeys(("no", "n", "false", "f", "0"), 0.0),
    is_discrete=True,
)


class Bernoulli(Family):
    name = "bernoulli"
    link = LOGIT
    outcome = _YES_OR_NO
    other_links: tuple[Link, ...] = (PROBIT, CLOGLOG, LOG, IDENTITY)
    concave_links: tuple[Link, ...] = other_links  # Pratt, 1981
    is_log_concave = is_unimodal = True
    stan = Stan(
        "Logistic regression.",
        "array[N] int<lower=0, upper=1> y;",
        "bernoulli_logit_lupmf(y[n] | eta[n])",
        shortcut=with_and_without_offset("bernoulli_logit_glm_lupmf(y | x, {}, theta)", "row_offset", "0"),
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        parts = softplus(eta)
        yield seen.y * eta - next(parts)
        yield seen.y - next(parts)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return expit(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.binomial(1, expit(eta))
