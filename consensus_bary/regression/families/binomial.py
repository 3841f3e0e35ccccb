"""Successes out of a known number of trials."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import (
    COUNTS,
    Family,
    Stan,
    softplus,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, Link


class Binomial(Family):
    name = "binomial"
    link = LOGIT
    outcome = COUNTS
    has_trials = True
    other_links: tuple[Link, ...] = (PROBIT, CLOGLOG, LOG, IDENTITY)
    concave_links: tuple[Link, ...] = other_links  # Pratt, 1981
    is_log_concave = is_unimodal = True
    stan: Stan | None = Stan(
        "Binomial regression with a logit link.",
        "array[N] int<lower=0> y;\narray[N] int<lower=0> trials;",
        "binomial_logit_lupmf(y[n] | trials[n], eta[n])",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        parts = softplus(eta)
        trials = np.asarray(seen.trials)
        yield seen.y * eta - trials * next(parts)
        yield seen.y - trials * next(parts)

    def constant(self, seen: Observed) -> Array | float:
        trials = np.asarray(seen.trials)
        return gammaln(trials + 1) - gammaln(seen.y + 1) - gammaln(trials - seen.y + 1)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.asarray(seen.trials) * expit(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.binomial(np.asarray(seen.trials, np.int64), expit(eta))
