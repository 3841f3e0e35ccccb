"""Links, which turn a mean into a linear predictor.

A family computes on the scale of its own link. Another link serves it by giving the mean on that scale, with
the derivative. It never forms the mean itself, which would round to 0 or 1 in the tails.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import logit, ndtri

from consensus_bary.core.numerics import Array
from consensus_bary.regression.tails import ExtremeValueTails, NormalTails, Tails

_NORMAL = NormalTails()


class Link(ABC):
    name: str
    means: tuple[float, float]  # the range of its inverse
    sums_exposure = False  # whether offsets combine as their exponentials do
    tails: Tails | None = None  # of the noise whose distribution function is its inverse

    @abstractmethod
    def __call__(self, mean: Any) -> Any: ...

    def log_mean(self, eta: Array) -> tuple[Array, Any]:
        """Return the logarithm of the mean, and its derivative in the predictor."""
        raise NotImplementedError

    def log_odds(self, eta: Array) -> tuple[Array, Any]:
        """Return the log odds of the mean, and their derivative in the predictor."""
        raise NotImplementedError

    def converted(self, other: "Link", eta: Array) -> tuple[Array, Any]:
        """Return this link's predictor for the mean that the other's stands for, and its derivative."""
        raise NotImplementedError


class Identity(Link):
    name = "identity"
    means = (-np.inf, np.inf)

    def __call__(self, mean: Any) -> Any:
        return mean

    def log_mean(self, eta: Array) -> tuple[Array, Any]:
        return np.log(eta), 1 / eta

    def log_odds(self, eta: Array) -> tuple[Array, Any]:
        return np.log(eta / (1 - eta)), 1 / (eta * (1 - eta))

    def converted(self, other: Link, eta: Array) -> tuple[Array, Any]:
        log_mean, slope = other.log_mean(eta)
        mean = np.exp(log_mean)
        return mean, mean * slope


class Log(Link):
    name = "log"
    means = (0.0, np.inf)
    sums_exposure = True

    def __call__(self, mean: Any) -> Any:
        return np.log(mean)

    def log_mean(self, eta: Array) -> tuple[Array, Any]:
        return eta, 1.0

    def log_odds(self, eta: Array) -> tuple[Array, Any]:
        complement = -np.expm1(eta)
        return eta - np.log(complement), 1 / complement

    def converted(self, other: Link, eta: Array) -> tuple[Array, Any]:
        return other.log_mean(eta)


class Logit(Link):
    name = "logit"
    means = (0.0, 1.0)

    def __call__(self, mean: Any) -> Any:
        return logit(mean)

    def converted(self, other: Link, eta: Array) -> tuple[Array, Any]:
        return other.log_odds(eta)


class Probit(Link):
    name = "probit"
    means = (0.0, 1.0)
    tails = _NORMAL

    def __call__(self, mean: Any) -> Any:
        return ndtri(mean)

    def log_odds(self, eta: Array) -> tuple[Array, Any]:
        log_tail, slope = _NORMAL.below(-np.abs(eta))
        rest = -np.expm1(log_tail)
        return np.sign(eta) * (np.log(rest) - log_tail), slope / rest


class Cloglog(Link):
    name = "cloglog"
    means = (0.0, 1.0)
    sums_exposure = True
    tails = ExtremeValueTails()

    def __call__(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def log_odds(self, eta: Array) -> tuple[Array, Any]:
        hazard = np.exp(eta)
        mean = -np.expm1(-hazard)
        return hazard + np.log(mean), hazard / mean


IDENTITY = Identity()
LOG = Log()
LOGIT = Logit()
PROBIT = Probit()
CLOGLOG = Cloglog()
