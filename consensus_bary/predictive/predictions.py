"""Means, intervals and new outcomes for encoded rows."""

import contextlib
from typing import cast

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.families.ordinal import Ordinal
from consensus_bary.models.regression.rows import Rows
from consensus_bary.predictive.fitted import Fitted


def column_names(family: Family) -> list[str]:
    # A level never starts a cell, where a spreadsheet might take it for a formula.
    return ["mean", "lower", "upper", "y_lower", "y_upper", *(f"p({level})" for level in family.levels)]


def new_outcomes(fitted: Fitted, rows: Rows, eta: Array, rng: np.random.Generator) -> Array:
    return fitted.family.random(rng, eta, *fitted.extras, trials=rows.trials).astype(float, copy=False)


def predicted_outcomes(fitted: Fitted, rows: Rows, eta: Array, rng: np.random.Generator) -> Array:
    """New outcomes as the user would write them."""
    return as_reported(fitted.family, new_outcomes(fitted, rows, eta, rng))


def level_shares(fitted: Fitted, eta: Array) -> Array:
    """Of an ordered outcome: (draws, rows, levels)."""
    return cast(Ordinal, fitted.family).probabilities(eta, *fitted.extras)


def expected_outcomes(fitted: Fitted, rows: Rows, eta: Array) -> Array:
    if fitted.family.is_ordered:
        return level_shares(fitted, eta) @ level_numbers(fitted.family)
    return fitted.family.mean(eta, *fitted.extras, trials=rows.trials)


def outcomes_and_means(fitted: Fitted, rows: Rows, eta: Array, rng: np.random.Generator) -> Array:
    return np.vstack([predicted_outcomes(fitted, rows, eta, rng), expected_outcomes(fitted, rows, eta)])


def summaries(fitted: Fitted, rows: Rows, eta: Array, rng: np.random.Generator, prob: float) -> Array:
    """(columns, rows)."""
    family, outcomes = fitted.family, predicted_outcomes(fitted, rows, eta, rng)
    if family.is_ordered:
        probabilities = level_shares(fitted, eta)
        means: Array = probabilities @ level_numbers(family)
        of_levels = list(probabilities.mean(0).T)
    else:
        means, of_levels = expected_outcomes(fitted, rows, eta), []
    return np.array([means.mean(0), *_interval(means, prob), *_interval(outcomes, prob), *of_levels])


def level_numbers(family: Family) -> Array:
    """The levels themselves if they are all numbers, and otherwise their places from 1."""
    with contextlib.suppress(ValueError):
        if np.isfinite(numbers := np.array(family.levels, float)).all():
            return numbers
    return np.arange(1.0, len(family.levels) + 1)


def _interval(draws: Array, prob: float) -> Array:
    """Between two of the draws, so that counts stay whole. A further draw falls there with this chance."""
    beyond = max(round((1 - prob) / 2 * (len(draws) + 1)), 1)
    ordered = draws.T.copy()
    ordered.sort()
    return ordered[:, [beyond - 1, -beyond]].T


def as_reported(family: Family, y: Array) -> Array:
    """An ordered outcome's codes become its levels' numbers."""
    return level_numbers(family)[y.astype(np.intp) - 1] if family.is_ordered else y
