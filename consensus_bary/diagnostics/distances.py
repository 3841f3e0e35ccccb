"""BW₂²-UVP: the Bures-Wasserstein distance between two posteriors, in percent of the reference's variance."""

from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Moments, bures_squared, whitening

_NOISE_BLOCKS = 16
_NOISE_SPLITS = 12


def uvp(fit: Moments, reference: Moments, centered: bool = False, whitened: bool = False) -> float:
    """100·(‖m − m₀‖² + Bures²(Σ, Σ₀)) / tr Σ₀."""
    if not np.trace(reference.cov) > 0:
        raise InputError("The reference has no variance, so an error cannot be given as a share of it.")
    if whitened:
        matrix = whitening(reference.cov)
        fit = fit.mapped(matrix, reference.mean)
        reference = reference.mapped(matrix, reference.mean)
    shift = 0.0 if centered else np.sum((fit.mean - reference.mean) ** 2)
    return float(100 * (shift + bures_squared(fit.cov, reference.cov)) / np.trace(reference.cov))


def uvp_scores(draws: Array, reference: Array) -> dict[str, float]:
    fit = Moments.of(draws)
    truth = Moments.of(reference)
    return {
        "raw": uvp(fit, truth),
        "centered": uvp(fit, truth, centered=True),
        "whitened": uvp(fit, truth, whitened=True),
    }


def noise_floors(reference: Array) -> dict[str, Any]:
    """What the exact posterior would score against these draws, from their Monte Carlo error alone.

    Two halves differ by four times that. They are made of long blocks, to keep the autocorrelation.
    """
    blocks = np.array_split(reference, min(_NOISE_BLOCKS, len(reference) // 4 * 2))
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(_NOISE_SPLITS):
        order = rng.permutation(len(blocks))
        first, second = (np.concatenate([blocks[i] for i in half]) for half in np.array_split(order, 2))
        scores.append(uvp_scores(first, second))
    floors = {name: float(np.mean([score[name] for score in scores]) / 4) for name in scores[0]}
    return {"noise_floor": floors["whitened"], "noise_floors": floors}


def monte_carlo_error(dim: int, draws: float) -> float:
    """The whitened BW-UVP of so many independent draws' mean and covariance, in percent."""
    return 100 * (1 + (dim + 1) / 4) / max(draws, 1.0)
