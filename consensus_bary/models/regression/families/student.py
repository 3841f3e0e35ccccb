"""Numbers with heavy-tailed noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Law
from consensus_bary.models.regression.families.extras import Extra, Noise
from consensus_bary.models.regression.families.family import (
    IDENTITY,
    NUMBERS,
    Family,
    Stan,
)
from consensus_bary.models.regression.families.observed import Observed


class DegreesOfFreedom(Extra):
    stan_prior, expansion_power = "gamma(2, 0.1)", -1.0

    def log_prior(self, u: Array, scale: float) -> tuple[Array, Array]:
        return 2 * u - 0.1 * np.exp(u), 2 - 0.1 * np.exp(u)

    def law(self, scale: float) -> Law:
        return Law("gamma", (2.0, 0.1))


class Student(Family):
    name, link, outcome, standardises = "student", IDENTITY, NUMBERS, True
    extras = Noise("sigma"), DegreesOfFreedom("nu")
    stan = Stan(
        "Student's t regression, on a standardised outcome from which any offset has been subtracted.",
        "vector[N] y;",
        "student_t_lupdf(y[n] | nu, eta[n], sigma)",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (sigma, nu), residual = extras, seen.y - eta
        ratio = residual**2 / (nu * sigma**2)
        log_ratio, half = np.log1p(ratio), (nu + 1) / 2
        yield gammaln(half) - gammaln(nu / 2) - np.log(np.pi * nu) / 2 - np.log(sigma) - half * log_ratio
        yield (in_eta := residual / (1 + ratio) * ((nu + 1) / (nu * sigma**2)))
        excess = in_eta * residual - 1
        yield excess / sigma
        yield (digamma(half) - digamma(nu / 2) - log_ratio + excess / nu) / 2

    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array:
        """The centre, which is the mean if nu is above 1."""
        return eta

    def random(self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None) -> np.ndarray:
        sigma, nu = extras
        return eta + sigma * rng.standard_t(nu, eta.shape)
