"""Numbers with normal noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.extras import Noise
from consensus_bary.models.regression.families.family import (
    IDENTITY,
    NUMBERS,
    Family,
    Stan,
)
from consensus_bary.models.regression.families.observed import Observed


class Gaussian(Family):
    name, link, outcome, extras, standardises = "gaussian", IDENTITY, NUMBERS, (Noise("sigma"),), True
    is_log_concave = is_normal = True
    stan = Stan(
        "Linear regression, on a standardised outcome from which any offset has been subtracted.",
        "vector[N] y;",
        "normal_lupdf(y[n] | eta[n], sigma)",
        shortcut="target += likelihood_power * normal_id_glm_lupdf(y | x, 0, theta, sigma);",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (sigma,), residual = extras, seen.y - eta
        in_eta = residual * sigma**-2
        squares = residual * in_eta
        yield -0.5 * squares - np.log(sigma)
        yield in_eta
        yield (squares - 1) * (1 / sigma)

    def constant(self, seen: Observed) -> Array | float:
        return -np.log(2 * np.pi) / 2

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        return eta

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        return rng.normal(eta, extras[0])
