"""A proposal for a funnel: with few groups, the coefficients' spread depends on the groups' scales.

Some stops of a batch are scattered over the scales and correlations. Laplace's method in the other parameters
then gives each stop a weight and a Gaussian, as in INLA (Rue, Martino and Chopin, 2009).
"""

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, symmetric
from consensus_bary.sites.batches.batch import PROBE_STEP, SCATTERED, Answered

_STOPS, _VALUES = (50, 500), 60_000  # as far as so many numbers in an answer allow
_SPREAD, _WIDENING, _BANDWIDTH = 2.0, 1.3, 0.5
_COMPONENTS, _FEWEST_EFFECTIVE = 40, 3
_WIDE_SHARE = 0.1


def scattered_stops(bulk: Mixture, first_scale: int, rng: np.random.Generator) -> Array:
    count = min(_VALUES // (bulk.dim * (bulk.dim + 1)), _STOPS[1])
    stops = np.tile(bulk.mean, (count if count >= _STOPS[0] and first_scale < bulk.dim else 0, 1))
    if len(stops):
        stops[:, first_scale:] = _scatter(bulk, first_scale).sample(count, rng)
    return stops


def _scatter(bulk: Mixture, first_scale: int) -> Mixture:
    own = slice(first_scale, None)
    return Mixture.gaussian(bulk.mean[own], _SPREAD**2 * bulk.cov[own, own])


def mixture_of_conditionals(answered: Answered, rng: np.random.Generator) -> Mixture | None:
    """None if the batch has no scattered stops, or too few of them have any weight."""
    batch, total, first = answered.batch, answered.total, answered.regression.sds.start
    usable = (batch.held == SCATTERED) & np.isfinite(total.stop_values + total.probe_gradients.sum((1, 2)))
    if not usable.any():
        return None
    stops, gradients = batch.stops[usable], total.probe_gradients[usable, : first + 1, :first]
    sizes, axes = np.linalg.eigh(symmetric(gradients[:, :1] - gradients[:, 1:]) / PROBE_STEP)
    roots = axes / np.sqrt(np.maximum(np.abs(sizes), 1e-2))[:, None]
    white = np.einsum("sij,si->sj", roots, gradients[:, 0])
    logs = total.stop_values[usable] + np.vecdot(white, white) / 2 + np.linalg.slogdet(roots)[1]
    logs -= (scatter := _scatter(batch.bulk, first)).log_prob(stops[:, first:])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    if not weights @ weights < 1 / _FEWEST_EFFECTIVE:
        return None
    stops[:, :first] += np.einsum("sij,sj->si", roots, white)
    offsets = stops[:, first:] - weights @ stops[:, first:]
    kernel = _BANDWIDTH**2 * ((offsets.T * weights) @ offsets + (weights @ weights) * scatter.cov)
    picked = np.searchsorted(weights.cumsum(), (np.arange(_COMPONENTS) + rng.random()) / _COMPONENTS)
    picked, counts = np.unique(picked.clip(max=len(stops) - 1), return_counts=True)
    factors = np.zeros((len(picked), batch.bulk.dim, batch.bulk.dim))
    factors[:, :first, :first], factors[:, first:, first:] = (
        _WIDENING * roots[picked],
        np.linalg.cholesky(kernel),
    )
    mixture = Mixture(counts / counts.sum(), stops[picked], factors)
    wide = Mixture.gaussian(mixture.mean, _SPREAD**2 * mixture.cov)
    return Mixture.joined([mixture, wide], np.array([1 - _WIDE_SHARE, _WIDE_SHARE]))
