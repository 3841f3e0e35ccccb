"""A proposal for a funnel: with few groups, the coefficients' spread depends on the groups' scales.

Some grid points of a batch are scattered over the scales and correlations. Laplace's method in the other
parameters then gives each grid point a weight and a Gaussian, as in INLA (Rue, Martino and Chopin, 2009).
"""

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, symmetric
from consensus_bary.sites.batches.batch import PROBE_STEP, SCATTERED, Answered

_GRID_POINTS = (50, 500)
_VALUES = 60_000  # numbers in an answer
_SPREAD = 2.0
_WIDENING = 1.3
_BANDWIDTH = 0.5
_COMPONENTS = 40
_FEWEST_EFFECTIVE = 3
_WIDE_SHARE = 0.1


def scattered_grid_points(bulk: Mixture, first_scale: int, rng: np.random.Generator) -> Array:
    count = min(_VALUES // (bulk.dim * (bulk.dim + 1)), _GRID_POINTS[1])
    grid_points = np.tile(bulk.mean, (count if count >= _GRID_POINTS[0] and first_scale < bulk.dim else 0, 1))
    if len(grid_points):
        grid_points[:, first_scale:] = _scatter(bulk, first_scale).sample(count, rng)
    return grid_points


def _scatter(bulk: Mixture, first_scale: int) -> Mixture:
    own = slice(first_scale, None)
    return Mixture.gaussian(bulk.mean[own], _SPREAD**2 * bulk.cov[own, own])


def mixture_of_conditionals(answered: Answered, rng: np.random.Generator) -> Mixture | None:
    """None if the batch has no scattered grid points, or too few of them have any weight."""
    batch = answered.batch
    total = answered.total
    first = answered.regression.sds.start
    usable = (batch.held == SCATTERED) & np.isfinite(
        total.grid_point_values + total.probe_gradients.sum((1, 2))
    )
    if not usable.any():
        return None
    grid_points = batch.grid_points[usable]
    gradients = total.probe_gradients[usable, : first + 1, :first]
    sizes, axes = np.linalg.eigh(symmetric(gradients[:, :1] - gradients[:, 1:]) / PROBE_STEP)
    roots = axes / np.sqrt(np.maximum(np.abs(sizes), 1e-2))[:, None]
    white = np.einsum("sij,si->sj", roots, gradients[:, 0])
    logs = total.grid_point_values[usable] + np.vecdot(white, white) / 2 + np.linalg.slogdet(roots)[1]
    logs -= (scatter := _scatter(batch.bulk, first)).log_prob(grid_points[:, first:])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    if not weights @ weights < 1 / _FEWEST_EFFECTIVE:
        return None
    grid_points[:, :first] += np.einsum("sij,sj->si", roots, white)
    offsets = grid_points[:, first:] - weights @ grid_points[:, first:]
    kernel = _BANDWIDTH**2 * ((offsets.T * weights) @ offsets + (weights @ weights) * scatter.cov)
    picked = np.searchsorted(weights.cumsum(), (np.arange(_COMPONENTS) + rng.random()) / _COMPONENTS)
    picked, counts = np.unique(picked.clip(max=len(grid_points) - 1), return_counts=True)
    factors = np.zeros((len(picked), batch.bulk.dim, batch.bulk.dim))
    factors[:, :first, :first] = _WIDENING * roots[picked]
    factors[:, first:, first:] = np.linalg.cholesky(kernel)
    mixture = Mixture(counts / counts.sum(), grid_points[picked], factors)
    wide = Mixture.gaussian(mixture.mean, _SPREAD**2 * mixture.cov)
    return Mixture.joined([mixture, wide], np.array([1 - _WIDE_SHARE, _WIDE_SHARE]))
