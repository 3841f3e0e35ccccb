"""Bures-Wasserstein geometry. Variances of 1e-16 are ordinary here, so every tolerance is relative."""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.numerics.arrays import Array


def covariance(points: Array) -> Array:
    return np.atleast_2d(np.cov(points, rowvar=False))


def symmetric(matrix: Array) -> Array:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def matrix_power(matrix: Array, power: float) -> Array:
    """A power of positive semi-definite matrices. A negative one acts on the range alone."""
    values, vectors = np.linalg.eigh(symmetric(matrix))
    kept = values > values[..., -1:] * np.finfo(float).eps * (power < 0)
    powered = np.where(kept, np.where(kept, values, 1.0) ** power, 0.0)
    return (vectors * powered[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def bures_squared(first: Array, second: Array) -> float:
    """tr(A + B − 2(A^½ B A^½)^½), as min ‖A^½ − B^½ U‖² over rotations U, which does not cancel."""
    root_first = matrix_power(first, 0.5)
    root_second = matrix_power(second, 0.5)
    left, _, right = np.linalg.svd(root_second @ root_first)
    return float(np.sum((root_first - root_second @ left @ right) ** 2))


def transport_matrix(source: Array, target: Array) -> Array:
    """The symmetric T with T·source·T = target: the optimal map between centred Gaussians."""
    root_source = matrix_power(source, 0.5)
    root_target = matrix_power(target, 0.5)
    left, _, right = np.linalg.svd(root_target @ root_source)
    return symmetric(root_target @ left @ right @ matrix_power(source, -0.5))


def rescaling(source: Array, target: Array) -> Array:
    """The M with M·source·Mᵀ = target that moves points least, in the source's own standard units."""
    factor = np.linalg.cholesky(source)
    inverse = np.linalg.inv(factor)
    return factor @ matrix_power(inverse @ target @ inverse.T, 0.5) @ inverse


def whitening(cov: Array) -> Array:
    """A W with W·cov·Wᵀ = I, with one row per direction in which there is any spread."""
    scale = np.sqrt(np.diag(cov))
    inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(cov * np.outer(inverse_scale, inverse_scale))
    kept = values > 1e-13 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T * inverse_scale


def bures_barycenter(
    covariances: Sequence[Array] | Array, weights: Array, tolerance: float = 1e-10, max_rounds: int = 1000
) -> Array:
    """The S = Σ αₙ (S^½ Σₙ S^½)^½ of Álvarez-Esteban et al. (2016).

    Their fixed-point iteration, written on square-root factors: rotate each input's factor onto the
    current one, and average. That needs no inverse and does not square the condition number.
    """
    roots = matrix_power(np.asarray(covariances), 0.5)
    factor = np.tensordot(weights, roots, 1)
    for _ in range(max_rounds):
        left, _, right = np.linalg.svd(roots @ factor)
        previous = factor
        factor = np.tensordot(weights, roots @ left @ right, 1)
        if np.linalg.norm(factor - previous) <= tolerance * np.linalg.norm(factor):
            break
    return symmetric(factor @ factor.T)
