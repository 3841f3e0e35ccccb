"""Whether white draws call for a Gaussian mixture, and the mixture to start from."""

import numpy as np

from consensus_bary.core.arrays import Array
from consensus_bary.core.mixture import Mixture

_POOLED_DRAWS = 8_000
_BLOCKS_PER_INPUT = 8
_MOST_DIRECTIONS = 6
_CANDIDATE_COMPONENTS = (2, 4, 8, 16)
_EM_ROUNDS = 40
# A larger mixture must gain this many nats per held-out draw, and this many standard errors.
_LEAST_GAIN = 0.02
_LEAST_EVIDENCE = 3.0
# The Jarque-Bera statistic is χ² with two degrees of freedom for a Gaussian: it passes 25 once in 270,000.
_LEAST_JARQUE_BERA = 25.0


def pool(draws: list[Array], weights: Array) -> tuple[Array, np.ndarray]:
    """Draws from all inputs in proportion to their weights, each labelled with its contiguous block."""
    available = 1 / np.sum(weights**2 / [len(points) for points in draws])
    counts = np.ceil(weights * min(_POOLED_DRAWS, available)).astype(int)
    pooled, blocks = [], []
    for index, (points, count) in enumerate(zip(draws, counts, strict=True)):
        place = (np.arange(count) + 0.5) / count
        pooled.append(points[(place * len(points)).astype(int)])
        blocks.append(index * _BLOCKS_PER_INPUT + (place * _BLOCKS_PER_INPUT).astype(int))
    return np.concatenate(pooled), np.concatenate(blocks)


def choose_components(points: Array, blocks: np.ndarray, rng: np.random.Generator) -> int:
    """The size of mixture that held-out blocks clearly prefer. One means a Gaussian.

    Whole blocks are held out, and are the unit of the standard error, because neighbouring draws of a
    Markov chain are not independent evidence.
    """
    held_out = (blocks + blocks // _BLOCKS_PER_INPUT) % 4 == 1
    if len(np.unique(blocks[held_out])) < 2 or np.sum(~held_out) < 50:
        return 1
    directions = non_gaussian_directions(points[~held_out])
    if not directions.size:
        return 1
    training, testing = points[~held_out] @ directions, points[held_out] @ directions
    # The Gaussian is fitted to the held-out draws themselves, so a mixture can win only by its shape. In
    # many dimensions a direction picked for its wide training draws has narrow held-out ones.
    chosen, best = 1, _fit(testing, 1, rng).log_prob(testing)
    for components in _CANDIDATE_COMPONENTS:
        scores = _fit(training, components, rng).log_prob(testing)
        if _is_clear_gain(scores - best, blocks[held_out]):
            chosen, best = components, scores
    return chosen


def starting_mixture(points: Array, components: int, rng: np.random.Generator) -> Mixture:
    """A mixture fitted in the least Gaussian directions, and standard normal in the others."""
    dim = points.shape[1]
    directions = np.eye(dim) if dim <= 3 else non_gaussian_directions(points, at_least=1)
    fitted = _fit(points @ directions, components, rng)
    factors = directions @ fitted.factors @ directions.T + np.eye(dim) - directions @ directions.T
    return Mixture(fitted.weights, fitted.means @ directions.T, factors)


def non_gaussian_directions(points: Array, at_least: int = 0) -> Array:
    """Orthonormal columns along which white points have clear skewness or excess kurtosis."""
    dim = points.shape[1]
    weighted = points * np.sum(points**2, axis=1, keepdims=True)
    candidates = np.column_stack([np.eye(dim), np.linalg.eigh(weighted.T @ points)[1], weighted.mean(axis=0)])
    found = np.zeros((dim, 0))
    while found.shape[1] < min(dim, _MOST_DIRECTIONS):
        candidates = candidates - found @ (found.T @ candidates)
        lengths = np.linalg.norm(candidates, axis=0)
        candidates = candidates[:, lengths > 1e-6] / lengths[lengths > 1e-6]
        scores = _jarque_bera(points @ candidates)
        if scores.max() < _LEAST_JARQUE_BERA and found.shape[1] >= at_least:
            break
        found = np.column_stack([found, candidates[:, scores.argmax()]])
    return found


def _jarque_bera(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    squares = centred**2
    variance = np.maximum(squares.mean(axis=0), 1e-12)
    skewness = np.mean(squares * centred, axis=0) / variance**1.5
    kurtosis = np.mean(squares**2, axis=0) / variance**2 - 3
    return len(columns) * (skewness**2 / 6 + kurtosis**2 / 24)


def _is_clear_gain(gains: Array, blocks: np.ndarray) -> bool:
    """Inputs of different shapes gain different amounts, so only the spread within each is noise."""
    inputs = np.unique(blocks // _BLOCKS_PER_INPUT, return_inverse=True)[1]
    residuals = gains - (np.bincount(inputs, gains) / np.bincount(inputs))[inputs]
    totals = np.bincount(np.unique(blocks, return_inverse=True)[1], residuals)
    freedom = len(totals) - inputs.max() - 1
    # With a single block from each input, each block is a single draw.
    variance = np.sum(totals**2) * len(totals) / freedom if freedom else len(gains) * gains.var()
    error = np.sqrt(variance) / len(gains)
    return bool(gains.mean() > max(_LEAST_GAIN, _LEAST_EVIDENCE * error))


def _fit(points: Array, components: int, rng: np.random.Generator) -> Mixture:
    """Expectation-maximisation, with log densities linear in the features (x xᵀ, x, 1)."""
    extended = np.column_stack([points, np.ones(len(points))])
    features = (extended[:, :, None] * extended[:, None, :]).reshape(len(points), -1)
    shares = _first_shares(points, components, rng)
    for _ in range(_EM_ROUNDS if components > 1 else 0):
        logits = _log_density_coefficients(_maximise(shares @ features, points.shape[1])) @ features.T
        shares = np.exp(np.maximum(logits - logits.max(axis=0), -50))
        shares /= shares.sum(axis=0)
    return _maximise(shares @ features, points.shape[1])


def _first_shares(points: Array, components: int, rng: np.random.Generator) -> Array:
    """Equal slices along the first direction for two components, else the cells around random draws."""
    if components == 2:
        cells = (points[:, 0] > np.median(points[:, 0])).astype(int)
    else:
        centres = points[rng.choice(len(points), components, replace=len(points) < components)]
        cells = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    return (cells == np.arange(components)[:, None]).astype(float)


def _maximise(sums: Array, dim: int) -> Mixture:
    """Each component also gets one pseudo-draw, so that none collapses onto a repeated point."""
    sums = sums.reshape(-1, dim + 1, dim + 1)
    counts = sums[:, -1, -1] + 1e-6
    means = sums[:, -1, :-1] / counts[:, None]
    scatter = sums[:, :-1, :-1] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
    covariances = (scatter + np.eye(dim) / 2) / (counts[:, None, None] + 1)
    return Mixture((counts + 1) / np.sum(counts + 1), means, np.linalg.cholesky(covariances))


def _log_density_coefficients(mixture: Mixture) -> Array:
    inverses = np.linalg.inv(mixture.factors)
    standardise = np.concatenate([inverses, -inverses @ mixture.means[:, :, None]], axis=2)
    coefficients = -np.swapaxes(standardise, 1, 2) @ standardise / 2
    coefficients[:, -1, -1] += np.log(mixture.weights) - np.linalg.slogdet(mixture.factors)[1]
    return coefficients.reshape(len(coefficients), -1)
