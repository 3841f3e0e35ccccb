"""A fitted barycenter. It needs only NumPy, unless its family is a torch distribution."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.barycenters.geometry.subspace import Subspace
from consensus_bary.barycenters.geometry.transport import LANDMARKS, InputSketches
from consensus_bary.barycenters.variational.laws import Law, TorchLaw
from consensus_bary.barycenters.weighted_inputs import real_array
from consensus_bary.core import ConsensusBaryError, InputError
from consensus_bary.core.numerics import Array, Mixture, stream, symmetric
from consensus_bary.core.options import check_count
from consensus_bary.core.python_words import for_caller
from consensus_bary.core.writing import Destination

_FORMAT_VERSION = 1


class Barycenter:
    """A distribution in D dimensions. Get one from `barycenter` or `Barycenter.load`, not by calling this.

    Attributes:
        info: The settings that were used and, if `converged` is false, the `reason`.
        history: `step`, `objective`, `change` and any `monitor`, each (checks,). Empty for a closed form.
    """

    def __init__(
        self,
        law: Law,
        subspace: Subspace,
        sketches: InputSketches | None,
        info: Mapping[str, Any],
        history: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._law = law
        self._subspace = subspace
        self._sketches = sketches
        self.info = dict(info)
        self.history = dict(history or {})

    def __repr__(self) -> str:
        shown = [key for key in ("method", "family", "components", "steps") if self.info.get(key)]
        settings = ", ".join(f"{key}={self.info[key]!r}" for key in shown)
        return f"Barycenter({settings}, dim={len(self.mean)}, converged={self.converged})"

    @property
    def converged(self) -> bool:
        """Whether the fit settled. A closed form always has."""
        return "reason" not in self.info

    @property
    def mean(self) -> Array:
        """The mean, as (D,)."""
        return self._subspace.embed(self._law.mean)

    @property
    def cov(self) -> Array:
        """The covariance, as (D, D)."""
        return symmetric(self._subspace.basis @ self._law.cov @ self._subspace.basis.T)

    @property
    def mixture(self) -> Mixture:
        """The `weights` (K,), `means` (K, D) and covariance `factors` (K, D, D), or (1, D, D) if shared."""
        if not isinstance(self._law, Mixture):
            raise InputError(
                "This barycenter is a torch distribution. Its parameters are in info['parameters']."
            )
        if self._subspace.rank < len(self.mean):
            raise InputError(
                "The inputs have constant or dependent coordinates, so no mixture has their density."
            )
        return self._law.affine(self._subspace.basis, self._subspace.origin)

    def sample(self, n: int, seed: int = 0) -> Array:
        """`n` independent draws, as (n, D). The same `seed` gives the same draws."""
        check_count("n", n, least=0)
        check_count("seed", seed)
        return self._subspace.embed(self._law.sample(n, stream(seed, "barycenter draws")))

    def log_prob(self, x: Any) -> Array:
        """The log density at the (..., D) points `x`, as (...). For D = 1 a plain vector will do.

        With constant or dependent coordinates it is the density within the support, and −∞ outside.
        """
        points, shape = self._read_points(x, "x")
        density = self._law.log_prob(self._subspace.reduce(points)) - self._subspace.log_volume
        return np.where(self._subspace.contains(points), density, -np.inf).reshape(shape)

    def transport(self, points: Any, input_index: int) -> Array:
        """Where optimal transport to the barycenter sends the (..., D) `points` of `inputs[input_index]`.

        The result has their shape. It needs a quadratic cost, and a Gaussian or mixture family.
        """
        if self._sketches is None:
            raise InputError("transport needs a quadratic cost and a Gaussian or mixture family.")
        check_count("input_index", input_index, least=0)
        if input_index >= (count := len(self._sketches.means)):
            raise InputError(f"input_index is {input_index}, but there are {count} inputs.")
        moved = self._subspace.reduce(self._read_points(points, "points")[0])
        if self._subspace.rank:
            target = self._law.sample(50 * LANDMARKS, stream(0, "transport"))
            moved = self._sketches.transport(moved, input_index, self._law.mean, self._law.cov, target)
        return self._subspace.embed(moved).reshape(np.shape(points))

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write a NumPy `.npz` archive, without pickle, at exactly this `path`.

        A file there that is not a saved barycenter is replaced only with `force`.
        """
        header = {"format_version": _FORMAT_VERSION, "info": self.info}
        arrays: dict[str, Any] = _arrays_of("subspace", self._subspace)
        arrays |= {f"history/{name}": values for name, values in self.history.items()}
        if self._sketches:
            arrays |= _arrays_of("sketches", self._sketches)
        if isinstance(self._law, Mixture):
            arrays |= _arrays_of("mixture", self._law)
        else:
            header["distribution"] = self._law.saved_name()
            arrays |= {f"parameters/{name}": value for name, value in self._law.parameters.items()}
        if not Path(path).parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist.")
        try:
            with Destination.claim(Path(path), "save", force=force, is_own=_is_barycenter).open() as file:
                np.savez(file, header=json.dumps(header), **arrays)
        except ConsensusBaryError as error:
            raise InputError(for_caller(str(error))) from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Barycenter":
        """Read the archive that `save` wrote at `path`."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return cls._from_archive(archive)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a barycenter that this version can read: {error}") from error

    @classmethod
    def _from_archive(cls, archive: Mapping[str, np.ndarray]) -> "Barycenter":
        def group(name: str) -> dict[str, np.ndarray]:
            return {key.partition("/")[2]: archive[key] for key in archive if key.startswith(f"{name}/")}

        header = json.loads(str(archive["header"]))
        if header["format_version"] != _FORMAT_VERSION:
            raise ValueError(f"its format version is {header['format_version']}. Upgrade consensus-bary.")
        name = header.get("distribution")
        subspace = Subspace(**group("subspace"))
        law = TorchLaw.named(name, group("parameters")) if name else Mixture(**group("mixture"))
        sketches = InputSketches(**group("sketches")) if "sketches/means" in archive else None
        return cls(law, subspace, sketches, header["info"], group("history"))

    def _read_points(self, values: Any, name: str) -> tuple[Array, tuple[int, ...]]:
        """The points as rows, and the shape that they came in without its last axis."""
        points = real_array(values, name)
        dim = len(self._subspace.origin)
        if dim == 1 and points.ndim < 2:
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise InputError(f"{name} has shape {points.shape}. Its last axis must have length {dim}.")
        return points.reshape(-1, dim), points.shape[:-1]


def _is_barycenter(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"header.npy", "subspace/origin.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _arrays_of(name: str, record: Subspace | InputSketches | Mixture) -> dict[str, Any]:
    return {f"{name}/{field.name}": getattr(record, field.name) for field in fields(record)}
