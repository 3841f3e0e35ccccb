"""The expected log predictive density (ELPD) of a run, from each row's, and the ranking of several runs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, arviz_compat, counted, listing, warn
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import NOT_NEGATIVE, Family
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.prediction.fitted import Fitted
from consensus_bary.regression.prediction.psis import LeaveOneOut, highest_good_k
from consensus_bary.regression.rows import Rows

_WORK = 50_000_000  # draws times rows
_FEWEST_DRAWS = 1_000
_MOST_POINTWISE = 20_000_000


def draws_to_use(available: int, rows: int) -> int:
    return min(available, max(_WORK // rows, _FEWEST_DRAWS))


def leave_out_each(fitted: Fitted, rows: Rows, _start: int) -> Array:
    log_likelihood = fitted.family.log_likelihood(rows.observed, *fitted.arguments(rows))
    return LeaveOneOut(len(rows.y), fitted.count).add(log_likelihood).result()


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What a run's scores are of, so that runs are ranked only if those are the same."""

    values: str  # a digest of the outcomes, or of their limits
    ends: str  # a digest of the censored rows' other ends
    classes: str | None  # of discrete outcomes: a digest of which rows have the same one
    has_levels: bool  # If so, the values are only the places of the levels.
    is_probability: np.ndarray  # for each row. Any other row's score is a density.

    @classmethod
    def of(cls, family: Family, seen: Observed) -> "Outcomes":
        end = seen.y if seen.end is None else seen.end
        if family.outcome is NOT_NEGATIVE:  # A hurdle's zero is the event that a tobit's is.
            end = np.where(seen.y == 0, -np.inf, end)
        is_discrete = family.outcome.is_discrete
        return cls(
            digest(np.float32(seen.y) + 0),  # Adding zero turns −0 into 0.
            digest(np.float32(end) + 0),
            digest(pd.factorize(seen.y)[0]) if is_discrete else None,
            family.has_levels,
            is_discrete | (end != seen.y),
        )


@dataclass(frozen=True, eq=False)
class Score:
    """A row of weight 3 is three observations, of which one is left out at a time."""

    name: str
    draws: int
    places: pd.Index
    weights: Array
    elpd: Array
    within: Array  # the log predictive density of a row that was not left out
    k_hat: Array
    outcomes: Outcomes | None = None  # They are unknown for a program.

    def total(self, values: Array) -> tuple[float, float]:
        """Over the observations, and its standard error."""
        total = float(self.weights @ values)
        return total, math.sqrt(self.weights @ (values - total / self.weights.sum()) ** 2)

    @property
    def parameters(self) -> float:
        return self.total(self.within - self.elpd)[0]

    @property
    def is_doubtful(self) -> np.ndarray:
        return self.k_hat > highest_good_k(self.draws)

    def report_doubts(self) -> None:
        if (bad := ~np.isfinite(self.elpd)).any():
            raise InputError(
                f"{self.name}: the log likelihood of {self.places.name} {self.places[bad.argmax()]} is not "
                "finite at every draw, so it cannot be left out. Correct the row or the model."
            )
        if count := int(self.is_doubtful.sum()):
            worst = np.argsort(-self.k_hat)[: min(count, 3)]
            named = listing(f"{self.places.name} {self.places[i]} ({self.k_hat[i]:.2f})" for i in worst)
            warn(
                f"{self.name}: k̂ is over {highest_good_k(self.draws):.2f} for {count:,} of "
                f"{counted(len(self.k_hat), 'row')}, and highest for {named}. Such a row moves the posterior "
                "too far for its score to be reliable, and the ELPD is probably too high. Look for outliers."
            )

    def to_arviz(self) -> Any:
        observations = int(self.weights.sum())
        pointwise = None
        if observations <= max(_MOST_POINTWISE, len(self.weights)):
            each = np.repeat(np.arange(len(self.weights)), self.weights.astype(np.intp))
            pointwise = self.places[each], self.elpd[each], self.k_hat[each]
        totals = *self.total(self.elpd), self.parameters
        doubts = bool(self.is_doubtful.any()), highest_good_k(self.draws)
        return arviz_compat.elpd_record(*totals, self.draws, observations, *doubts, pointwise)


def ranking(scores: list[Score]) -> pd.DataFrame:
    """The best first. A difference is from the best, and its error is from the rows' own differences."""
    best, *_ = scores = sorted(scores, key=lambda score: -score.total(score.elpd)[0])
    for score in scores:
        _check_comparable(best, score)
    return pd.DataFrame(
        [(*s.total(s.elpd), *s.total(s.elpd - best.elpd), s.parameters, s.is_doubtful.sum()) for s in scores],
        index=[score.name for score in scores],
        columns=["elpd", "se", "elpd_diff", "se_diff", "p_loo", "high_k"],
    )


def _check_comparable(first: Score, second: Score) -> None:
    both = f"{first.name} and {second.name}"
    is_program = None in (first.outcomes, second.outcomes)
    if not (
        np.array_equal(first.weights, second.weights) and (is_program or first.places.equals(second.places))
    ):
        raise InputError(
            f"{both} were fitted to different rows ({first.weights.sum():,.0f} and "
            f"{second.weights.sum():,.0f} observations), so they cannot be compared. Drop the rows that have "
            "a missing value in either formula, and run both again with the same weights."
        )
    if first.outcomes and second.outcomes:
        _check_same_outcomes(first.outcomes, second.outcomes, both)


def _check_same_outcomes(first: Outcomes, second: Outcomes, both: str) -> None:
    # A probability is the same however the levels are named or ordered.
    if (first.has_levels or second.has_levels) and first.classes == second.classes:
        return
    count = int(np.sum(first.is_probability != second.is_probability))
    if count and (first.values == second.values or first.has_levels or second.has_levels):
        raise InputError(
            f"{both} cannot be compared: for {counted(count, 'row')}, one gives a probability and the other "
            "a density, so their difference would change with the outcome's units. Compare families of "
            "counts or levels with each other, hurdles with hurdles, and runs with the same censoring."
        )
    if first.has_levels or second.has_levels or (first.values, first.ends) != (second.values, second.ends):
        raise InputError(
            f"{both} have different outcomes, so they cannot be compared. Give both the same left side. For "
            "log(y), use y with --family lognormal."
        )
