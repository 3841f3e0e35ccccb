"""Shares strictly between 0 and 1."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, expit, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.extras import Precision
from consensus_bary.regression.families.family import (
    Family,
    Outcome,
    Stan,
)
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import CLOGLOG, LOGIT, PROBIT


def _is_share(values: Array) -> np.ndarray:
    return (values > 0) & (values < 1)


class Beta(Family):
    name = "beta"
    link = LOGIT
    extras = (Precision("phi"),)
    other_links = (PROBIT, CLOGLOG)
    outcome = Outcome("numbers between 0 and 1, but not 0 or 1", _is_share)
    stan = Stan(
        "Beta regression with a logit link: the variance is mu (1 - mu) / (1 + phi).",
        "vector<lower=0, upper=1>[N] y;",
        "beta_lupdf(y[n] | phi * inv_logit(eta[n]), phi * inv_logit(-eta[n]))",
    )

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        (phi,) = extras
        log_rest = np.log1p(-seen.y)
        a = phi * expit(eta)
        b = phi * expit(-eta)
        yield gammaln(phi) - gammaln(a) - gammaln(b) + (a - 1) * seen.log_y + (b - 1) * log_rest
        grad_a = seen.log_y - digamma(a)
        grad_b = log_rest - digamma(b)
        yield (grad_a - grad_b) * a * b / phi
        yield (a * grad_a + b * grad_b) / phi + digamma(phi)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return expit(eta)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return rng.beta(extras[0] * expit(eta), extras[0] * expit(-eta))
