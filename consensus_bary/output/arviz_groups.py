"""The groups of an ArviZ object, gathered one at a time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from consensus_bary.core import arviz_compat
from consensus_bary.core.draws import Axis, Draws, Label, Layout, Variable
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.output.folder.netcdf import as_datasets

CHAINS = 4
_SAMPLE_DIMS = ("chain", "draw")


class Parameters(Protocol):
    layout: Layout

    def values(self, name: str, picked: Indices) -> Array: ...

    def stats(self, picked: Indices) -> dict[str, np.ndarray]: ...


class ArvizGroups:
    def __init__(self, rows: Any) -> None:
        """`rows` labels the observations, if they are all of one table."""
        self._rows = rows
        self._groups = dict[str, Any]()
        self._entries: dict[str, Indices] = {}

    def add_parameters(
        self,
        group: str,
        draws: Parameters,
        picked: Indices,
        attributes: Mapping[str, Any] | None = None,
        without: Collection[str] = (),
    ) -> None:
        """At (chain, draw) numbers."""
        parts = [
            self._varying(v, draws.values(v.name, picked.ravel()))
            for v in draws.layout
            if v.name not in without
        ]
        variables, values = zip(*(part for part in parts if part[0].size), strict=True)
        own = Draws(
            Layout(variables),
            np.hstack(values, dtype=float),
            (picked.shape[1],) * len(picked),
            draws.stats(picked.ravel()),
        )
        found = as_datasets(own)
        self._groups[group] = found.pop("posterior").assign_attrs(attributes or {})
        self._groups |= found

    def add_outcomes(
        self,
        group: str,
        name: str,
        values: np.ndarray,
        chains: tuple[int, ...],
        classes: Sequence[Label] = (),
    ) -> None:
        """`chains` is their number and length, or nothing for the observed values. Rows run fastest, and
        then any `classes`.
        """
        import xarray

        axis = f"{name}_row" if self._rows is None else "row"
        rows = np.arange(values.shape[-1]) if self._rows is None else self._rows.to_flat_index().to_numpy()
        axes = dict(zip(_SAMPLE_DIMS, map(np.arange, chains), strict=False))
        axes |= ({"outcome": np.array(classes)} if classes else {}) | {axis: rows}
        name = name.replace("/", "∕") + "_" * (name in (*_SAMPLE_DIMS, axis))
        own = xarray.Dataset({name: (list(axes), values.reshape([*map(len, axes.values())]))}, axes)
        own = own.transpose(..., "outcome") if classes else own
        self._groups[group] = self._groups[group].merge(own) if group in self._groups else own

    def to_arviz(self) -> Any:
        return arviz_compat.from_groups(self._groups)

    def _varying(self, variable: Variable, values: Array) -> tuple[Variable, Array]:
        """ArviZ has no R-hat or density of a constant. So a correlation matrix, say, becomes its distinct
        entries.
        """
        if variable.name not in self._entries:  # the prior follows the posterior
            varies = np.flatnonzero(~(np.ptp(values, axis=0) <= 1e-12 * np.abs(values).max(0)))
            if len(varies) < variable.size:
                varies = varies[np.sort(np.unique(values[:, varies].round(12), axis=1, return_index=True)[1])]
            self._entries[variable.name] = varies
        if len(entries := self._entries[variable.name]) == variable.size:
            return variable, values
        labels = tuple(
            variable.labels[entry].removeprefix(f"{variable.name}[").removesuffix("]") for entry in entries
        )
        return Variable(variable.name, (Axis(f"{variable.name}_entry", labels),)), values[:, entries]
