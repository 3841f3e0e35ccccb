"""Fit a Gaussian mixture to a pilot's draws and gradients, by splitting parts while that clearly helps.

A part's covariance S solves S·G·S = C, for the covariances C of its draws and G of its gradients, which
minimises a Fisher divergence, as nutpie's mass matrix does. Along Gaussian directions that is exact with few
draws, and elsewhere it errs towards what a leapfrog step can take.
"""

import numpy as np
from scipy.special import softmax

from consensus_bary.core.numerics import Array, Mixture, transport_matrix
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture

_MAX_PARTS = 24
_SPLIT_ROUNDS = 6
_ADAPTATIONS = 4
_DIRECTIONS = 3
_IMAGINARY_DRAWS = 2.0
_SPLIT_PRIOR = ImaginaryPoints(number=1, variance=0.02, shrinks_means=False)
_WORTH_A_SPLIT = 15.0  # nats, over all the part's draws


def fit_to_scores(earlier: Mixture, points: Array, gradients: Array) -> Mixture:
    mixture = Mixture.gaussian(earlier.mean, earlier.cov)
    for _ in range(2):
        mixture = _adapt(mixture, points, gradients)
    fewest = 15 + 2 * mixture.dim
    for _ in range(_SPLIT_ROUNDS):
        room = _MAX_PARTS - len(mixture.weights)
        parts = []
        for part, view in enumerate(_views(mixture, points, gradients)):
            halves = _split(*view, fewest) if room and view[0].sum() > 2 * fewest else None
            room -= halves is not None
            whole = Mixture.gaussian(np.zeros(mixture.dim), np.eye(mixture.dim))
            parts.append((halves or whole).affine(mixture.factors[part], mixture.means[part]))
        if room == _MAX_PARTS - len(mixture.weights):
            break
        mixture = Mixture.joined(parts, mixture.weights)
        for _ in range(_ADAPTATIONS):
            mixture = _adapt(mixture, points, gradients)
    return mixture


def reweigh(mixture: Mixture, points: Array, weights: Array, least: Array) -> Mixture:
    """The same parts, with the weights that suit these weighted points best, but none under its least."""
    likelihoods = softmax(mixture.log_joint(points) - np.log(mixture.weights), axis=1)
    shares = mixture.weights
    for _ in range(30):
        shares = np.maximum(shares * (weights / (likelihoods @ shares) @ likelihoods), least)
        shares /= shares.sum()
    return Mixture(shares, mixture.means, mixture.factors)


def _views(mixture: Mixture, points: Array, gradients: Array) -> list[tuple[Array, Array, Array]]:
    """For each part: its shares of its draws, and their positions and scores in its own units."""
    shares = softmax(mixture.log_joint(points), axis=1).T
    inverses = np.linalg.inv(mixture.factors)
    positions = (points - mixture.means[:, None]) @ np.swapaxes(inverses, 1, 2)
    excess = gradients + np.sum(shares[:, :, None] * positions @ inverses, axis=0)
    return [
        (share[mine], position[mine], excess[mine] @ factor - position[mine])
        for share, mine, position, factor in zip(
            shares, shares > 1e-4, positions, mixture.factors, strict=True
        )
    ]


def _adapt(mixture: Mixture, points: Array, gradients: Array) -> Mixture:
    parts = []
    counts = []
    for part, (shares, positions, scores) in enumerate(_views(mixture, points, gradients)):
        if shares.sum() > _IMAGINARY_DRAWS:
            mean, spread = _moments(positions, shares)
            score, stiffness = _moments(scores, shares)
            cov = transport_matrix(stiffness, spread)
            moved = Mixture.gaussian(mean + cov @ score, cov + 1e-12 * np.trace(cov) * np.eye(len(cov)))
            parts.append(moved.affine(mixture.factors[part], mixture.means[part]))
            counts.append(shares.sum())
    return Mixture.joined(parts, np.array(counts))


def _moments(values: Array, shares: Array) -> tuple[Array, Array]:
    """Imaginary draws from the part as it is keep the covariance of full rank."""
    mean = shares @ values / shares.sum()
    scatter = ((values - mean).T * shares) @ (values - mean) + _IMAGINARY_DRAWS * np.eye(len(mean))
    return mean, scatter / (shares.sum() + _IMAGINARY_DRAWS)


def _split(shares: Array, positions: Array, scores: Array, fewest: int) -> Mixture | None:
    """Two parts in place of one, side by side or nested, where the score is least like a Gaussian's."""
    residuals = (scores + positions) * np.sqrt(shares)[:, None]
    directions = np.linalg.eigh(residuals.T @ residuals)[1][:, ::-1][:, :_DIRECTIONS]
    seen = positions @ directions
    keys = [*seen.T[:2], np.abs(seen[:, 0]), np.linalg.norm(seen, axis=1)]
    starts = [np.array([key > np.median(key), key <= np.median(key)], float) for key in keys]
    fits = [fit_mixture(seen, start, _SPLIT_PRIOR, shares) for start in (np.ones((1, len(seen))), *starts)]
    fits = [fit for fit in fits if fit.weights.min() * shares.sum() > fewest / 2]
    log_scores = [shares @ fit.log_prob(seen) for fit in fits]
    if max(log_scores) < log_scores[0] + _WORTH_A_SPLIT:
        return None
    sides = softmax(fits[int(np.argmax(log_scores))].log_joint(seen), axis=1).T * shares
    return Mixture.joined([Mixture.gaussian(*_moments(positions, side)) for side in sides], sides.sum(1))
