"""Numbers with normal noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.extras import Noise
from consensus_bary.models.regression.families.family import (
    IDENTITY,
    NUMBERS,
    Family,
    Stan,
)
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.families.tails import Tails, log_difference

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


class NormalTails(Tails):
    """All from the lower tail, as Stan's upper one ends at eight standard deviations."""

    stan_below, stan_above = "std_normal_lcdf({0} |)", "std_normal_lcdf(-{0} |)"
    stan_between = "log_diff_exp(std_normal_lcdf(fmin({1}, -{0}) |), std_normal_lcdf(fmin({0}, -{1}) |))"

    def below(self, z: Array) -> tuple[Array, Array]:
        value = log_ndtr(z)
        return value, np.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI - value)

    def above(self, z: Array) -> tuple[Array, Array]:
        value, slope = self.below(-z)
        return value, -slope

    def between(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        ends = self.below(np.minimum(high, -low)), self.below(np.minimum(low, -high))
        value, in_inner, in_outer = log_difference(*ends)
        flipped = (low + high > 0) * (in_inner + in_outer)
        return value, in_outer - flipped, in_inner - flipped


class Gaussian(Family):
    name, link, outcome, extras, standardises = "gaussian", IDENTITY, NUMBERS, (Noise("sigma"),), True
    is_log_concave = is_normal = True
    tails = NormalTails(takes_log=False, power=-1)
    stan = Stan(
        "Linear regression, on a standardised outcome from which any offset has been subtracted.",
        "vector[N] y;",
        "normal_lupdf(y[n] | eta[n], sigma)",
        shortcut="target += likelihood_power * normal_id_glm_lupdf(y | x, 0, theta, sigma);",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (sigma,), residual = extras, seen.y - eta
        in_eta = residual * (1 / sigma) ** 2
        squares = residual * in_eta
        yield -0.5 * squares - np.log(sigma)
        yield in_eta
        yield (squares - 1) * (1 / sigma)

    def constant(self, seen: Observed) -> Array | float:
        return -_LOG_ROOT_TWO_PI

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        return eta

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return rng.normal(eta, extras[0])
