"""Successes out of known trials, whose chance varies between rows as a beta variable does."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, expit, gammaln

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.binomial import Binomial
from consensus_bary.regression.families.extras import Precision, capped
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import CLOGLOG, PROBIT


class BetaBinomial(Binomial):
    name = "beta-binomial"
    extras = (Precision("phi"),)
    other_links = (PROBIT, CLOGLOG)
    concave_links = ()
    is_log_concave = False
    is_unimodal = False
    cost = 8
    stan = None

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        """The gamma functions nearly cancel when phi is large, so they are always in double precision."""
        trials = np.asarray(seen.trials)
        failures = trials - seen.y
        phi = capped(np.float64(1) * extras[0])
        a = phi * expit(np.float64(1) * eta)
        b = phi * expit(np.float64(-1) * eta)
        yield _log_rising(a, seen.y) + _log_rising(b, failures) - _log_rising(phi, trials)
        grad_a = digamma(a + seen.y) - digamma(a)
        grad_b = digamma(b + failures) - digamma(b)
        yield (grad_a - grad_b) * a * b / phi
        grad_phi = (a * grad_a + b * grad_b) / phi - digamma(phi + trials) + digamma(phi)
        yield grad_phi * (phi / extras[0]) ** 2

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        phi = capped(extras[0])
        tiny = np.finfo(float).tiny
        chances = rng.beta(phi * expit(eta) + tiny, phi * expit(-eta) + tiny)
        return rng.binomial(np.asarray(seen.trials, np.int64), chances)


def _log_rising(first: Array, count: Array) -> Array:
    return gammaln(first + count) - gammaln(first)
