"""Standard deviations on the user's scale, where a log or a logit can blow up a small error in a tail."""

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.evidence import SpreadGap, UncertainSpread
from consensus_bary.diagnostics.mixing import mean_ess
from consensus_bary.diagnostics.pareto import smooth_tails, tail_length

MAX_SPREAD_ERROR = 0.05
# From this k̂ of the squared deviations, draws understate their own error (Vehtari and others, 2024).
_HEAVY_K_HAT = 0.7
_UNDERSTATEMENT = 2.0
_STANDARD_ERRORS = 2.0


def spread_errors(chains: Array) -> Array:
    """The Monte Carlo error of each column's standard deviation, as a share of it."""
    squares = _standard_squares(chains)
    return np.nan_to_num(squares.std((0, 1)) / np.sqrt(mean_ess(squares)) / 2, nan=np.inf)


def uncertain_spreads(
    chains: Array, labels: list[str], deficits: Array | float = 0.0, relevance: Array | float = 1.0
) -> list[UncertainSpread]:
    """The columns of (chain, draw, column) whose standard deviation these draws do not settle.

    `deficits` are by how much another method found each one too small, as a share of it. Each column's
    Monte Carlo error is multiplied by its `relevance`.
    """
    with np.errstate(all="ignore"):
        varies = ~(np.ptp(chains, axis=(0, 1)) <= 1e-9 * np.abs(chains).max((0, 1)))
        squares = _standard_squares(chains).reshape(-1, len(labels))
        margins = relevance * np.where(_k_hats(squares) > _HEAVY_K_HAT, _UNDERSTATEMENT, 1.0)
        errors = np.maximum(margins * spread_errors(chains), deficits)
        if_independent = np.maximum(margins * squares.std(0) / np.sqrt(len(squares)) / 2, deficits)
    return [
        UncertainSpread(labels[k], float(min(errors[k], 1.0)), bool(if_independent[k] < MAX_SPREAD_ERROR))
        for k in np.argsort(-errors, kind="stable")
        if varies[k] and errors[k] > MAX_SPREAD_ERROR
    ]


def spread_deficits(weighed: Array, weights: Array, draws: Array) -> Array:
    """By how much each column's weighted standard deviation exceeds that of the `draws`, beyond its noise."""
    with np.errstate(all="ignore"):
        logs, parts = log_spread(np.nan_to_num(weighed - np.median(draws, axis=0)), weights)
        gaps = logs - _STANDARD_ERRORS * np.linalg.norm(parts, axis=0) - np.log(draws.std(0))
    return np.expm1(np.clip(np.nan_to_num(gaps), 0, 10))


def errors_from_tail(weighed: Array, masses: Array, draws: Array) -> Array:
    """The Monte Carlo error that a heavy tail gives each column's sd, whether or not the `draws` reached it.

    The tail is given as points, each with its share of the whole posterior's mass.
    """
    with np.errstate(all="ignore"):
        kurtoses = masses @ np.nan_to_num((weighed - draws.mean(0)) / draws.std(0), posinf=0, neginf=0) ** 4
    return _UNDERSTATEMENT * np.sqrt(kurtoses / len(draws)) / 2


def spread_gap(weighed: Array, weights: Array, draws: Array, labels: list[str]) -> SpreadGap:
    """How far the `draws` are from the values that were drawn from the same fit and `weighed`."""
    with np.errstate(all="ignore"):
        origin = np.median(draws, axis=0)
        uniform = np.full(len(weights), 1 / len(weights))
        weighed = np.nan_to_num(weighed - origin)
        draws = draws - origin
        true, true_errors = log_spread(weighed, weights)
        own, own_errors = log_spread(weighed, uniform)
        # The same points with and without their weights have little noise, but the draws go further out.
        gaps = np.maximum(
            np.abs(true - own) - _STANDARD_ERRORS * np.linalg.norm(true_errors - own_errors, axis=0),
            np.abs(true - np.log(draws.std(0))) - _STANDARD_ERRORS * np.linalg.norm(true_errors, axis=0),
        )
    gaps = np.where(np.ptp(draws, axis=0) > 1e-12 * np.abs(origin), np.nan_to_num(gaps), 0)
    return SpreadGap(labels[int(gaps.argmax())], float(np.expm1(np.clip(gaps.max(), 0, 10))))


def log_spread(values: Array, weights: Array) -> tuple[Array, Array]:
    """The log of each column's weighted sd, and each point's part in its error."""
    squares = (values - weights @ values) ** 2
    variances = weights @ squares
    return np.log(variances) / 2, weights[:, None] * (squares / variances - 1) / 2


def _standard_squares(chains: Array) -> Array:
    return ((chains - chains.mean((0, 1))) / np.maximum(chains.std((0, 1)), 1e-300)) ** 2


def _k_hats(squares: Array) -> Array:
    top = np.log(np.sort(squares, axis=0)[-tail_length(len(squares)) - 1 :]).T
    return smooth_tails(top - top[:, -1:])[1]
