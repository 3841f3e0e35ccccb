"""Draws to and from the netCDF files of a run folder, and to ArviZ objects.

The files are as xarray writes them, but h5netcdf is called directly: importing xarray and making its first
write adds 0.5 s to a run of 1.7 s.
"""

import io
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from consensus_bary.core import arviz_compat
from consensus_bary.core.draws import Axis, Draws, Effects, Layout, Variable
from consensus_bary.core.draws.draws import STATISTICS
from consensus_bary.core.version import VERSION

Attributes = Mapping[str, str | int | float]
_Group = tuple[dict[str, Any], dict[str, np.ndarray]]  # variables and coordinates
_SAMPLE_DIMS = ("chain", "draw")
_MANY_VALUES = 10_000_000
_THINNED = "effects"
_SUMMARY = "effects_summary"
LOG_LIK = "log_lik"
_STEP = "scale_factor"  # of the effects that formats 3 to 5 packed into 16 bits


def netcdf_bytes(
    draws: Draws,
    attributes: Attributes,
    others: Mapping[str, Draws] | None = None,
    effects: Effects | None = None,
) -> bytes:
    """A whole file in memory: HDF5 does not recover from a full disk, and a plain write does."""
    buffer = io.BytesIO()
    attributes = {**attributes, "inference_library": "consensus-bary", "inference_library_version": VERSION}
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for name, (variables, coordinates) in _groups(draws, others or {}, effects).items():
            group = file.create_group(name)
            group.attrs.update(attributes if name == "posterior" else {})
            group.dimensions = {dim: len(labels) for dim, labels in coordinates.items()}
            for dim, labels in coordinates.items():
                _write_variable(group, dim, (dim,), labels)
            for variable, (dims, values) in variables.items():
                _write_variable(group, variable, dims, values)
    return buffer.getvalue()


def to_arviz(draws: Draws, attributes: Attributes | None = None, effects: Effects | None = None) -> Any:
    groups = as_datasets(draws, effects)
    groups["posterior"].attrs.update(attributes or {})
    return arviz_compat.from_groups(groups)


def as_datasets(draws: Draws, effects: Effects | None = None) -> dict[str, Any]:
    import xarray

    if effects and effects.thinned:  # whichever precision they were kept in
        effects = replace(
            effects, thinned=replace(effects.thinned, values=np.asarray(effects.thinned.values, float))
        )
    return {name: xarray.Dataset(*parts) for name, parts in _groups(draws, {}, effects).items()}


def read_netcdf(path: Path, group: str = "posterior") -> tuple[Draws, dict[str, Any]]:
    """One group of a file that `netcdf_bytes` wrote, and the file's attributes."""
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        has_stats = group == "posterior" and "sample_stats" in file.groups
        stats = (
            {name: array.ravel() for name, array in _data_variables(file["sample_stats"]).items()}
            if has_stats
            else {}
        )
        return replace(_read_draws(file[group]), stats=stats), dict(file.attrs)


def read_effects(path: Path) -> Effects | None:
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        if _SUMMARY not in file.groups:
            return None
        thinned = (
            (_read_draws(file[_THINNED]), file[_THINNED]["draw"][...]) if _THINNED in file.groups else ()
        )
        return Effects(*_read_columns(file[_SUMMARY], 1), *thinned)


def _read_draws(source: Any) -> Draws:
    chains, length = (source.dimensions[dim].size for dim in _SAMPLE_DIMS)
    return Draws(*_read_columns(source, len(_SAMPLE_DIMS)), (length,) * chains)


def _read_columns(source: Any, leading: int) -> tuple[Layout, np.ndarray]:
    """A group's variables side by side, with a row for each cell of their leading dimensions."""
    arrays = _data_variables(source)
    variables = (
        Variable(
            name,
            tuple(Axis(dim, tuple(source[dim][...].tolist())) for dim in source[name].dimensions[leading:]),
        )
        for name in arrays
    )
    columns = [array.reshape(math.prod(array.shape[:leading]), -1) for array in arrays.values()]
    return Layout(tuple(variables)), np.hstack(columns)


def _data_variables(group: Any) -> dict[str, np.ndarray]:
    return {
        name: _decoded(variable) for name, variable in group.variables.items() if name not in group.dimensions
    }


def _decoded(variable: Any) -> np.ndarray:
    if _STEP in variable.attrs:
        return variable[...] * np.float32(variable.attrs[_STEP])
    return variable[...].astype(variable.attrs.get("dtype", variable.dtype), copy=False)


def _groups(draws: Draws, others: Mapping[str, Draws], effects: Effects | None) -> dict[str, _Group]:
    groups = {name: _arrays(part) for name, part in {"posterior": draws, **others}.items()}
    if draws.stats:
        stats = {name: (_SAMPLE_DIMS, draws.by_chain(values)) for name, values in draws.stats.items()}
        groups["sample_stats"] = stats, {dim: groups["posterior"][1][dim] for dim in _SAMPLE_DIMS}
    if effects:
        groups[_SUMMARY] = _labelled(effects.layout, effects.summary, {"statistic": np.array(STATISTICS)})
        if effects.thinned and len(effects.thinned) == len(draws):
            for joint, own in zip(groups["posterior"], _arrays(effects.thinned), strict=True):
                joint.update(own)
        elif effects.thinned:
            groups[_THINNED] = _arrays(effects.thinned, effects.draw_numbers)
    if LOG_LIK in groups["posterior"][0]:  # a program's, for az.loo
        dims, values = groups["posterior"][0][LOG_LIK]
        groups["log_likelihood"] = (
            {LOG_LIK: (dims, values)},
            {dim: groups["posterior"][1][dim] for dim in dims},
        )
    return groups


def _arrays(draws: Draws, numbers: np.ndarray | None = None) -> _Group:
    values = draws.by_chain(draws.values)
    numbers = np.arange(values.shape[1]) if numbers is None else numbers
    return _labelled(draws.layout, values, {"chain": np.arange(len(values)), "draw": numbers})


def _labelled(layout: Layout, values: np.ndarray, leading: dict[str, np.ndarray]) -> _Group:
    coordinates = dict(leading)
    spans = layout.spans
    for variable in layout:
        coordinates |= {_legal(axis.name): np.array(axis.labels) for axis in variable.axes}
    variables: dict[str, Any] = {}
    for variable in layout:
        name = _legal(variable.name)
        while name in coordinates or name in variables:
            name += "_"
        dims = (*leading, *(_legal(axis.name) for axis in variable.axes))
        variables[name] = dims, values[..., spans[variable.name]].reshape(*values.shape[:-1], *variable.shape)
    return variables, coordinates


def _legal(name: str) -> str:
    """netCDF reads a slash as a path, so a division slash stands in for it."""
    return "_" + name if name in ("", ".") else name.replace("/", "∕")


def _write_variable(group: Any, name: str, dims: tuple[str, ...], values: np.ndarray) -> None:
    if values.dtype.kind in "UO":
        group.create_variable(name, dims, h5py.string_dtype(), data=values.astype(str).astype(object))
    elif values.dtype == bool:
        # As xarray does it, since netCDF has no booleans.
        group.create_variable(name, dims, data=values.astype(np.int8)).attrs["dtype"] = "bool"
    elif values.size > _MANY_VALUES:  # a chain at a time, since HDF5 wants a contiguous copy
        variable = group.create_variable(name, dims, values.dtype)
        for index, part in enumerate(values):
            variable[index] = part
    else:
        group.create_variable(name, dims, data=values)
