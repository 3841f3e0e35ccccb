"""Draws in a plain table: a row for each draw, a column for each scalar, and perhaps some that count rows."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing, warn
from consensus_bary.core.draws import STAT_NAMES, Draws, is_sampler_column, sampler_stats
from consensus_bary.core.draws.column_names import tuple_parts
from consensus_bary.readers.draws.selection import DrawsRequest
from consensus_bary.readers.tables.delimited import count_lines
from consensus_bary.readers.tables.dialect import UNNAMED, sniff
from consensus_bary.readers.tables.notation import is_quantity
from consensus_bary.readers.tables.read import read_delimited, read_table, tidy_frame
from consensus_bary.readers.text import encoding_of

_CHAIN = {"chain", ".chain", "chain__", "chain_id", "chains"}
_DRAW = {"draw", ".draw", "draw__", "iteration", ".iteration", "iterations", "iter", "iter__"}
_ROW = {"index", "sample", "...1", "level_0", "x"}
_SUMMARY = {"r_hat", "rhat", "n_eff", "ess_bulk", "mcse", "se_mean", "hdi_3%", "2.5%", "q5", "50%"}
_LONG_FORM = {"variable", ".variable", "parameter", "param", "name", "key"}
_STAN_STATS = {name: spelling for spelling, name in STAT_NAMES.items() if is_sampler_column(spelling)}
# Turing's sampler columns have ordinary names, so they count as such only beside this one.
_TURING_MARK = "hamiltonian_energy"
_TURING = {
    *("lp", "n_steps", "is_accept", "acceptance_rate", "log_density", "hamiltonian_energy", "tree_depth"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error", "numerical_error", "step_size"),
    *("nom_step_size", "logprior", "loglikelihood", "logjoint"),
}


def read_plain_csv(path: Path, request: DrawsRequest) -> Draws:
    dialect = sniff(path, encoding_of(path))

    def wanted(names: list[str]) -> list[str]:
        chosen = _wanted(names, request)
        request.check_size(count_lines(path) - dialect.lines_above_data, len(chosen))
        return chosen

    frame, restarts = read_delimited(path, dialect, wanted, may_be_cut_off=True)
    return _from_table(frame, request, restarts)


def read_binary_table(path: Path, request: DrawsRequest) -> Draws:
    return _from_table(read_table(path, lambda names: _wanted(names, request)), request)


def from_frame(frame: pd.DataFrame | pd.Series, request: DrawsRequest) -> Draws:
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame.columns, pd.MultiIndex):
        # ArviZ's tuples, as they would stand in a file.
        frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    levels = [name for name in frame.index.names if str(name).lower() in _CHAIN | _DRAW and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    draws = _from_table(tidy_frame(frame, request.label, lambda names: _wanted(names, request)), request)
    return replace(draws, places=None)


def _without_groups(names: list[str]) -> dict[str, str]:
    """What to call the columns to keep. With several groups, ArviZ starts each name with the group's."""
    parts = {name: tuple_parts(name) for name in names}
    if not any(part[:1] == ("posterior",) for part in parts.values()):
        return {name: name for name in names}
    plain = {name: name for name in names if not parts[name]}
    for name, (group, *rest) in ((name, part) for name, part in parts.items() if part):
        if group == "posterior":
            plain[name] = str(tuple(rest) if rest[1:] else rest[0])
        elif group == "sample_stats" and len(rest) == 1 and rest[0] in _STAN_STATS:
            plain[name] = _STAN_STATS[str(rest[0])]
    return plain


def _wanted(names: list[str], request: DrawsRequest) -> list[str]:
    plain = _without_groups(names)
    chosen = set(_chosen(list(plain.values()), request))
    return [name for name in plain if plain[name] in chosen]


def _chosen(names: list[str], request: DrawsRequest) -> list[str]:
    _refuse_other_tables(names, request)
    if request.variables is None:
        return names
    model = _model_columns(names)
    candidates = [name for name in model if not name.startswith(UNNAMED)]
    chosen = {candidates[i] for i in request.columns(_numbered_as_theta(candidates))[1]}
    chosen |= STAT_NAMES.keys() - model
    return [name for name in names if name in chosen or name.lower() in _CHAIN | _DRAW]


def _refuse_other_tables(names: list[str], request: DrawsRequest) -> None:
    keys = {name.lower() for name in names}
    if ".log_weight" in keys:
        raise InputError(f"{request.label} holds weighted draws. Resample them, as resample_draws does in R.")
    if "mean" in keys and keys & _SUMMARY:
        raise InputError(
            f"{request.label} is a summary of draws. Give the draws themselves, one in each row."
        )
    if keys & {"value", ".value"} and keys & _LONG_FORM:
        raise InputError(f"{request.label} is in long form. Pivot it, so that each parameter has a column.")


def _model_columns(names: list[str]) -> list[str]:
    sampler = _TURING if _TURING_MARK in names else set()
    return [name for name in names if not is_sampler_column(name) and name not in sampler]


