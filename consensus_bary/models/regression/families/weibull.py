"""Times to an event, in accelerated failure time form: P(y > t) = exp(−(t / exp(eta))^shape)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.extras import Precision
from consensus_bary.models.regression.families.family import LOG, POSITIVE, Family, Stan
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.families.tails import Tails, log_difference

_CERTAIN = 10.0  # exp(−exp(z)) is zero from here on


class ExtremeValueTails(Tails):
    stan_below, stan_above = "log1m_exp(-exp({0}))", "-exp({0})"
    stan_between = "log_diff_exp(-exp({0}), -exp({1}))"

    def below(self, z: Array) -> tuple[Array, Array]:
        hazard = np.exp(np.minimum(z, _CERTAIN))
        chance = -np.expm1(-hazard)
        return np.log(chance), hazard * np.exp(-hazard) / chance

    def above(self, z: Array) -> tuple[Array, Array]:
        return (value := -np.exp(z)), value

    def between(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        return log_difference(self.above(low), self.above(np.minimum(high, np.maximum(low, 0) + _CERTAIN)))


class Weibull(Family):
    name, link, outcome, extras = "weibull", LOG, POSITIVE, (Precision("shape"),)
    is_log_concave, tails = True, ExtremeValueTails(takes_log=True, power=1)
    stan = Stan(
        "Weibull regression with a log link on its scale.",
        "vector<lower=0>[N] y;",
        "weibull_lupdf(y[n] | shape, exp(eta[n]))",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (shape,), residual = extras, seen.log_y - eta
        hazard = np.exp(z := shape * residual)
        yield z - hazard + np.log(shape)
        yield shape * (hazard - 1)
        yield 1 / shape + residual * (1 - hazard)

    def constant(self, seen: Observed) -> Array | float:
        return -seen.log_y

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        return np.exp(eta + gammaln(1 + 1 / extras[0]))

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return np.exp(eta + np.log(rng.standard_exponential(eta.shape)) / extras[0])
