"""One set of draws, from any file or object that people keep them in."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError, path_of, warn
from consensus_bary.core.draws import Draws
from consensus_bary.readers.draws import arrays as array_draws
from consensus_bary.readers.draws.coarse_digits import warn_of_coarse_rounding
from consensus_bary.readers.draws.matching import match_draws
from consensus_bary.readers.draws.paths import chain_files
from consensus_bary.readers.draws.selection import DrawsRequest
from consensus_bary.readers.draws.stan_csv import is_stan_csv, read_stan_chains
from consensus_bary.readers.text import first_bytes, table_format

# The order of stanli's `sampler_stats`, which is CmdStan's.
_STAN_STATS = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")


def read_draws(source: Any, *, label: str | None = None, variables: Sequence[str] | None = None) -> Draws:
    """The draws after warm-up of one shard or one result. docs/file-formats.md lists the sources.

    Messages name a file by its path and anything else by `label`.
    """
    default = path_of(source) or "The set of draws"
    request = DrawsRequest(label or default, [variables] if isinstance(variables, str) else variables)
    draws = _read(source, request)
    if not len(draws):
        raise request.no_draws()
    if not draws.layout.size:
        raise InputError(f"{request.label}: every variable has size zero. Give draws of some parameters.")
    return draws


def _read(source: Any, request: DrawsRequest) -> Draws:
    """Other libraries' objects are told by their looks, so that none of them has to be imported."""
    if isinstance(source, Draws):
        return source.select(request.choose(source.layout.names))
    if path_of(source) is not None:
        return _read_paths([source], request)
    if _comes_from(source, "xarray") or (_comes_from(source, "arviz") and hasattr(source, "groups")):
        from consensus_bary.readers.draws.labelled import from_labelled

        return from_labelled(source, request)
    if _comes_from(source, "pandas") and hasattr(source, "iloc"):
        from consensus_bary.readers.draws.flat import from_frame

        return from_frame(source, request)
    if hasattr(type(source), "column_names") and (files := _files_of_cmdstanpy_fit(source)):
        return _read_cmdstanpy_fit(source, files, request)
    if hasattr(source, "sampler_stats") and hasattr(source, "names"):
        stats = dict(zip(_STAN_STATS, np.moveaxis(source.sampler_stats, -1, 0), strict=False))
        return array_draws.from_columns(source.names, source.draws(), stats, request)
    return _read_container(source, request)


def _read_container(source: Any, request: DrawsRequest) -> Draws:
    if isinstance(source, Mapping):
        nested = isinstance(source.get("posterior"), Mapping)
        return _read(source["posterior"], request) if nested else array_draws.from_mapping(source, request)
    if hasattr(source, "get_samples") and hasattr(source, "get_extra_fields"):  # NumPyro's MCMC
        fields = source.get_extra_fields(group_by_chain=True)
        stats = {"divergent__": fields["diverging"]} if "diverging" in fields else {}
        stats |= {"lp__": -fields["potential_energy"]} if "potential_energy" in fields else {}
        return _read(source.get_samples(group_by_chain=True) | stats, request)
    if hasattr(source, "posterior"):
        return _read(source.posterior, request)
    # Polars or Arrow: as a bare array, the names would be lost.
    if hasattr(type(source), "sink_parquet") or hasattr(source, "to_pandas"):
        return _read(source.to_pandas() if hasattr(source, "to_pandas") else source.collect(), request)
    if isinstance(source, list | tuple):
        return _read_list(source, request)
    if hasattr(source, "__array__"):
        return array_draws.from_array(source, request)
    raise InputError(
        f"{request.label} is a {type(source).__name__}, which cannot be read as draws. Give a path, an ArviZ "
        "object, a CmdStanPy fit, a DataFrame, a dict of arrays or an array."
    )


