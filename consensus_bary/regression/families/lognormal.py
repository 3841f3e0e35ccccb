"""Positive numbers whose logarithm has normal noise."""

from collections.abc import Iterator

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Noise
from consensus_bary.regression.families.family import (
    POSITIVE,
    Family,
    Stan,
)
from consensus_bary.regression.families.gaussian import Gaussian
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import LOG
from consensus_bary.regression.tails import NormalTails

_OF_LOGARITHM = Gaussian()


class Lognormal(Family):
    name = "lognormal"
    link = LOG
    outcome = POSITIVE
    extras = (Noise("sigma"),)
    is_log_concave = is_normal = True
    tails = NormalTails(takes_log=True, power=-1)
    stan = Stan("Lognormal regression.", "vector<lower=0>[N] y;", "lognormal_lupdf(y[n] | eta[n], sigma)")

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        return _OF_LOGARITHM.kernel(Observed(seen.log_y), eta, *extras)

    def normal_outcome(self, seen: Observed) -> Array:
        return seen.log_y

    def constant(self, seen: Observed) -> Array | float:
        return _OF_LOGARITHM.constant(seen) - seen.log_y

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.exp(eta + extras[0] ** 2 / 2)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.lognormal(eta, extras[0])
