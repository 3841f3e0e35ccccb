"""What a family of regressions must state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.families.extras import Extra
from consensus_bary.models.regression.families.observed import Observed

if TYPE_CHECKING:  # a worker that only computes densities need not import pandas
    import pandas as pd

_LARGEST_EXPONENT = 80  # that does not overflow in single precision


@dataclass(frozen=True)
class Link:
    function: Callable[[float], float]
    sums_exposure: bool = False  # whether offsets combine as their exponentials do, and not as they stand


@dataclass(frozen=True)
class Outcome:
    described: str  # what it may be, for messages
    accepts: Callable[[Array], np.ndarray]
    words: Mapping[str, float] = field(default_factory=dict)  # in lower case. Other text must be a number.
    is_discrete: bool = False

    def read(self, values: "pd.Series") -> Array:
        """The outcome as numbers, with NaN wherever it is not allowed."""
        import pandas as pd

        if not pd.api.types.is_numeric_dtype(values):
            text = values.astype(str).str.strip().str.lower()
            values = text.map(self.words) if self.words else pd.to_numeric(text, errors="coerce")
        numbers = values.to_numpy(float)
        return np.where(self.accepts(numbers), numbers, np.nan)


@dataclass(frozen=True)
class Stan:
    """Pieces of a program. Its text identifies a run, so rewording one orphans the folders that it wrote."""

    title: str
    data: str  # declares `y`
    row: str  # the log likelihood of row n, given eta[n]
    is_vectorised: bool = True  # whether that, without any [n], is the sum over rows
    prelude: str = ""  # local variables of the model
    prior_note: str = ""
    # A faster form of the likelihood, for a model without groups or weights.
    shortcut: str = ""
    shortcut_data: str = ""


class Family(ABC):
    """`eta` is the linear predictor, (..., rows), and each extra is (..., its size), on either scale."""

    name: str
    link: Link
    outcome: Outcome
    stan: Stan
    extras: tuple[Extra, ...] = ()
    standardises = False  # whether it is fitted to the outcome less the offset, standardised
    # What is proved of a row's log likelihood. Whatever is not proved is searched for other modes.
    is_log_concave = False  # in eta, whatever the extras are
    is_unimodal = False  # log-concave in eta and the extras together, whose own priors are so too
    # What makes group effects cheap to integrate out.
    is_normal = False  # `normal_outcome` is normal about eta, and the one extra is its sd
    pools_rows = False  # a sum of outcomes is an outcome, whose exp(eta) is the sum of theirs
    has_trials = False
    is_ordered = False
    levels: tuple[Label, ...] = ()  # of an ordered outcome, which is then their position from 1

    @abstractmethod
    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        """Each row's log likelihood less `constant`; and then its derivatives in eta and in each extra.

        They are yielded in turn, so that the first costs no more than itself. Each is (..., rows), or for a
        vector (..., size, rows).
        """

    @abstractmethod
    def mean(self, eta: Array, *extras: Array, trials: Any = None) -> Array: ...

    @abstractmethod
    def random(
        self, rng: np.random.Generator, eta: Array, *extras: Array, trials: Any = None
    ) -> np.ndarray: ...

    def constant(self, seen: Observed) -> Array | float:
        return 0.0

    def log_likelihood(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        """Of each row, counted once."""
        return next(self.kernel(seen, eta, *extras)) + self.constant(seen)

    def normal_outcome(self, seen: Observed) -> Array:
        return seen.y

    def read(self, values: "pd.Series") -> Array:
        return self.outcome.read(values)

    def with_levels(self, levels: tuple[Label, ...]) -> "Family":
        return self


def softplus(x: Array) -> Iterator[Array]:
    """log(1 + eˣ), and then its derivative. Several times as fast as np.logaddexp."""
    if isinstance(x, np.ndarray) and x.max(initial=0) < _LARGEST_EXPONENT:  # three passes fewer
        total = (odds := np.exp(x)) + 1
        yield np.log(total)
        yield np.divide(odds, total, out=odds)
        return
    small = np.exp(-np.abs(x))
    total = 1 + small
    yield np.maximum(x, 0) + np.log(total)
    yield np.maximum(small, x > 0) / total


def with_and_without_offset(likelihood: str, with_offset: str, without: str) -> str:
    first, second = (
        f"target += likelihood_power * {likelihood.format(part)};" for part in (with_offset, without)
    )
    return f"if (has_offset) {{\n  {first}\n}} else {{\n  {second}\n}}"


def _is_count(values: Array) -> np.ndarray:
    return (values >= 0) & (values < 2**31) & (values == np.round(values))


def _is_positive(values: Array) -> np.ndarray:
    return values > 0


def _logit(share: float) -> float:
    return np.log(share / (1 - share))


IDENTITY, LOG, LOGIT = Link(float), Link(np.log, sums_exposure=True), Link(_logit)
COUNTS = Outcome("whole numbers from 0 to 2,147,483,647", _is_count, is_discrete=True)
NUMBERS, POSITIVE = Outcome("finite numbers", np.isfinite), Outcome("numbers above 0", _is_positive)
