"""Checks that any transform must pass, by finite differences."""

import numpy as np

from consensus_bary.finish.mcmc.split_hmc import Landscape


def states_at(transform, density, positions, component=0):
    return Landscape(density, transform).at_positions(np.full(len(positions), component), positions)


def check_map(transform, density, position, step=1e-5, tolerance=1e-4):
    """Its force and its inverse. Returns by how much its log Jacobian exceeds the true one."""
    moves = step * np.eye(len(position))
    state, ups, downs = (states_at(transform, density, position + h) for h in (0 * moves[:1], moves, -moves))
    slopes = (ups.log_densities - downs.log_densities) / (2 * step)
    np.testing.assert_allclose(state.forces[0], slopes, atol=tolerance, rtol=1e-5)
    np.testing.assert_allclose(transform.locate(state.components, state.points)[0], position, atol=1e-7)
    log_volume = np.linalg.slogdet((ups.points - downs.points) / (2 * step))[1]
    return state.log_densities[0] - state.values[0] - log_volume
