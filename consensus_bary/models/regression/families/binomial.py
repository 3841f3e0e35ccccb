"""Successes out of a known number of trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.family import (
    COUNTS,
    LOGIT,
    Family,
    Stan,
    softplus,
)
from consensus_bary.models.regression.families.observed import Observed


class Binomial(Family):
    name, link, outcome, has_trials = "binomial", LOGIT, COUNTS, True
    is_log_concave = is_unimodal = True
    stan = Stan(
        "Binomial regression with a logit link.",
        "array[N] int<lower=0> y;\narray[N] int<lower=0> trials;",
        "binomial_logit_lupmf(y[n] | trials[n], eta[n])",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        parts, trials = softplus(eta), np.asarray(seen.trials)
        yield seen.y * eta - trials * next(parts)
        yield seen.y - trials * next(parts)

    def constant(self, seen: Observed) -> Array | float:
        trials = np.asarray(seen.trials)
        return gammaln(trials + 1) - gammaln(seen.y + 1) - gammaln(trials - seen.y + 1)

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        return trials * expit(eta)

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return rng.binomial(np.asarray(trials, np.int64), expit(eta))
