"""What a way of integrating the effects out must offer, for some whole groups."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices


@dataclass(frozen=True)
class Rule:
    """How to integrate by quadrature. The closed form needs none."""

    nodes: tuple[int, ...] = ()  # along each term of each factor, innermost first
    # The point at which each group's likelihood is expanded. Without one, that is done anew at every point.
    anchor: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False)
class Parameters:
    """The global parameters at some points, or a gradient in them."""

    coefficients: Array
    extras: list[Array]  # the family's, constrained
    root: Array  # Λ

    def __len__(self) -> int:
        return len(self.root)

    def __getitem__(self, points: slice | Indices) -> "Parameters":
        return Parameters(self.coefficients[points], [e[points] for e in self.extras], self.root[points])

    @property
    def arrays(self) -> list[Array]:
        return [self.coefficients, *self.extras, self.root]

    def zeros(self) -> "Parameters":
        zeros: list[Array] = [np.zeros(array.shape) for array in self.arrays]
        return Parameters(zeros[0], zeros[1:-1], zeros[-1])


class Expansion(NamedTuple):
    """A `Rule`, with its anchor as parameters."""

    rule: Rule
    at: Parameters | None
    kind: Any = np.float64  # of float, for the work at each row and node


class EffectDraws(NamedTuple):
    places: Indices  # among the points
    z: list[Array]  # for each factor, innermost first: (places, terms, groups)
    acceptance: float = 1.0  # the least of any group's, if they come from a Markov chain


class Integral(ABC):
    levels: list[Indices]  # for each factor, the groups' numbers in the whole table

    @abstractmethod
    def log_likelihood(self, at: Parameters, expansion: Expansion, gradient: Parameters | None) -> Array:
        """Of the groups together, but for a constant. Adds to the `gradient`, if there is one."""

    @abstractmethod
    def draw(
        self, at: Parameters, expansion: Expansion, all_groups: int, rng: np.random.Generator
    ) -> Iterator[EffectDraws]:
        """The z given each point. `all_groups` counts the outermost groups of the whole table."""


def batches(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, count, size))
