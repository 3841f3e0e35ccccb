"""Factors Λ whose effects are not exchangeable: those of surfaces, series and fields.

They follow `CovarianceFactor`. Levels that are cut into several series lie series after series.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from consensus_bary.core.groups import ShapedScales
from consensus_bary.core.numerics import Array
from consensus_bary.latent.covariance import CovarianceFactor, Gradients

_COMPLEX_STEP = 1e-30  # It gives a derivative without cancellation.
_FEW_SERIES = 8  # With more, a sparse matrix multiplies faster.


@dataclass(frozen=True, eq=False)
class Blend:
    """Scales (w·first + (1 − w)·second)^power, where w is the logistic function of a shape."""

    first: Array
    second: Array
    power: float

    def __call__(self, shapes: Array) -> tuple[Array, Array]:
        """Return their logarithms, and those ones' derivatives."""
        share = expit(shapes)
        rest = expit(-shapes)
        blend = share * self.first + rest * self.second
        return self.power * np.log(blend), self.power * share * rest * (self.first - self.second) / blend


class BlendedFactor:
    """Λ = sd · diag(blend)."""

    def __init__(self, sds: Array, shapes: Array, blend: ShapedScales) -> None:
        log_scales, self._log_slopes = blend(shapes)
        self._scales = sds[:, :, None] * np.exp(log_scales)[:, None]

    def times(self, z: Array) -> Array:
        return self._scales * z

    def pull_back(self, z: Array, grad_effects: Array) -> Gradients:
        grad_z = self._scales * grad_effects
        grad_log_scales = grad_z * z
        grad_shape = np.vecdot(grad_log_scales.sum(1), self._log_slopes)
        return Gradients(grad_z, grad_log_scales.sum(2), grad_shape[:, None])

    def matrix(self, levels: int) -> Any:
        return sparse.diags_array(self._scales[0].ravel(), format="csr")


class BasisFactor:
    """Another factor's effects, as the coefficients of a fixed square basis in each series."""

    def __init__(self, basis: Array, inner: CovarianceFactor) -> None:
        self._basis = basis
        self._inner = inner

    def times(self, z: Array) -> Array:
        return (self._inner.times(z).reshape(-1, len(self._basis)) @ self._basis.T).reshape(z.shape)

    def pull_back(self, z: Array, grad_effects: Array) -> Gradients:
        grad_inner = grad_effects.reshape(-1, len(self._basis)) @ self._basis
        return self._inner.pull_back(z, grad_inner.reshape(z.shape))

    def matrix(self, levels: int) -> Any:
        return _in_each_series(self._basis, levels) @ self._inner.matrix(levels)


class AutoregressionFactor:
    """The cosine coefficients of stationary series b[t] = ρ·b[t − 1] + sd·noise, where ρ = tanh(shape / 2).

    Their precision is diagonal, plus one outer product for the even and one for the odd ones, which come from
    the two ends. So a z stands for the same wave at any ρ, and chains can follow ρ as they do a scale.
    """

    def __init__(self, sds: Array, shapes: Any, length: int) -> None:
        self._sds = sds
        self._shapes = shapes
        self._length = length
        diagonal, weight, ends = _cosine_precision(shapes, length)
        self._ends = ends / np.sqrt(diagonal)[:, None]
        squares = (self._ends**2).sum(2)
        self._shrinkage = ((1 + weight * squares) ** -0.5 - 1) / squares
        self._scales = (sds / np.sqrt(diagonal))[:, None]

    def _as_series(self, values: Array) -> Array:
        return values.reshape(len(values), -1, self._length)

    def _shrunk(self, series: Array) -> Array:
        return series + ((series @ self._ends.mT) * self._shrinkage[:, None]) @ self._ends

    def times(self, z: Array) -> Array:
        return (self._scales * self._shrunk(self._as_series(z))).reshape(z.shape)

    def pull_back(self, z: Array, grad_effects: Array) -> Gradients:
        grad_z = self._shrunk(self._scales * self._as_series(grad_effects)).reshape(z.shape)
        nudged = AutoregressionFactor(self._sds, self._shapes + 1j * _COMPLEX_STEP, self._length).times(z)
        return Gradients(grad_z, np.vecdot(grad_z, z), np.vecdot(grad_effects, nudged.imag / _COMPLEX_STEP))

    def matrix(self, levels: int) -> Any:
        shrunk = np.eye(self._length) + (self._ends[0].T * self._shrinkage[0]) @ self._ends[0]
        return _in_each_series(self._scales[0].T * shrunk, levels)


def cosine_scales(length: int, series: int, shapes: Array) -> tuple[Array, Array]:
    """Return about the log sd of each coefficient of an `AutoregressionFactor`, and its derivative."""
    diagonal, weight, ends = _cosine_precision(shapes + 1j * _COMPLEX_STEP, length)
    logs = np.tile(-np.log(diagonal + weight * (ends**2).sum(0)) / 2, series)
    return logs.real, logs.imag / _COMPLEX_STEP


@lru_cache(2)
def cosine_basis(length: int) -> Array:
    waves = np.cos(np.pi / length * np.outer(np.arange(length) + 0.5, np.arange(length)))
    return waves / np.linalg.norm(waves, axis=0)


def _cosine_precision(shapes: Any, length: int) -> tuple[Any, Any, Array]:
    """Return its diagonal part, the weight of the outer products, and their two vectors."""
    shortfall = 2 / (1 + np.exp(shapes))  # This is 1 − ρ, without its rounding error.
    rhos = 1 - shortfall
    waves = np.arange(length)
    diagonal = shortfall**2 + rhos * (2 * np.sin(np.pi / 2 * waves / length)) ** 2
    return diagonal, rhos * shortfall, np.sqrt(2) * cosine_basis(length)[0] * (waves % 2 == [[0], [1]])


def _in_each_series(block: Array, levels: int) -> Any:
    count = levels // len(block)
    if count <= _FEW_SERIES:
        return np.kron(np.eye(count), block)
    return sparse.kron(sparse.eye_array(count), sparse.csr_array(block), "csr")
