"""What a family must state to be censored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array


@dataclass(frozen=True)
class Tails(ABC):
    """The law of z = (y − eta) · extra^power, or of the same with log y. The family has one extra.

    Each method gives a log probability and its derivatives, which must hold far out in either tail.
    """

    takes_log: bool
    power: int

    # The same in Stan, with {0} and {1} for the arguments.
    stan_below = stan_above = stan_between = ""

    @abstractmethod
    def below(self, z: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def above(self, z: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def between(self, low: Array, high: Array) -> tuple[Array, Array, Array]: ...


def log_difference(larger: tuple[Array, Array], smaller: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Of two tails, each as `Tails` gives it. Its derivatives are in their two ends."""
    gap = smaller[0] - larger[0]
    share = -np.expm1(gap)
    return larger[0] + np.log(share), larger[1] / share, -smaller[1] * np.exp(gap) / share
