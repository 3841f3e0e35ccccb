"""Positive numbers whose standard deviation is in proportion to their mean."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Precision
from consensus_bary.regression.families.family import (
    POSITIVE,
    Family,
    Stan,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import IDENTITY, LOG


class Gamma(Family):
    name = "gamma"
    link = LOG
    outcome = POSITIVE
    extras = (Precision("shape"),)
    other_links = (IDENTITY,)
    is_log_concave = True
    stan = Stan(
        "Gamma regression with a log link: the variance is mu^2 / shape.",
        "vector<lower=0>[N] y;",
        "gamma_lupdf(y[n] | shape, shape * exp(-eta[n]))",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (shape,) = extras
        log_ratio = seen.log_y - eta
        ratio = np.exp(log_ratio)
        yield shape * (log_ratio - ratio) + (shape * np.log(shape) - gammaln(shape))
        yield shape * (ratio - 1)
        yield log_ratio - ratio + (np.log(shape) + 1 - digamma(shape))

    def constant(self, seen: Observed) -> Array | float:
        return -seen.log_y

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.exp(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.gamma(extras[0], np.exp(eta) / extras[0])
