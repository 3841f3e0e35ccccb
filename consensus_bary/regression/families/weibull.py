"""Times to an event, in accelerated failure time form: P(y > t) = exp(−(t / exp(eta))^shape)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Precision
from consensus_bary.regression.families.family import POSITIVE, Family, Stan
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import LOG
from consensus_bary.regression.tails import ExtremeValueTails


class Weibull(Family):
    name = "weibull"
    link = LOG
    outcome = POSITIVE
    extras = (Precision("shape"),)
    is_log_concave = True
    tails = ExtremeValueTails(takes_log=True, power=1)
    stan = Stan(
        "Weibull regression with a log link on its scale.",
        "vector<lower=0>[N] y;",
        "weibull_lupdf(y[n] | shape, exp(eta[n]))",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (shape,) = extras
        residual = seen.log_y - eta
        hazard = np.exp(z := shape * residual)
        yield z - hazard + np.log(shape)
        yield shape * (hazard - 1)
        yield 1 / shape + residual * (1 - hazard)

    def constant(self, seen: Observed) -> Array | float:
        return -seen.log_y

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.exp(eta + gammaln(1 + 1 / extras[0]))

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return np.exp(eta + np.log(rng.standard_exponential(eta.shape)) / extras[0])
