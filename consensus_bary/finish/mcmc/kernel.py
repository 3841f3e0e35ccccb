"""What a Markov kernel is to the driver: one transition, in coordinates that are close to standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array

DIVERGENCE = 1000.0  # nats of energy error, as in Stan


class State(NamedTuple):
    """A position in the sampler's coordinates, and the same place as a point in the model's."""

    position: Array
    log_density: float  # with the transform's log Jacobian
    gradient: Array
    point: Array
    point_log_density: float
    point_gradient: Array


class Stats(NamedTuple):
    """Of one transition, under ArviZ's names."""

    acceptance_rate: float
    step_size: float
    tree_depth: int
    n_steps: int
    diverging: bool
    energy: float
    reached_max_treedepth: bool  # or a kernel's other limit on its steps


LogDensityFunction = Callable[[Array], State]


class Kernel(NamedTuple):
    transition: Callable[[LogDensityFunction, State, float, np.random.Generator], tuple[State, Stats]]
    learning_rate: float  # of the log step size, while it is tuned
    largest_step: float
