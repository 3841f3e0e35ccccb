"""The midpoint rule in a few dimensions, on a grid that is cropped to the posterior and then refined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import softmax

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_multilevel.marginal import Marginal

Answer = dict[str, Marginal]
_NEGLIGIBLE = 1e-9  # of the mass
_TOLERANCE = 0.01  # in standard deviations
_FINENESSES = 1.3 ** np.arange(6)


@dataclass(frozen=True)
class Axis:
    """Equal cells from `low` to `high`, which `stretch` takes to the parameter's own scale."""

    stretch: Callable[[Array], Array]
    low: float
    high: float
    cells: int

    def nodes(self, fineness: float) -> tuple[Array, Array]:
        """And the length that each stands for."""
        edges = np.linspace(self.low, self.high, round(self.cells * fineness) + 1)
        return self.stretch((edges[1:] + edges[:-1]) / 2), np.diff(self.stretch(edges))

    def cropped(self, masses: Array) -> "Axis":
        edges, kept = np.linspace(self.low, self.high, len(masses) + 1), np.flatnonzero(masses > _NEGLIGIBLE)
        return replace(self, low=edges[max(kept[0] - 1, 0)], high=edges[min(kept[-1] + 2, len(masses))])


def real_axis(centre: float, width: float, reach: float, cells: int) -> Axis:
    """Even within `width` of the centre, and ever sparser from there to `reach`."""
    end = np.arcsinh(reach / width)
    return Axis(lambda steps: centre + width * np.sinh(steps), -end, end, cells)


def scale_axis(width: float, reach: float, cells: int) -> Axis:
    """For a standard deviation that may be near zero."""
    return replace(real_axis(0, width, reach, cells), low=0)


def log_axis(least: float, most: float, cells: int) -> Axis:
    return Axis(np.exp, np.log(least), np.log(most), cells)


class Oracle(Protocol):
    @property
    def axes(self) -> Sequence[Axis]: ...

    def on_grid(self, nodes: Sequence[Array], fineness: float) -> tuple[Array, Callable[[Array], Answer]]:
        """The log density, with a dimension for each axis, and a function from the nodes' masses.

        Each of `nodes` is long in its own dimension. `fineness` is for any quadrature within.
        """


def along(masses: Array, dimension: int) -> Array:
    return masses.sum(tuple(other for other in range(masses.ndim) if other != dimension))


def on_axes(masses: Array, names: Sequence[str], nodes: Sequence[Array]) -> Answer:
    pairs = enumerate(zip(names, nodes, strict=True))
    return {name: Marginal.of(along(masses, k), values.ravel()) for k, (name, values) in pairs}


def weigh(oracle: Oracle, axes: Sequence[Axis], fineness: float) -> tuple[Array, Callable[[Array], Answer]]:
    nodes, lengths = zip(*(axis.nodes(fineness) for axis in axes), strict=True)
    log_density, answer = oracle.on_grid(np.ix_(*nodes), fineness)
    return softmax(log_density + sum(map(np.log, np.ix_(*lengths)))), answer


def gap(one: Answer, other: Answer) -> float:
    pairs = [(one[name], other[name]) for name in one]
    return np.max([np.abs([a.mean - b.mean, a.sd - b.sd]) / a.sd for a, b in pairs])


def solve(oracle: Oracle) -> Answer:
    """Raises unless two grids in a row agree."""
    axes = oracle.axes
    for _ in range(2):
        masses, _ = weigh(oracle, axes, 1)
        axes = [axis.cropped(along(masses, k)) for k, axis in enumerate(axes)]
    coarser = None
    for fineness in _FINENESSES:
        masses, answer = weigh(oracle, axes, fineness)
        finer = answer(masses)
        if coarser and gap(finer, coarser) < _TOLERANCE:
            return finer
        coarser = finer
    raise ArithmeticError("The quadrature has not converged.")
