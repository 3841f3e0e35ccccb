"""Numbers with normal noise."""

from collections.abc import Iterator

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Noise
from consensus_bary.regression.families.family import (
    NUMBERS,
    Family,
    Stan,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import IDENTITY, LOG
from consensus_bary.regression.tails import LOG_ROOT_TWO_PI, NormalTails


class Gaussian(Family):
    name = "gaussian"
    link = IDENTITY
    outcome = NUMBERS
    extras = (Noise("sigma"),)
    standardises = True
    other_links = (LOG,)
    is_log_concave = is_normal = True
    tails = NormalTails(takes_log=False, power=-1)
    stan = Stan(
        "Linear regression, on a standardised outcome from which any offset has been subtracted.",
        "vector[N] y;",
        "normal_lupdf(y[n] | eta[n], sigma)",
        shortcut="target += likelihood_power * normal_id_glm_lupdf(y | x, 0, theta, sigma);",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (sigma,) = extras
        residual = seen.y - eta
        grad_eta = residual * (1 / sigma) ** 2
        squares = residual * grad_eta
        yield -0.5 * squares - np.log(sigma)
        yield grad_eta
        yield (squares - 1) * (1 / sigma)

    def constant(self, seen: Observed) -> Array | float:
        return -LOG_ROOT_TWO_PI

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return eta

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.normal(eta, extras[0])