def _numbered_as_theta(names: list[str]) -> list[str]:
    """Columns that have only numbers are an array, named as a bare array is."""
    numbers = [name for name in names if name.lower() not in _CHAIN | _DRAW]
    if not all(name.isdecimal() for name in numbers):
        return names
    return [f"theta[{name}]" if name.isdecimal() else name for name in names]


def _from_table(frame: pd.DataFrame, request: DrawsRequest, restarts: Sequence[int] = ()) -> Draws:
    if posterior := [name for name in frame if tuple_parts(name)[:1] == ("posterior",)]:
        # A longer group, such as the prior, adds rows that hold none of the posterior.
        frame = frame.dropna(how="all", subset=posterior).rename(columns=_without_groups(list(frame)))
    if not len(frame):
        raise request.no_draws()
    counters = [name for name in frame if _is_counter(name, frame[name])]
    model = _model_columns(list(frame))
    rows, chain_lengths = _rows_by_chain(frame[counters], restarts, request.label)
    names = _without_notes(frame, [name for name in model if name not in counters], request)
    layout, order = request.columns(_numbered_as_theta(names))
    request.check_size(len(frame), layout.size)
    values = np.empty((len(frame), layout.size))
    for at, i in enumerate(order):
        values[:, at] = frame[names[i]].to_numpy(float, na_value=np.nan)[rows]
    sampler = [
        name for name in frame.columns.difference(model, sort=False) if frame[name].dtype.kind in "biuf"
    ]
    stats = {name: frame[name].to_numpy(float, na_value=np.nan)[rows] for name in sampler}
    places = str(frame.index.name), frame.index.to_numpy()[rows]
    draws = Draws(layout, values, chain_lengths, sampler_stats(stats), places)
    _warn_of_warmup(draws, request.label)
    return draws


def _is_counter(name: str, column: pd.Series) -> bool:
    """A parameter may be called `draw` or `index` too, but it would not be whole numbers."""
    key = name.lower()
    if key not in _CHAIN | _DRAW | _ROW and not name.startswith(UNNAMED):
        return False
    if column.dtype.kind not in "iuf":
        return key != "x"
    if key == "x":  # What R's read.csv calls the row names that write.csv wrote.
        return name == "X" and bool((column == np.arange(1, len(column) + 1)).all())
    return bool((column.dropna() % 1 == 0).all())


def _rows_by_chain(
    counters: pd.DataFrame, restarts: Sequence[int], label: str
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The order that lays the chains end to end, and their lengths."""
    chain = np.searchsorted(restarts, np.arange(len(counters)), side="right")
    name = next((name for name in counters if name.lower() in _CHAIN), None)
    if name:
        codes, levels = pd.factorize(counters[name], sort=True)
        if (codes < 0).any():
            place = f"{counters.index.name} {counters.index[codes.argmin()]}"
            raise InputError(f"{label}: {name!r} is empty in {place}. Fill it in.")
        chain = chain * len(levels) + codes
    rows = np.argsort(chain, kind="stable")
    draw = next((counters[name] for name in counters if name.lower() in _DRAW), None)
    if draw is not None and draw.dtype.kind in "if" and not draw.hasnans:
        if pd.MultiIndex.from_arrays([chain, draw]).is_unique:
            rows = np.lexsort((draw.to_numpy(), chain))
        # With no chain column, the count may simply start again with each chain.
        elif name or (draw.diff() == 0).any():
            raise InputError(
                f"{label} has several rows for one {draw.name!r} of a chain. If it is in long form, pivot it "
                "so that each scalar has a column. If it joins several runs, number their chains apart."
            )
    return rows, tuple(np.unique(chain, return_counts=True)[1].tolist())


def _without_notes(frame: pd.DataFrame, names: list[str], request: DrawsRequest) -> list[str]:
    """The columns of numbers. One of words is a remark, unless it was asked for or may be damaged numbers."""
    notes = [name for name in names if frame[name].dtype.kind not in "biuf"]
    for name in notes:
        cells = [str(cell) for cell in frame[name].dropna().unique()]
        if request.variables is not None or any(map(is_quantity, cells)):
            word = next((cell for cell in cells if not is_quantity(cell)), "text")
            raise InputError(
                f"{request.label}, column {name!r}: {word[:40]!r} is not a number. Correct or remove the "
                "column, or name the other variables with --vars."
            )
    if notes and len(notes) < len(names):
        warn(f"{request.label}: left out {listing(notes)}, whose values are not numbers.")
    return [name for name in names if name not in notes]


def _warn_of_warmup(draws: Draws, label: str) -> None:
    """Without Stan's comments, only a step size that is still being tuned gives warm-up away."""
    steps = draws.stats.get("step_size", np.empty(0))
    changes = len(np.unique(steps)) - len(draws.chain_lengths)
    # Jitter would vary it to the end.
    if changes > 10 and steps[-1] == steps[-2]:
        warn(f"{label}: the step size changes, so warm-up seems to be among the draws. Remove those rows.")
