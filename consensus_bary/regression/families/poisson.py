"""Counts whose variance is their mean."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import (
    COUNTS,
    Family,
    Stan,
    with_and_without_offset,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import IDENTITY, LOG


class Poisson(Family):
    name = "poisson"
    link = LOG
    outcome = COUNTS
    other_links = (IDENTITY,)
    concave_links = other_links
    is_log_concave = is_unimodal = pools_rows = True
    stan = Stan(
        "Poisson regression with a log link.",
        "array[N] int<lower=0> y;",
        "poisson_log_lupmf(y[n] | eta[n])",
        shortcut=with_and_without_offset(
            "(dot_product(x_y, theta) - sum(exp({}x * theta)))", "row_offset + ", ""
        ),
        shortcut_data="// The term of the log likelihood that is linear in theta needs only this sum over "
        "rows.\nvector[K] x_y = x' * to_vector(y);",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        mean = np.exp(eta)
        yield seen.y * eta - mean
        yield seen.y - mean

    def constant(self, seen: Observed) -> Array | float:
        return -gammaln(seen.y + 1)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return np.exp(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return random_counts(rng, np.exp(eta))

    def random_above_zero(
        self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array
    ) -> np.ndarray:
        """A Poisson process's first event, given that there is one, and those in the time that is left."""
        mean = np.exp(eta)
        return 1 + random_counts(rng, np.maximum(mean + np.log1p(rng.random(eta.shape) * np.expm1(-mean)), 0))


def random_counts(rng: np.random.Generator, mean: Array) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18))  # NumPy refuses a larger one
