"""Correct what an affine map cannot, when the importance weights show it clearly.

The lower bound that `refine` raises makes a fit too narrow for a skewed posterior. Weighted points give
the right moments, and a small mixture along the few directions that are not Gaussian gives the shape.
"""

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, symmetric
from consensus_bary.core.numerics.directions import embed, least_gaussian_first
from consensus_bary.core.numerics.mixture_fit import best_shape, fit_components
from consensus_bary.diagnostics.evidence import Round
from consensus_bary.diagnostics.importance import ImportanceSample, MomentShift, smooth_weights, weigh

_MAX_PASSES = 3
_MAX_DIRECTIONS = 3
_COMPONENTS = (3, 6)
_FEWEST_EFFECTIVE_POINTS = 100
# Nats per dimension: about 0.03% of whitened BW-UVP.
_GAIN_WORTH_A_PASS = 3e-4


def reshape(
    batch: ImportanceSample, density: Density, rng: np.random.Generator
) -> tuple[ImportanceSample, list[Round]]:
    """The best fit found, as a batch of fresh points from it. A change must hold up on fresh points too."""
    batches = [batch]
    rounds = []
    for _ in range(_MAX_PASSES):
        if batch.is_even or batch.ess < _FEWEST_EFFECTIVE_POINTS:
            break
        candidate = _propose(batch.fit, batches, rng)
        if candidate is None:
            break
        trial = weigh(candidate, density, rng)
        gain = float(trial.weights @ (candidate.log_prob(trial.points) - batch.fit.log_prob(trial.points)))
        accepted = gain > 0 and trial.ess >= _FEWEST_EFFECTIVE_POINTS
        rounds.append(Round("reshape", len(trial.points), accepted, gain, np.nan))
        if not accepted:
            break
        batches.append(batch := trial)
    return batch, rounds


def _propose(fit: Mixture, batches: list[ImportanceSample], rng: np.random.Generator) -> Mixture | None:
    points = np.vstack([batch.points for batch in batches])
    gradients = np.vstack([batch.gradients for batch in batches])
    proposals = [np.log(len(batch.points)) + batch.fit.log_prob(points) for batch in batches]
    log_proposal = np.logaddexp.reduce(proposals)
    log_fit = fit.log_prob(points)
    weights, _ = smooth_weights(np.concatenate([batch.values for batch in batches]) - log_proposal)
    fit_weights = np.exp(log_fit - log_proposal)

    basis = least_gaussian_first(fit, points, gradients, weights)
    standard = np.linalg.solve(basis, (points - fit.mean).T).T
    mean, cov = _corrected_moments(MomentShift.of(standard, weights, fit_weights / fit_weights.sum()))
    mean = fit.mean + basis @ mean
    cov = symmetric(basis @ cov @ basis.T)

    trained = np.arange(len(points)) % 2 == 0
    shapes = [fit, Mixture.gaussian(mean, cov)]
    for directions in range(1, min(_MAX_DIRECTIONS, fit.dim) + 1):
        for components in _COMPONENTS:
            part = fit_components(standard[trained, :directions], weights[trained], components, rng)
            shapes.append(embed(part, np.eye(fit.dim, directions)).affine(basis, fit.mean))
    candidates = [shape.with_moments(mean, cov) for shape in shapes]
    return best_shape(fit, candidates, points[~trained], weights[~trained], _GAIN_WORTH_A_PASS * fit.dim)


def _corrected_moments(shift: MomentShift) -> tuple[Array, Array]:
    """Only the changes that stand out from their noise: reweighting a good fit would just blur it."""

    def denoised(change: Array, noise: Array) -> Array:
        return change * np.clip(1 - 3 * noise / np.maximum(change**2, np.finfo(float).tiny), 0, 1)

    mean = denoised(shift.mean, shift.mean_noise)
    cov = np.eye(len(mean)) + denoised(shift.cov, shift.cov_noise) - np.outer(mean, mean)
    variances, axes = np.linalg.eigh(symmetric(cov))
    return mean, (axes * np.maximum(variances, 0.1)) @ axes.T