def _read_list(items: Sequence[Any], request: DrawsRequest) -> Draws:
    if not items:
        raise request.no_draws()
    if None not in map(path_of, items):
        return _read_paths(items, request)
    if any(isinstance(item, list | tuple | int | float) or getattr(item, "ndim", 2) < 2 for item in items):
        return array_draws.from_array(items, request)
    labels = [f"{request.label}, chain {i + 1}" for i in range(len(items))]
    chains = [_read(item, replace(request, label=label)) for item, label in zip(items, labels, strict=True)]
    return _joined(chains, labels, request)


def _read_paths(paths: Sequence[str | os.PathLike], request: DrawsRequest) -> Draws:
    chains: list[Draws] = []
    labels: list[str] = []
    from_text = False
    for file in [file for path in paths for file in chain_files(path)]:
        of_file = replace(request, label=str(file))
        binary = _read_binary(file, of_file)
        found = _read_text(file, of_file) if binary is None else [binary]
        from_text |= binary is None
        chains += found
        labels += [str(file)] * len(found)
        request.check_size(sum(map(len, chains)), chains[0].layout.size)
    draws = _joined(chains, labels, request)
    if from_text:
        warn_of_coarse_rounding(draws, request.label if len(set(labels)) > 1 else labels[0])
    return draws


def _read_binary(path: Path, request: DrawsRequest) -> Draws | None:
    head = first_bytes(path, 8)
    if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        from consensus_bary.readers.draws.labelled import read_netcdf

        return read_netcdf(path, request)
    if head.startswith(b"\x93NUMPY"):
        return array_draws.read_npy(path, request)
    if table_format(path):
        from consensus_bary.readers.draws.flat import read_binary_table

        return read_binary_table(path, request)
    return None


def _read_text(path: Path, request: DrawsRequest) -> list[Draws]:
    if is_stan_csv(path):
        return read_stan_chains(path, request)
    from consensus_bary.readers.draws.flat import read_plain_csv

    return [read_plain_csv(path, request)]


def _files_of_cmdstanpy_fit(fit: Any) -> list[str]:
    """CmdStanPy 1 keeps them in a run set, and CmdStanPy 2 on the fit."""
    if hasattr(fit, "csv_file"):
        return [fit.csv_file]
    holder = getattr(fit, "runset", None) or getattr(fit, "_runset", None)
    return list(getattr(fit if hasattr(fit, "csv_files") else holder, "csv_files", ()))


def _read_cmdstanpy_fit(fit: Any, files: list[str], request: DrawsRequest) -> Draws:
    if all(Path(file).exists() for file in files):
        return _read_paths(files, request)
    # The files are temporary by default, but a fit that has been used holds its draws in memory.
    try:
        table = np.transpose(fit.draws(), (1, 0, 2))
    except (OSError, ValueError, AttributeError):
        raise InputError(
            f"{request.label}: the fit's files, such as {files[0]}, no longer exist. Sample with "
            "output_dir, or call save_csvfiles."
        ) from None
    return array_draws.from_columns(fit.column_names, table, {}, request)


def _joined(chains: list[Draws], labels: list[str], request: DrawsRequest) -> Draws:
    if len(chains) == 1:
        return chains[0]
    chains = match_draws(chains, labels)
    request.check_size(sum(map(len, chains)), chains[0].layout.size)
    _warn_of_copies(chains, labels)
    shared = [name for name in chains[0].stats if all(name in chain.stats for chain in chains)]
    return Draws(
        chains[0].layout,
        np.concatenate([chain.values for chain in chains]),
        tuple(length for chain in chains for length in chain.chain_lengths),
        {name: np.concatenate([chain.stats[name] for chain in chains]) for name in shared},
    )


def _warn_of_copies(chains: list[Draws], labels: list[str]) -> None:
    first_with: dict[bytes, int] = {}
    for i, chain in enumerate(chains):
        first = first_with.setdefault(chain.values[:50].tobytes(), i)
        if first != i and labels[first] != labels[i] and np.any(chain.values[:50] != chain.values[:1]):
            warn(f"{labels[i]} repeats the draws of {labels[first]}. Remove the copy, or use another seed.")


def _comes_from(source: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(source).__mro__)
