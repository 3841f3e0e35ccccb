"""A row of data that leaves a program no density. A shard would fail on it, and count from its own rows."""

from bisect import bisect_left

import numpy as np

from consensus_bary.core import InputError, listing
from consensus_bary.core.numerics import Indices
from consensus_bary.models.stan.model import StanData, StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.rows import Rows

# Of the points that are tried, on the unconstrained scale. Stan tries 100 starts within 2 of zero.
_RADII = np.repeat([0.01, 2.0, 20.0, 500.0], [4, 100, 30, 30])
_WINDOWS = 6
_WINDOW_ROWS = (8, 1)


def has_density(model: StanModel) -> bool:
    rng = np.random.default_rng(0)
    points = (rng.uniform(-radius, radius, (1, model.dim)) for radius in _RADII)
    return any(np.isfinite(model.density(point)[0][0]) for point in points)


def check_rows(program: Program, data: StanData, rows: Rows, source: str) -> None:
    """For a program with no density on all the rows. It is refused if one row is seen to be the cause."""

    def are_sound(chosen: Indices) -> bool:
        try:
            # Repeated, so that every size stays as it is.
            return has_density(StanModel(program, rows.cut(data, np.resize(chosen, rows.count))))
        except InputError:
            return False

    starts = np.linspace(0, rows.count, _WINDOWS, endpoint=False).astype(int)
    windows = (np.arange(start, start + length) % rows.count for length in _WINDOW_ROWS for start in starts)
    if (sound := next(filter(are_sound, windows), None)) is None:
        return
    every = np.arange(rows.count)
    row = bisect_left(every, True, key=lambda last: not are_sound(np.union1d(sound, every[: last + 1])))
    if row == rows.count or are_sound(np.array([row])):
        return
    raise InputError(
        f"{source}: row {row + 1:,} has no density under {program.name}: {_entries(data, rows, row)}. "
        "Correct it or remove it, and any others like it."
    )


def _entries(data: StanData, rows: Rows, row: int) -> str:
    """The row's values that are not finite, or else all of them. As in Stan, indices count from one."""
    entries = {}
    for name, axis in rows.axes.items():
        for others, value in np.ndenumerate(np.take(data[name], row, axis)):
            place = ", ".join(str(index + 1) for index in (*others[:axis], row, *others[axis:]))
            entries[f"{name}[{place}]"] = value
    suspects = {name: value for name, value in entries.items() if not np.isfinite(value)} or entries
    return listing(
        f"{name} is {'NaN' if np.isnan(value) else f'{value:g}'}" for name, value in suspects.items()
    )
