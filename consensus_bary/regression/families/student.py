"""Numbers with heavy-tailed noise."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Distribution
from consensus_bary.regression.families.extras import Extra, Noise
from consensus_bary.regression.families.family import (
    NUMBERS,
    Family,
    Stan,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import IDENTITY


class DegreesOfFreedom(Extra):
    expansion_power = -1.0

    def distribution(self, scale: float) -> Distribution:
        return Distribution("gamma", (2.0, 0.1))


class Student(Family):
    name = "student"
    link = IDENTITY
    outcome = NUMBERS
    standardises = True
    extras = Noise("sigma"), DegreesOfFreedom("nu")
    stan = Stan(
        "Student's t regression, on a standardised outcome from which any offset has been subtracted.",
        "vector[N] y;",
        "student_t_lupdf(y[n] | nu, eta[n], sigma)",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        sigma, nu = extras
        residual = seen.y - eta
        ratio = residual**2 / (nu * sigma**2)
        log_ratio = np.log1p(ratio)
        half = (nu + 1) / 2
        yield gammaln(half) - gammaln(nu / 2) - np.log(np.pi * nu) / 2 - np.log(sigma) - half * log_ratio
        yield (grad_eta := residual / (1 + ratio) * ((nu + 1) / (nu * sigma**2)))
        excess = grad_eta * residual - 1
        yield excess / sigma
        yield (digamma(half) - digamma(nu / 2) - log_ratio + excess / nu) / 2

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        """The centre, which is the mean if nu is above 1."""
        return eta

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        sigma, nu = extras
        return eta + sigma * rng.standard_t(nu, eta.shape)
