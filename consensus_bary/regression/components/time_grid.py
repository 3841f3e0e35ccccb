"""The evenly spaced times on which a series is defined. Its rows may leave gaps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from consensus_bary.core import InputError
from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.formula.dates import BadValue, as_times
from consensus_bary.formula.values import as_labels

_MOST_ROUNDING = 0.05  # of a step, as when months are written 1969.083
_FARTHEST = 10**9  # steps, so that a code cannot overflow


class TimeGrid(NamedTuple):
    unit: str  # "number", or for dates "month", "day" or "second"
    origin: float
    step: float
    length: int

    @classmethod
    def of(cls, name: str, column: Any) -> "TimeGrid":
        times = _times(name, column).drop_duplicates()
        unit = _unit_of(times)
        distinct = np.unique(_counted(times, unit))
        if len(distinct) < 3:
            raise InputError(f"The series {name} needs at least 3 distinct times. Leave the term out.")
        gaps = np.diff(distinct)
        is_whole = (gaps % 1 == 0).all() and gaps.max() < 2**53
        steps = gaps / (np.gcd.reduce(gaps.astype(np.int64)) if is_whole else gaps.min())
        if (np.abs(steps - steps.round()) > _MOST_ROUNDING * steps).any():
            raise InputError(
                f"The times of {name} are not whole steps apart. Round them to a common step, or write s() "
                "for a smooth trend."
            )
        count = int(steps.round().sum())
        return cls(unit, float(distinct[0]), float(np.ptp(distinct) / count), count + 1)

    def positions(self, name: str, column: Any) -> Indices:
        """Return the nearest step of each time. It may lie beyond either end."""
        times = _times(name, column)
        if (times.dtype.kind == "M") == (self.unit == "number"):
            raise InputError(f"The times of {name} mix dates and numbers. Give them as when it was fitted.")
        steps = (_counted(times, self.unit) - self.origin) / self.step
        return np.clip(steps, -_FARTHEST, _FARTHEST).round().astype(np.intp)

    @property
    def labels(self) -> tuple[Label, ...]:
        counts = self.origin + self.step * np.arange(self.length)
        if self.unit == "number":
            return as_labels(pd.Index([float(f"{count:.15g}") for count in counts]))
        code = {"month": "M", "day": "D", "second": "s"}[self.unit]
        return tuple(map(str, counts.round().astype(np.int64).astype(f"datetime64[{code}]")))


def _times(name: str, column: Any) -> pd.Series:
    try:
        return as_times(column)
    except BadValue as error:
        raise InputError(f"The series {name} {error}") from None


def _unit_of(times: pd.Series) -> str:
    if times.dtype.kind != "M":
        return "number"
    if (times.dt.time != times.iloc[0].time()).any():
        return "second"
    is_monthly = times.dt.day.nunique() == 1 or times.dt.is_month_end.all()
    return "month" if is_monthly else "day"


def _counted(times: pd.Series, unit: str) -> Array:
    """Return the times in this unit, from 1970. Days and months go by the local clock."""
    if unit == "number":
        return times.to_numpy(float)
    if unit == "second":
        moments = times.dt.tz_convert(None) if times.dt.tz else times
        return moments.to_numpy("datetime64[s]").astype(float)
    local = times.dt.tz_localize(None).to_numpy()
    return local.astype("datetime64[M]" if unit == "month" else "datetime64[D]").astype(float)
