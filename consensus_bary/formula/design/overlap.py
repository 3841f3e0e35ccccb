"""The rows that two tables share beyond chance, where both are at hand.

Honest batches share rows too: by chance if their columns are discrete, and by design if they repeat the
same predictors. Each of those is ruled out by a test of its own.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from consensus_bary.core.numerics import Array, Indices

_STANDARD_ERRORS = 4.5
_FEWEST_SHARED = 15  # rows, beyond those that shuffled outcomes give
_LEAST_AGREEMENT = 0.9  # which leaves room for some corrected and deleted rows
_OVERWHELMING = 20  # times as many rows as shuffled outcomes give
_MOST_BY_LUCK = 3  # rows that shuffled outcomes may usually give, when one shuffle gave none


def shared_rows(outcome: Indices, predictors: Indices, others: Sequence[Indices], fitted: Array) -> int:
    """Return how many rows two tables share, or 0 if two honest batches might share as many.

    Each array of codes stands for some columns, in the first table's rows and then in the second's. The
    `others` are columns that the model does not use. Any may have been rewritten, so each is tried alone too.
    `fitted` is the linear predictor of the first table's rows.
    """
    # Each of those rows takes the outcome of the next in fitted value, which it might as well have had.
    order = np.lexsort([np.random.default_rng(0).random(len(fitted)), fitted])
    swapped = outcome.copy()
    swapped[order] = outcome[np.roll(order, 1)]
    trials = [[], *([column] for column in others), *[list(others)] * (len(others) > 1)]
    found = (_shared(outcome, swapped, predictors, columns, len(fitted)) for columns in trials)
    return next((count for count in found if count), 0)


def joint_codes(columns: Sequence[np.ndarray]) -> Indices:
    """Return a code for each distinct combination of the columns' values."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def _shared(
    outcome: Indices, swapped: Indices, predictors: Indices, others: Sequence[Indices], first: int
) -> int:
    rest = joint_codes([predictors, *others])
    rows = joint_codes([rest, outcome])
    if not _are_too_alike(rows, first):
        return 0
    shared = _matches(rows, first)
    if shared >= _OVERWHELMING * (_matches(joint_codes([rest, swapped]), first) + _MOST_BY_LUCK):
        return shared
    # Where several rows have the same predictors, they show what outcomes those predictors give.
    replicates = np.flatnonzero(np.bincount(rest)[rest] > 2)
    mixed = np.random.default_rng(0).permutation(replicates)
    in_order, at_random = (some[np.argsort(rest[some], kind="stable")] for some in (replicates, mixed))
    shuffled = swapped.copy()
    shuffled[in_order] = outcome[at_random]
    by_design = _matches(joint_codes([rest, shuffled]), first)
    # A row that comes twice agrees in all its columns, once it agrees in the one that identifies it best.
    candidates = min(_matches(key, first) for key in (outcome, predictors, *others))
    needed = max(_LEAST_AGREEMENT * (candidates - by_design), _FEWEST_SHARED)
    return shared if shared - by_design >= needed else 0


def _counts(codes: Indices, first: int) -> list[np.ndarray]:
    return [np.bincount(part, minlength=codes.max() + 1) for part in np.split(codes, [first])]


def _matches(codes: Indices, first: int) -> int:
    """Return how many rows of one table can be paired off with equal rows of the other."""
    return int(np.minimum(*_counts(codes, first)).sum())


def _are_too_alike(codes: Indices, first: int) -> bool:
    """Return whether equal rows are shared out between the tables more evenly than chance would do it.

    This is the lower tail of a test of homogeneity. Drift between batches only moves it the other way.
    """
    one, other = _counts(codes, first)
    is_repeated = one + other > 1
    totals = (one + other)[is_repeated]
    share = first / len(codes)
    variance = share * (1 - share)
    excess = one[is_repeated] - share * totals
    # If each count is binomial, each term has the mean 0 and the variance 2 (1 − 1 / total).
    terms = (excess**2 - (1 - 2 * share) * excess) / (totals * variance) - 1
    return bool(terms.sum() < -_STANDARD_ERRORS * np.sqrt(2 * (1 - 1 / totals).sum()))
