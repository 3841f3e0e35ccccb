"""Where the product of skewed shards lies.

Precision weighting extends each shard's score as a straight line, to a point about √K of its standard
deviations away. A skew γ curves the score, and over K shards that costs about γ·(K − 1)/2 of them.
"""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, covariance, matrix_power, pool

_POOLED_DRAWS = 100_000
_BLOCKS = 32  # of neighbouring draws, as those of a Markov chain are not independent
_NOISE_MULTIPLE = 2.0
_ROUNDS = 100
_DAMPING = 0.4
_SETTLED = 1e-3


class SkewedShards:
    """Likelihood-tempered shards, each with its own mean and covariance, and third moments in common."""

    def __init__(self, shards: Sequence[Array], weights: Array) -> None:
        self._weights = weights
        self._means = np.array([shard.mean(0) for shard in shards])
        self._whitenings = matrix_power(np.array([covariance(shard) for shard in shards]), -0.5)
        parts = zip(pool(shards, weights, _POOLED_DRAWS), self._means, self._whitenings, strict=True)
        self._white = np.vstack([(part - mean) @ whitening for part, mean, whitening in parts])

    def score(self, point: Array, trust: float) -> Array:
        """The gradient of the product's log density, with the third moments shrunk by `trust`."""
        offsets = self._offsets(point)
        nonlinearities = trust * _nonlinearities(self._white, offsets)
        # The curvature changes at a steady relative rate on the way out. That is exact for the logarithm of a
        # gamma variable, and unlike a parabola it never turns the score round.
        rates = np.clip(
            np.vecdot(nonlinearities, offsets) / np.vecdot(offsets, offsets).clip(1e-12), -10, None
        )
        rates = np.where(np.abs(rates) < 1e-4, 1e-4, rates)
        return self._total(nonlinearities * ((rates + np.expm1(-rates)) / rates**2)[:, None] - offsets)

    def trust(self, point: Array) -> float:
        """The share of the nonlinearity at this point that stands out from Monte Carlo noise."""
        offsets = self._offsets(point)
        blocks = np.array_split(self._white, min(_BLOCKS, len(self._white)))
        estimates = np.array([self._total(_nonlinearities(block, offsets)) for block in blocks])
        noise = estimates.var(0, ddof=1).sum() / len(blocks)
        return max(0.0, 1 - _NOISE_MULTIPLE * noise / max(np.sum(estimates.mean(0) ** 2), 1e-300))

    def _offsets(self, point: Array) -> Array:
        return np.einsum("kij,kj->ki", self._whitenings, point - self._means)

    def _total(self, scores: Array) -> Array:
        return np.einsum("k,kij,kj->i", self._weights, self._whitenings, scores)


def skew_shift(shards: Sequence[Array], weights: Array, mean: Array, cov: Array) -> Array:
    """What to add to the precision-weighted mean. Zero unless the draws clearly show a skew."""
    factor = np.linalg.cholesky(cov)
    skewed = SkewedShards([np.linalg.solve(factor, (shard - mean).T).T for shard in shards], weights)
    point = np.zeros(len(mean))
    trust = skewed.trust(point)
    for _ in range(_ROUNDS if trust else 0):
        step = skewed.score(point, trust)
        if (length := float(np.linalg.norm(step))) < _SETTLED:
            break
        point += _DAMPING * step / max(1.0, length)
    return factor @ point


def skew_error(shards: Sequence[Array], weights: Array, mean: Array, cov: Array, is_tempered: bool) -> float:
    """The whitened BW-UVP that the skews of shards, as they were sampled, leave in their product.

    To first order in a shard's third moments, its score at δ is −δ + E[z·((z·δ)² − |z|²)]/2. Where Monte
    Carlo noise hides that, the shards' curvatures still show it, as they differ with their places. Half of
    what that moves the product from the shards' average is then error, as far as the noise leaves room.
    """
    factor = np.linalg.cholesky(cov)
    blocks = np.zeros((_BLOCKS, len(mean)))
    for shard, weight in zip(shards, weights, strict=True):
        about = Mixture.gaussian(shard.mean(0), covariance(shard))
        white = about.standardised(shard)
        offset = about.standardised(mean[None])
        # What is left out has a mean of zero, and would carry most of the noise.
        radial = white * (np.vecdot(white, white) - len(mean) - 2)[:, None]
        for block, rows in zip(blocks, np.array_split(np.arange(len(white)), _BLOCKS), strict=True):
            if len(rows):
                score = _nonlinearities(white[rows], offset)[0] - radial[rows].mean(0)
                block += (weight if is_tempered else 1) * score / 2 @ np.linalg.solve(about.factor, factor)
    noise = blocks.var(0, ddof=1).sum() / _BLOCKS
    excess = np.sum(blocks.mean(0) ** 2) - noise
    margin = _NOISE_MULTIPLE * noise * np.sqrt(2 / len(mean))
    moved = np.linalg.solve(factor, weights @ np.array([shard.mean(0) for shard in shards]) - mean)
    return float(100 * max(np.clip(moved @ moved / 4, excess - margin, excess + margin), 0) / len(mean))


def _nonlinearities(white: Array, offsets: Array) -> Array:
    """E[z·(z·δ)²] for each offset δ, less two terms of mean zero that carry most of the noise."""
    along = white @ offsets.T
    squares = along**2 - np.vecdot(offsets, offsets)
    return squares.T @ white / len(white) - 2 * along.mean(0)[:, None] * offsets
