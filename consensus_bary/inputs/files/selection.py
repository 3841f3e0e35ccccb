"""Telling a model's variables from a sampler's columns, and keeping those that were asked for."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus_bary.core import limits
from consensus_bary.core.arrays import Indices
from consensus_bary.core.column_names import parse_columns
from consensus_bary.core.errors import InputError
from consensus_bary.core.layout import Layout

_STAT_TYPES = {"diverging": bool, "tree_depth": np.int64, "n_steps": np.int64}
# ArviZ's name for each statistic, then what Stan, PyMC3, NumPyro and Turing call it.
_STAT_SPELLINGS = {
    "lp": ("lp__",),
    "diverging": ("divergent__", "n_divergent__", "divergent", "numerical_error"),
    "energy": ("energy__", "hamiltonian_energy"),
    "tree_depth": ("treedepth__", "treedepth", "depth"),
    "n_steps": ("n_leapfrog__", "n_leapfrog", "tree_size", "num_steps"),
    "step_size": ("stepsize__", "stepsize"),
    "acceptance_rate": ("accept_stat__", "accept_stat", "mean_tree_accept", "accept_prob"),
}
STAT_NAMES = {spelling: name for name, others in _STAT_SPELLINGS.items() for spelling in (name, *others)}


@dataclass(frozen=True)
class Request:
    """What to call a source of draws in messages, and which of its variables to keep."""

    label: str
    variables: Sequence[str] | None = None

    def choose(self, names: Sequence[str]) -> list[str]:
        if not names:
            raise InputError(f"{self.label} holds no variables of a model. Give the sampler's draws.")
        if self.variables is None:
            return list(names)
        if not self.variables:
            raise InputError(f"{self.label}: no variables were asked for. Name some of {listed(names)}.")
        return list(dict.fromkeys(name for asked in self.variables for name in self._find(asked, names)))

    def _find(self, asked: str, names: Sequence[str]) -> list[str]:
        if asked in names:
            return [asked]
        # A tuple's slots, and the cells of an incomplete array, are variables of their own.
        if parts := [name for name in names if name.startswith((f"{asked}:", f"{asked}[", f"{asked}."))]:
            return parts
        close = difflib.get_close_matches(asked, names, 1)
        cure = f"Did you mean {close[0]!r}?" if close else "Name whole variables, without indices."
        raise InputError(f"{self.label} has no variable {asked!r}. It has {listed(names)}. {cure}")

    def columns(self, names: Sequence[str]) -> tuple[Layout, Indices]:
        """The layout of the chosen variables among flat column names, and their columns in its order."""
        layout, order = parse_columns(names)
        chosen = self.choose(layout.names)
        return layout.select(chosen), order[layout.columns(chosen)]

    def check_size(self, draws: int, columns: int) -> None:
        cure = "Name the variables to keep with --vars, or thin the draws."
        limits.check_limit(draws * columns, limits.MAX_VALUES, f"{self.label}, draws times columns", cure)

    def no_draws(self) -> InputError:
        return InputError(f"{self.label} holds no draws. Check that the sampler finished, and run it again.")


def is_sampler_column(name: str) -> bool:
    """Stan reserves this ending. PyMC gives it to its unconstrained copies of parameters."""
    return name.endswith("__")


def sampler_stats(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the columns that ArviZ has a name for, under that name."""
    stats = {}
    for spelling, values in columns.items():
        if spelling in STAT_NAMES and values.dtype.kind in "biuf":
            name = STAT_NAMES[spelling]
            stats[name] = values.astype(_STAT_TYPES.get(name, float) if np.isfinite(values).all() else float)
    return stats


def listed(items: Sequence[object], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
