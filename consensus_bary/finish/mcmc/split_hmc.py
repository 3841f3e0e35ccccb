"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014), for many chains in lockstep.

The standard normal's dynamics are a rotation, which is exact. Only the posterior's departure from that normal
is integrated in steps. So a near Gaussian takes a few steps in any dimension. A quarter turn gives an
independent draw, so there is no search for the length as in NUTS, and one batch serves all the chains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from consensus_bary.core.limits import MAX_SPLIT_HMC_STEPS
from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.finish.mcmc.transform import Transform

# A new transform may leave a chain with next to no share. To regain it, the chain would accept any fall in
# the density, and be stranded far out.
_LEAST_LOG_SHARE = -30.0
_DIVERGENCE = 1000.0  # nats of energy error, as in Stan
# Turns vary from about this many radians upwards, so that some suit the directions that are standard normal.
_SHORTEST_TURN = 1.2
_LEAST_JITTER = 0.13
_STEP_JITTER = 0.15


@dataclass
class States:
    """A row for each chain. Indexing takes or replaces some of them."""

    components: Indices
    positions: Array
    points: Array
    values: Array  # the model's log density at the points
    gradients: Array
    log_densities: Array  # of the positions, without their component's share
    forces: Array

    def __len__(self) -> int:
        return len(self.components)

    def __getitem__(self, chains: np.ndarray) -> "States":
        return States(*(rows[chains] for rows in vars(self).values()))

    def __setitem__(self, chains: np.ndarray, others: "States") -> None:
        for rows, replacements in zip(vars(self).values(), vars(others).values(), strict=True):
            rows[chains] = replacements


@dataclass(frozen=True)
class Landscape:
    """A density, as it looks through a transform."""

    density: Density
    transform: Transform
    is_bounded: bool = False  # If so, a trajectory that leaves the support is refused, but has not diverged.

    def at_positions(self, components: Indices, positions: Array) -> States:
        points, log_jacobians, pull_back = self.transform.place(components, positions)
        values, gradients = self.density(points)
        forces = pull_back(gradients)
        return States(components, positions, points, values, gradients, values + log_jacobians, forces)

    def at_points(self, components: Indices, points: Array, values: Array, gradients: Array) -> States:
        """Where the density is known already."""
        positions = self.transform.locate(components, points)
        _, log_jacobians, pull_back = self.transform.place(components, positions)
        forces = pull_back(gradients)
        return States(components, positions, points, values, gradients, values + log_jacobians, forces)

    def log_shares(self, states: States) -> Array:
        """Of each chain's own component."""
        own = self.transform.log_shares(states.points)[np.arange(len(states)), states.components]
        return np.maximum(own, _LEAST_LOG_SHARE)


class Stats(NamedTuple):
    """Of one transition of each chain, under ArviZ's names."""

    acceptance_rate: Array
    step_size: Array
    tree_depth: Indices  # of a tree with so many steps
    n_steps: Indices
    diverging: np.ndarray
    energy: Array
    reached_max_treedepth: np.ndarray  # the limit on its steps


def transition(
    landscape: Landscape, states: States, step_sizes: Array, turn: float, rng: np.random.Generator
) -> Stats:
    """Moves the chains, by about `turn` radians. Each has its own largest step."""
    momenta = rng.standard_normal(states.positions.shape)
    before = np.vecdot(momenta, momenta) / 2 - states.log_densities
    length = turn + max(turn - _SHORTEST_TURN, _LEAST_JITTER * turn) * rng.uniform(-1, 1)
    is_cut_short = length > MAX_SPLIT_HMC_STEPS * step_sizes
    counts = np.where(is_cut_short, MAX_SPLIT_HMC_STEPS, np.ceil(length / step_sizes)).astype(int)
    angles = np.minimum(step_sizes, length / counts)
    angles *= rng.uniform(1 - _STEP_JITTER, 1 + _STEP_JITTER, len(states))
    ends, after, taken = _trajectories(landscape, states, momenta, angles, counts, before)

    gains = before - after
    with_shares = gains + landscape.log_shares(ends) - landscape.log_shares(states)
    accepted = (-rng.standard_exponential(len(states)) < with_shares) & (ends.values > -np.inf)
    states[accepted] = ends[accepted]
    # Shorter steps are no cure for a share that the force ignores.
    rates = np.exp(np.minimum(with_shares if landscape.transform.steers else gains, 0))
    depths = np.log2(taken).astype(int) + 1
    energies = np.where(accepted, after, before)
    return Stats(np.nan_to_num(rates), angles, depths, taken, after == np.inf, energies, is_cut_short)


def _trajectories(
    landscape: Landscape, states: States, momenta: Array, angles: Array, counts: Indices, before: Array
) -> tuple[States, Array, Indices]:
    """Where each ends, its energy there, and its steps. One that diverges stops, with infinite energy.

    One that leaves a bounded support stops too. It keeps its last energy, since no shorter step would help
    it.
    """
    moving = np.arange(len(states))
    ends = states[moving]
    after = np.empty(len(states))
    taken = np.empty(len(states), int)
    kicks = angles[:, None] / 2 * (states.forces + states.positions)
    latest = before.copy()
    for step in range(1, counts.max() + 1):
        turns = angles[moving, None]
        cosines = np.cos(turns)
        sines = np.sin(turns)
        momenta = momenta + kicks
        positions = cosines * states.positions + sines * momenta
        momenta = cosines * momenta - sines * states.positions
        states = landscape.at_positions(states.components, positions)
        kicks = turns / 2 * (states.forces + positions)
        momenta += kicks
        energies = np.vecdot(momenta, momenta) / 2 - states.log_densities
        has_left = landscape.is_bounded & (states.values == -np.inf)
        energies = np.where(has_left, latest[moving], energies)
        latest[moving] = energies
        diverges = ~(energies - before[moving] < _DIVERGENCE)
        if (is_over := diverges | has_left | (counts[moving] == step)).any():
            over = moving[is_over]
            goes_on = ~is_over
            ends[over] = states[is_over]
            taken[over] = step
            after[over] = np.where(diverges, np.inf, energies)[is_over]
            moving = moving[goes_on]
            states = states[goes_on]
            momenta = momenta[goes_on]
            kicks = kicks[goes_on]
            if not len(moving):
                break
    return ends, after, taken
