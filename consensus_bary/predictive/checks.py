"""Observed outcomes against ones that the fitted model replicates. The result goes into metrics.json."""

from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.family import COUNTS, POSITIVE, Family
from consensus_bary.models.regression.rows import Rows
from consensus_bary.predictive.fitted import Fitted
from consensus_bary.predictive.misfit import Statistic, misfit_sentence
from consensus_bary.predictive.predictions import new_outcomes

REPLICATES = 100
_BARS, _BANDS, _FURTHEST = 30, 10, 1e100
_SHARES = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]


def check_model(
    fitted: Fitted, rows: Rows, rng: np.random.Generator, is_prior: bool = False
) -> dict[str, Any]:
    """Each of the rows counts once."""
    family, eta = fitted.family, fitted.eta(rows)
    means = family.mean(eta, *fitted.extras, trials=rows.trials)
    replicated = new_outcomes(fitted, rows, eta, rng)
    observed, expected = (_measures(family, rows, y, means) for y in (rows.y[None], replicated))
    statistics = {name: Statistic(observed[name], expected[name]) for name in observed}
    return {
        "observations": len(rows.y),
        "replicates": fitted.count,
        "statistics": {name: statistic.summary for name, statistic in statistics.items()},
        "misfit": misfit_sentence(family, statistics, rows.y, means.mean(0)),
        "outcomes": None if family.name == "bernoulli" else _histogram(family, rows.y, replicated, is_prior),
        "quantiles": {"shares": _SHARES}
        | {
            name: np.quantile(y, _SHARES, method="inverted_cdf")
            for name, y in (("observed", rows.y), ("replicated", replicated))
        },
        "calibration": _calibration(rows.y, replicated, means.mean(0)),
    }


def _measures(family: Family, rows: Rows, y: Array, means: Array) -> dict[str, Array]:
    """For each draw."""
    residuals = np.log(y / means) if family.outcome is POSITIVE else y - means
    if family.outcome is COUNTS:  # so that the largest counts do not decide alone
        residuals = residuals / np.sqrt(1 + (means.mean(0) if rows.trials is None else rows.trials))
    if family.outcome.is_discrete:
        zeros = {} if family.is_ordered else {"zeros": (y == 0).mean(1)}
        return {"dispersion": (residuals**2).mean(1)} | zeros
    residuals -= np.median(residuals, 1, keepdims=True)
    variance, distance = residuals.var(1), np.abs(residuals).mean(1)
    # Moments beyond the second would be at the mercy of one outlier.
    return {
        "dispersion": variance,
        "skew": residuals.mean(1) / distance,
        "tails": np.sqrt(variance) / distance,
    }


def _histogram(family: Family, y: Array, replicated: Array, is_prior: bool) -> dict[str, Any]:
    """The share of outcomes in each bar. The bars at the ends take whatever lies beyond them."""
    ends = np.quantile([y, replicated[0]], [0.005, 0.995], axis=1)
    if is_prior:  # whose replicates differ far more from each other
        wide = np.quantile(replicated, [0.02, 0.98], method="inverted_cdf")
        ends = np.clip(np.c_[ends[:, 0], wide], -_FURTHEST, _FURTHEST)
    low, high = ends.min(), ends.max()
    if family.is_ordered:
        edges = np.arange(len(family.levels) + 1) + 0.5
    elif family.outcome.is_discrete:
        width = (high - low) // _BARS + 1
        edges = np.arange(np.floor(low) - 0.5, np.ceil(high) + width, width)
    else:
        edges = np.linspace(low, high, _BARS + 1)
    bars = np.searchsorted(edges[1:-1], np.vstack([y, replicated]))
    shares = np.array([np.bincount(row, minlength=len(edges) - 1) for row in bars]) / len(y)
    return {"edges": edges, "levels": list(map(str, family.levels))} | _band(shares)


def _calibration(y: Array, replicated: Array, means: Array) -> dict[str, Any]:
    """The average outcome in each tenth of the rows, by their fitted means."""
    cuts = np.quantile(means, np.arange(1, _BANDS) / _BANDS)
    bands = np.unique(np.searchsorted(cuts, means), return_inverse=True)[1]
    averages = np.array([np.bincount(bands, row) for row in (means, y, *replicated)]) / np.bincount(bands)
    return {"fitted": averages[0]} | _band(averages[1:])


def _band(values: Array) -> dict[str, Any]:
    """The first row is observed, and the others are replicated."""
    lower, upper = np.quantile(values[1:], [0.05, 0.95], axis=0)
    return {"observed": values[0], "lower": lower, "upper": upper}
