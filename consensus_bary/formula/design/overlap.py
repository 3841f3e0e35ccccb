"""The rows that two tables share beyond chance, where both are at hand.

Honest batches share rows too: by chance if their columns are discrete, and by design if they repeat the
same predictors. Each of those is ruled out by a test of its own.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from consensus_bary.core.numerics import Indices

_STANDARD_ERRORS = 4.5
_FEWEST_SHARED = 15  # rows, beyond those that shuffled outcomes give
_LEAST_AGREEMENT = 0.9  # which leaves room for some corrected and deleted rows
# So many times as many rows as shuffled outcomes give are shared only if the noise is nearly nil.
_OVERWHELMING = 20
_MOST_BY_LUCK = 3  # rows that shuffled outcomes may usually give, when one shuffle gave none


def shared_rows(outcome: Indices, predictors: Indices, others: Sequence[Indices], first: int) -> int:
    """Return how many rows two tables share, or 0 if two honest batches might share as many.

    Each array codes some columns' values, for the `first` table's rows and then for the second's. The
    `others` are columns that the model does not use. Any may have been rewritten, so each is tried alone too.
    """
    trials = [[], *([column] for column in others), *[list(others)] * (len(others) > 1)]
    found = (_shared(outcome, predictors, columns, first) for columns in trials)
    return next((count for count in found if count), 0)


def joint_codes(columns: Sequence[np.ndarray]) -> Indices:
    """Return a code for each distinct combination of the columns' values."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def _shared(outcome: Indices, predictors: Indices, others: Sequence[Indices], first: int) -> int:
    rest = joint_codes([predictors, *others])
    rows = joint_codes([rest, outcome])
    if not _are_too_alike(rows, first):
        return 0
    shuffled = np.r_[outcome[:first], np.random.default_rng(0).permutation(outcome[first:])]
    by_design = _matches(joint_codes([rest, shuffled]), first)
    shared = _matches(rows, first)
    # A row that comes twice agrees in all its columns, once it agrees in the one that identifies it best.
    candidates = min(_matches(key, first) for key in (outcome, predictors, *others))
    agree = shared - by_design >= max(_LEAST_AGREEMENT * (candidates - by_design), _FEWEST_SHARED)
    return shared if agree or shared >= _OVERWHELMING * (by_design + _MOST_BY_LUCK) else 0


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
