"""What the sampler needs of a posterior: coordinates in which it is close to a standard normal.

A chain samples a point x together with a component k, from p(x)·rₖ(x), where the shares rₖ add up to one.
Each component has its own coordinates. However poor those are, x follows p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices, Mixture


class Placed(NamedTuple):
    """Some positions, as points of the model."""

    points: Array
    log_jacobians: Array
    # From the log density's gradients at the points to the force on each position.
    pull_back: Callable[[Array], Array]


class Transform(ABC):
    """Every array has a row for each chain."""

    globals: Indices  # the coordinates that are few enough to keep at every draw
    steers = False  # whether the force includes the gradient of log rₖ, as it must if components overlap

    @abstractmethod
    def place(self, components: Indices, positions: Array) -> Placed: ...

    @abstractmethod
    def locate(self, components: Indices, points: Array) -> Array:
        """The inverse of `place`."""

    def log_shares(self, points: Array) -> Array:
        """log rₖ, as (points, components)."""
        return np.zeros((len(points), 1))

    @property
    def offers(self) -> Array:
        """How often a jump to each component is tried."""
        return np.ones(1)

    @property
    def proposal(self) -> Mixture | None:
        """From which fresh points are worth offering to the chains."""
        return None

    @property
    def reflections(self) -> dict[tuple[int, int], Array]:
        """For two components that are near mirror images, the signs that take a point to the other."""
        return {}
