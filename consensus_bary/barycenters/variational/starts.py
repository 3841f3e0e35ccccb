"""Whether white draws call for a Gaussian mixture, and the mixture to start from."""

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, pool
from consensus_bary.core.numerics.directions import embed, non_gaussian_directions
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture

_POOLED_DRAWS = 8_000
_BLOCKS_PER_INPUT = 8
_CANDIDATE_COMPONENTS = (2, 4, 8, 16)
_PRIOR = ImaginaryPoints(number=1, variance=0.5, shrinks_means=False)
# A larger mixture must gain this many nats per held-out draw, and this many standard errors.
_LEAST_GAIN = 0.02
_LEAST_EVIDENCE = 3.0


def choose_components(draws: list[Array], weights: Array, rng: np.random.Generator) -> int:
    """The size of mixture that held-out blocks clearly prefer. One means a Gaussian.

    Whole blocks are held out, and are the unit of the standard error, because neighbouring draws of a
    Markov chain are not independent evidence.
    """
    parts = pool(draws, weights, _POOLED_DRAWS, repeats=True)
    places = [(np.arange(len(part)) + 0.5) / len(part) * _BLOCKS_PER_INPUT for part in parts]
    blocks = np.concatenate([n * _BLOCKS_PER_INPUT + place.astype(int) for n, place in enumerate(places)])
    points = np.concatenate(parts)
    held_out = (blocks + blocks // _BLOCKS_PER_INPUT) % 4 == 1
    if len(np.unique(blocks[held_out])) < 2 or np.sum(~held_out) < 50:
        return 1
    directions = non_gaussian_directions(points[~held_out])
    if not directions.size:
        return 1
    training = points[~held_out] @ directions
    testing = points[held_out] @ directions
    # The Gaussian is fitted to the held-out draws themselves, so a mixture can win only by its shape. In
    # many dimensions a direction picked for its wide training draws has narrow held-out ones.
    chosen = 1
    best = _fit(testing, 1, rng).log_prob(testing)
    for components in _CANDIDATE_COMPONENTS:
        scores = _fit(training, components, rng).log_prob(testing)
        if _is_clear_gain(scores - best, blocks[held_out]):
            chosen = components
            best = scores
    return chosen


def starting_mixture(
    draws: list[Array], weights: Array, components: int, rng: np.random.Generator
) -> Mixture:
    """A mixture fitted in the least Gaussian directions, and standard normal in the others."""
    points = np.concatenate(pool(draws, weights, _POOLED_DRAWS, repeats=True))
    dim = draws[0].shape[1]
    directions = np.eye(dim) if dim <= 3 else non_gaussian_directions(points, at_least=1)
    return embed(_fit(points @ directions, components, rng), directions)


def cold_start(dim: int, components: int, rng: np.random.Generator) -> Mixture:
    """The standard normal, or components of half its variance scattered to look like it."""
    if components == 1:
        return Mixture.gaussian(np.zeros(dim), np.eye(dim))
    means = rng.standard_normal((components, dim))
    factors = np.tile(np.eye(dim), (components, 1, 1))
    return Mixture(np.full(components, 1 / components), means / np.sqrt(2), factors / np.sqrt(2))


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
    """From two halves along the first direction, or for more components the cells around random draws."""
    if components == 2:
        cells = (points[:, 0] > np.median(points[:, 0])).astype(int)
    else:
        centres = points[rng.choice(len(points), components, replace=len(points) < components)]
        cells = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    return fit_mixture(points, (cells == np.arange(components)[:, None]).astype(float), _PRIOR)
