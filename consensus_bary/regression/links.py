"""Links, which turn a mean into a linear predictor.

A family computes on the scale of its own link. Another link serves it by giving the mean on that scale, with
the derivative. It never forms the mean itself, which would round to 0 or 1 in the tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logit, ndtr, ndtri

from consensus_bary.core.numerics import Array
from consensus_bary.regression.tails import LOG_ROOT_TWO_PI, ExtremeValueTails, NormalTails, Tails

_NEAR = 12.0  # standard deviations, within which a normal tail does not underflow in single precision


class Link(ABC):
    name: str
    means: tuple[float, float]  # the range of its inverse
    sums_exposure = False  # whether offsets combine as their exponentials do
    tails: Tails | None = None  # of the noise whose distribution function is its inverse

    @abstractmethod
    def __call__(self, mean: Any) -> Any: ...

    def log_mean(self, eta: Array) -> Iterator[Any]:
        """Yield the logarithm of the mean, and then its derivative in the predictor."""
        raise NotImplementedError

    def log_odds(self, eta: Array) -> Iterator[Any]:
        """Yield the log odds of the mean, and then their derivative in the predictor."""
        raise NotImplementedError

    def converted(self, other: "Link", eta: Array) -> Iterator[Any]:
        """Yield this link's predictor for the mean that the other's stands for, and then its derivative."""
        raise NotImplementedError


class Identity(Link):
    name = "identity"
    means = (-np.inf, np.inf)

    def __call__(self, mean: Any) -> Any:
        return mean

    def log_mean(self, eta: Array) -> Iterator[Any]:
        yield np.log(eta)
        yield 1 / eta

    def log_odds(self, eta: Array) -> Iterator[Any]:
        yield np.log(eta / (1 - eta))
        yield 1 / (eta * (1 - eta))

    def converted(self, other: Link, eta: Array) -> Iterator[Any]:
        parts = other.log_mean(eta)
        mean = np.exp(next(parts))
        yield mean
        yield mean * next(parts)


class Log(Link):
    name = "log"
    means = (0.0, np.inf)
    sums_exposure = True

    def __call__(self, mean: Any) -> Any:
        return np.log(mean)

    def log_mean(self, eta: Array) -> Iterator[Any]:
        yield eta
        yield 1.0

    def log_odds(self, eta: Array) -> Iterator[Any]:
        complement = -np.expm1(eta)
        yield eta - np.log(complement)
        yield 1 / complement

    def converted(self, other: Link, eta: Array) -> Iterator[Any]:
        return other.log_mean(eta)


class Logit(Link):
    name = "logit"
    means = (0.0, 1.0)

    def __call__(self, mean: Any) -> Any:
        return logit(mean)

    def converted(self, other: Link, eta: Array) -> Iterator[Any]:
        return other.log_odds(eta)


class Probit(Link):
    name = "probit"
    means = (0.0, 1.0)
    tails = NormalTails()

    def __call__(self, mean: Any) -> Any:
        return ndtri(mean)

    def log_odds(self, eta: Array) -> Iterator[Any]:
        lower = -np.abs(eta)
        if isinstance(lower, np.ndarray) and lower.min(initial=0) > -_NEAR:  # This is twice as fast.
            tail = ndtr(lower)
            log_tail = np.log(tail)
        else:
            log_tail = log_ndtr(lower)
            tail = np.exp(log_tail)
        rest = 1 - tail
        yield np.sign(eta) * (np.log(rest) - log_tail)
        yield np.exp(-0.5 * eta * eta - LOG_ROOT_TWO_PI - log_tail) / rest


class Cloglog(Link):
    name = "cloglog"
    means = (0.0, 1.0)
    sums_exposure = True
    tails = ExtremeValueTails()

    def __call__(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def log_odds(self, eta: Array) -> Iterator[Any]:
        hazard = np.exp(eta)
        mean = -np.expm1(-hazard)
        yield hazard + np.log(mean)
        yield hazard / mean


IDENTITY = Identity()
LOG = Log()
LOGIT = Logit()
PROBIT = Probit()
CLOGLOG = Cloglog()
