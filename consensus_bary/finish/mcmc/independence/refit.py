"""A mixture that is refitted to its own importance weights (Cappé and others, 2008).

Only the directions in which the posterior is least Gaussian get a mixture. Chains stick wherever a proposal
is short of mass, and lose little where it has too much. So the fit favours the tails, and has a wider copy.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, matrix_power, symmetric
from consensus_bary.core.numerics.directions import embed
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_components
from consensus_bary.core.numerics.scores import ScoreLine
from consensus_bary.diagnostics.importance import ImportanceSample, pooled_log_weights, smooth_weights
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.independence.heavy_tails import HeavyTailed, SinhAxes

_MOST_DIRECTIONS = 10
_MOST_COMPONENTS = 8
_NONLINEAR = 0.1  # the variance of the score about a line, along a white axis that needs a mixture
_LEAST_PRECISION = 0.02  # that such a line may give, in the units of the points, and be believed
_WIDTHS = np.array([1.0, 1.8])
_WIDTH_SHARES = np.array([0.88, 0.12])
_PART_SHARES = np.array([0.94, 0.04, 0.02])  # of the bulk, the modes and the tails
_PRIOR = ImaginaryPoints(number=2, variance=0.5, shrinks_means=False)
_POINTS_PER_ENTRY = 6  # of a component's covariance


def refitted(proposal: Proposal, batches: Sequence[ImportanceSample], rng: np.random.Generator) -> Proposal:
    """A batch may have gradients at only its first few points."""
    first = proposal.bulk
    scored = [batch.with_gradients for batch in batches]
    points, log_weights = pooled_log_weights(scored)
    gradients = np.vstack([batch.gradients for batch in scored])
    bulk, axes = _bulk_and_axes(points, gradients, _softened(log_weights, 10 * first.dim), first)
    if len(points) < sum(len(batch.points) for batch in batches):
        points, log_weights = pooled_log_weights(batches)
    axes = replace(axes, size=first.dim) if len(proposal.modes.weights) > 1 else axes
    y = axes.compress(points)[0][:, : axes.size]
    part = _mixture_of(
        y, _softened(log_weights + _tail_emphasis(y), 10 * axes.size), axes, proposal.modes, rng
    )
    copies = Mixture.joined([replace(part, factors=w * part.factors) for w in _WIDTHS], _WIDTH_SHARES)
    whole = Mixture.joined([bulk, proposal.modes, proposal.tails], _PART_SHARES)
    mixture = HeavyTailed.replacing_first(whole, axes, embed(copies, np.eye(first.dim, axes.size)))
    return replace(proposal, bulk=bulk, mixture=mixture)


def _mixture_of(
    y: Array, weights: Array, axes: SinhAxes, modes: Mixture, rng: np.random.Generator
) -> Mixture:
    effective = 1 / (weights @ weights)
    size = axes.size
    count = int(np.clip(effective / (_POINTS_PER_ENTRY * size**2 / 2 + 20), 1, _MOST_COMPONENTS))
    if len(modes.weights) < 2:
        return fit_components(y, weights, count, rng, _PRIOR)
    means, slopes = axes.compress(modes.means)
    factors = np.linalg.solve(axes.basis, modes.factors) / slopes[:, :, None]
    return fit_components(y, weights, count, rng, _PRIOR, Mixture(modes.weights, means, factors))


def _bulk_and_axes(
    points: Array, gradients: Array, weights: Array, earlier: Mixture
) -> tuple[Mixture, SinhAxes]:
    """A Gaussian with the points' moments, and its white axes, led by those that are not Gaussian.

    Along the others the score is a line, which gives their moments without the points' Monte Carlo error. In
    many dimensions that error would leave few proposals accepted.
    """
    mean = weights @ points
    kept = weights > 1e-12
    rough = Mixture.gaussian(mean, ((points - mean).T * weights) @ (points - mean) + 1e-3 * earlier.cov)
    line = ScoreLine.through(rough.standardised(points[kept]), gradients[kept] @ rough.factor, weights[kept])
    sizes, axes = np.linalg.eigh(line.residuals.T @ line.residuals)
    size = int(np.clip(np.sum(sizes > _NONLINEAR), 1, _MOST_DIRECTIONS))
    axes = axes[:, ::-1]
    slopes = -axes.T @ line.slopes.T @ axes
    rest = slice(size, None)
    white = np.eye(rough.dim)
    shift = np.zeros(rough.dim)
    if (np.linalg.eigvalsh(precision := symmetric(slopes[rest, rest])) > _LEAST_PRECISION).all():
        white[rest, rest] = matrix_power(precision, -0.5)
        shift[rest] = (line.score @ axes)[rest]
        white[rest, :size] = -np.linalg.solve(precision, slopes[rest, :size])
        shift[rest] = np.linalg.solve(precision, shift[rest])
    basis = rough.factor @ axes @ white
    centre = mean + rough.factor @ axes @ shift
    return Mixture.gaussian(centre, basis @ basis.T), SinhAxes(centre, basis, size)


def _tail_emphasis(y: Array) -> Array:
    """A log factor on the weights, which grows with the distance and then levels off."""
    return np.log1p(4 * np.minimum((y**2).sum(1) / (y.shape[1] + 3), 4) ** 2)


def _softened(log_weights: Array, fewest: int) -> Array:
    """Weights, tempered until so many points are effective. They then lead only part of the way."""
    for power in 0.7 ** np.arange(20):
        weights = smooth_weights(power * log_weights)[0]
        if fewest * (weights @ weights) < 1:
            break
    weights = np.maximum(weights, 1e-300)
    return weights / weights.sum()
