"""Overdispersed counts."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Precision, capped
from consensus_bary.regression.families.family import (
    COUNTS,
    Family,
    Stan,
    with_and_without_offset,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.families.poisson import random_counts
from consensus_bary.regression.links import IDENTITY, LOG


class NegativeBinomial(Family):
    name = "negbin"
    link = LOG
    outcome = COUNTS
    extras = (Precision("phi"),)
    other_links = (IDENTITY,)
    is_log_concave = True
    stan = Stan(
        "Negative binomial regression with a log link: the variance is mu + mu^2 / phi.",
        "array[N] int<lower=0> y;",
        "neg_binomial_2_log_lupmf(y[n] | eta[n], capped_phi)",
        prelude="// Rounding error grows with phi, so the likelihood levels off at 1e7, where counts look "
        "Poisson.\nreal capped_phi = inv(inv(phi) + 1e-7);",
        prior_note="// Light enough in the tail that phi keeps a finite variance when the counts are not "
        "overdispersed.",
        shortcut=with_and_without_offset(
            "neg_binomial_2_log_glm_lupmf(y | x, {}, theta, capped_phi)", "row_offset", "0"
        ),
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        """No large terms cancel, so that single precision holds however large phi is."""
        phi = capped(extras[0])
        mean = np.exp(eta)
        odds = mean / phi
        total = 1 + odds
        log_total = np.log(total) + (odds - (total - 1)) / total  # np.log1p is three times as slow
        yield seen.of_counts(_log_rising, phi) + seen.y * (eta - log_total) - phi * log_total
        yield (grad_eta := (seen.y - mean) / total)
        grad_phi = seen.of_counts(_rising_slope, phi) + (seen.y - grad_eta) / phi - log_total
        yield grad_phi * (phi / extras[0]) ** 2

    def constant(self, seen: Observed) -> Array | float:
        return -gammaln(seen.y + 1)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.exp(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        phi = capped(extras[0])
        return random_counts(rng, rng.gamma(phi, np.exp(eta) / phi))

    def random_above_zero(
        self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array
    ) -> np.ndarray:
        """As for a Poisson process, but its rate is gamma, and is drawn given the time of the first event."""
        phi = capped(extras[0])
        odds = np.exp(eta) / phi
        chance = rng.random(eta.shape) * np.expm1(-phi * np.log1p(odds))
        first = np.minimum(np.expm1(-np.log1p(chance) / phi), odds)  # its time, times the odds
        return 1 + random_counts(rng, rng.gamma(phi + 1, (odds - first) / (1 + first)))


def _log_rising(y: Array, phi: Array) -> Array:
    """log(φ(φ + 1)…(φ + y − 1) / φʸ)."""
    return gammaln(y + phi) - gammaln(phi) - y * np.log(phi)


def _rising_slope(y: Array, phi: Array) -> Array:
    return digamma(y + phi) - digamma(phi) - y / phi
