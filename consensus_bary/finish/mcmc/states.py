"""Where some chains are, both in a transform's coordinates and in the model's."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.finish.mcmc.transform import Transform

# A new transform may leave a chain with next to no share. To regain it, the chain would accept any fall in
# the density, and be stranded far out.
_LEAST_LOG_SHARE = -30.0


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
