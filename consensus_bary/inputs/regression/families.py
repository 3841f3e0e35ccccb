"""The built-in likelihoods: which outcomes each takes, and where its intercept is expected."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from consensus_bary.core.arrays import Array
from consensus_bary.core.settings import check_choice

_YES_NO = dict.fromkeys(("yes", "y", "true", "t", "1"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "f", "0"), 0.0
)
_LARGEST_STAN_INTEGER = 2**31 - 1


@dataclass(frozen=True)
class Family:
    name: str
    takes: str
    accepts: Callable[[Array], np.ndarray]
    link: Callable[[float], float] | None  # None for a continuous outcome, which is standardised instead
    noise_parameter: str | None = None

    def read_outcome(self, values: pd.Series) -> Array:
        """The outcome as numbers, with NaN wherever this family cannot take it."""
        if pd.api.types.is_numeric_dtype(values):
            numbers = values.to_numpy(float)
        elif self.name == "bernoulli":
            numbers = values.astype(str).str.strip().str.lower().map(_YES_NO).to_numpy(float)
        else:
            numbers = pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float)
        return np.where(self.accepts(numbers), numbers, np.nan)


def _is_count(values: Array) -> np.ndarray:
    return (values >= 0) & (values <= _LARGEST_STAN_INTEGER) & (values == np.round(values))


def _is_binary(values: Array) -> np.ndarray:
    return (values == 0) | (values == 1)


def _logit(share: float) -> float:
    return np.log(share / (1 - share))


_COUNTS = "whole numbers from 0 to 2,147,483,647"
_BINARY = '0 and 1, yes and no, or true and false; for other labels write I(column == "label")'
FAMILIES = {
    "poisson": Family("poisson", _COUNTS, _is_count, np.log),
    "negbin": Family("negbin", _COUNTS, _is_count, np.log, "phi"),
    "bernoulli": Family("bernoulli", _BINARY, _is_binary, _logit),
    "gaussian": Family("gaussian", "finite numbers", np.isfinite, None, "sigma"),
}


def find_family(name: str | None) -> Family:
    check_choice("--family", name, list(FAMILIES))
    return FAMILIES[str(name)]
