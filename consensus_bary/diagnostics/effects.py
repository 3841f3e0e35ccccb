"""The checks that are particular to multilevel chains: every effect's mixing and spread."""

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.evidence import EffectsHealth


def summarise_batches(means: Array, variances: Array, length: int) -> Array:
    """From (chain, batch, effect), for chains of that length: split R-hat, and ESS by batch means."""
    chains, batches, _ = means.shape
    draws = chains * length
    half = length // 2
    between_batches = means.var((0, 1))
    total = variances.mean((0, 1)) + between_batches
    between_halves = means.reshape(2 * chains, batches // 2, -1).mean(1).var(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        within = (total - between_halves) * half / (half - 1)
        rhat = np.sqrt((half - 1) / half + between_halves * 2 * chains / (2 * chains - 1) / within)
        ess = (chains * batches - 1) * total / between_batches
    mean = means.mean((0, 1))
    # A derived quantity may be constant. Chains that never moved are caught by the global parameters.
    varies = total > (1e-12 * mean) ** 2
    return np.array([mean, np.sqrt(total * draws / (draws - 1)), *np.where(varies, [rhat, ess], np.nan)])


def batch_spread_errors(means: Array, variances: Array) -> Array:
    """The Monte Carlo error of each effect's standard deviation, as a share of it, by batch means."""
    mean = means.mean((0, 1))
    squares = variances + (means - mean) ** 2
    total = squares.mean((0, 1))
    batches = means.shape[0] * means.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            total > (1e-12 * mean) ** 2, squares.std((0, 1)) / total / np.sqrt(batches - 1) / 2, 0
        )


def effects_health(summary: Array, spread_errors: Array, layout: Layout, draws: int) -> EffectsHealth:
    labels = layout.labels
    rhat = np.fmax(summary[2], 1.0)
    ess = np.fmin(summary[3], draws)
    return EffectsHealth(
        rhat=float(rhat.max()),
        rhat_parameter=labels[rhat.argmax()],
        ess=float(ess.min()),
        ess_parameter=labels[ess.argmin()],
        spread_error=float(spread_errors.max()),
        spread_parameter=labels[spread_errors.argmax()],
    )
