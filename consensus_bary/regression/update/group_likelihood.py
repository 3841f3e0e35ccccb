"""Each group's likelihood of its effects, recovered from a fit's draws as a Gaussian function.

Given the global parameters, a group's effects b have the density N(b; 0, Σ) exp(ω (b·Cf − b·Ab/2)), where f
is one followed by the coefficients, and ω is the precision of the noise. That is exact for a Gaussian outcome
and one grouping factor. The draws are a sample from an exponential family in C and A, so Newton's method
finds both. Arrays have the groups first, and then any terms, and the draws last.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array

_MOST_STEPS = 12
_SETTLED = 0.1  # the square of a Newton step, in standard errors
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Given:
    """What the effects depend on, at some draws of the global parameters."""

    features: Array  # f, as (features, draws)
    prior_precision: Array  # Σ⁻¹, as (terms, terms, draws)
    noise_precision: Array  # ω


@dataclass(frozen=True, eq=False)
class Conditional:
    """The Gaussian distribution of each group's effects at each draw."""

    mean: Array  # (groups, terms, draws)
    root: Array  # the lower Cholesky factor of the precision, as (groups, terms, terms, draws)
    inverse_root: Array

    @property
    def covariance(self) -> Array:
        return np.einsum("gkid,gkjd->gijd", self.inverse_root, self.inverse_root)

    def standardise(self, effects: Array) -> Array:
        return np.einsum("gkid,gkd->gid", self.root, effects - self.mean)

    def effects(self, standardised: Array) -> Array:
        return self.mean + np.einsum("gkid,gkd->gid", self.inverse_root, standardised)


@dataclass(frozen=True, eq=False)
class GroupLikelihood:
    slopes: Array  # C, as (groups, terms, features)
    curvature: Array  # A, as (groups, terms, terms)
    # Of C beside A, flattened, if the draws were independent. It is NaN if Newton's method did not settle.
    covariance: Array

    @classmethod
    def recover(cls, effects: Array, given: Given) -> "GroupLikelihood":
        """Return the maximum likelihood estimate from draws of the effects, as (groups, terms, draws)."""
        terms = effects.shape[1]
        width = len(given.features)
        basis = _symmetric_basis(terms, width)
        curvature = _first_curvature(effects, given)
        previous = np.full(len(effects), np.inf)
        for _ in range(_MOST_STEPS):
            slopes = _best_slopes(effects, given, curvature)
            gradient, information = _score(effects, given, _conditional(slopes, curvature, given))
            covariance = basis @ _inverse(basis.T @ information @ basis) @ basis.T
            step = np.matvec(covariance, gradient)
            size = np.vecdot(step, gradient)
            # Where A is at its bound, the step stays the same and does not shrink.
            is_settled = (size < _SETTLED) | (np.abs(size - previous) < _SETTLED)
            fitted = cls(slopes, curvature, np.where(is_settled[:, None, None], covariance, np.nan))
            if is_settled.all():
                break
            previous = size
            curvature = _semidefinite(curvature + step.reshape(len(effects), terms, -1)[..., width:], given)
        return fitted

    def conditional(self, given: Given) -> Conditional:
        return _conditional(self.slopes, self.curvature, given)

    def mean_errors(self, given: Given, conditional: Conditional) -> Array:
        """Return the Monte Carlo error of each standardised effect's mean over these draws."""
        weights = conditional.inverse_root * given.noise_precision
        groups, terms, _, draws = weights.shape
        change = weights.reshape(groups, -1, draws) @ _regressors(given, conditional).mT / draws
        change = change.reshape(groups, terms, -1)
        return np.sqrt(np.vecdot(change @ self.covariance, change))

    def spread_errors(self, given: Given, conditional: Conditional) -> Array:
        """Return the Monte Carlo error of the log of each standardised effect's sd over these draws."""
        root = conditional.inverse_root
        grad_curvature = np.einsum("gkid,gkjd->gkij", root * given.noise_precision, root) / root.shape[-1] / 2
        change = np.pad(grad_curvature, [(0, 0)] * 3 + [(len(given.features), 0)])
        change = change.reshape(*root.shape[:2], -1)
        return np.sqrt(np.vecdot(change @ self.covariance, change))


def _conditional(slopes: Array, curvature: Array, given: Given) -> Conditional:
    root, inverse = _cholesky(given.prior_precision + curvature[..., None] * given.noise_precision)
    pull = slopes @ (given.features * given.noise_precision)
    half_solved = np.einsum("gikd,gkd->gid", inverse, pull)
    return Conditional(np.einsum("gkid,gkd->gid", inverse, half_solved), root, inverse)


def _cholesky(matrices: Array) -> tuple[Array, Array]:
    """Return the lower factors and their inverses. LAPACK is slow for millions of tiny matrices."""
    root = np.zeros(matrices.shape)
    inverse = np.zeros(matrices.shape)
    for row in range(matrices.shape[1]):
        for column in range(row + 1):
            rest = matrices[:, row, column] - (root[:, row, :column] * root[:, column, :column]).sum(1)
            root[:, row, column] = np.sqrt(rest) if row == column else rest / root[:, column, column]
        inverse[:, row, row] = 1
        inverse[:, row, :row] = -np.einsum("gkd,gkjd->gjd", root[:, row, :row], inverse[:, :row, :row])
        inverse[:, row] /= root[:, row, row, None]
    return root, inverse


def _first_curvature(effects: Array, given: Given) -> Array:
    """Return a start for A, from the effects' scatter about their regression on the coefficients."""
    residuals = effects - effects @ np.linalg.pinv(given.features) @ given.features
    precision = _inverse(residuals @ residuals.mT / effects.shape[-1])
    prior_precision = np.linalg.inv(np.median(np.linalg.inv(given.prior_precision.T), axis=0))
    return _semidefinite((precision - prior_precision) / given.noise_precision.mean(), given)


def _best_slopes(effects: Array, given: Given, curvature: Array) -> Array:
    """Return the best C for this A, by weighted least squares."""
    groups, terms, _ = effects.shape
    weighted = given.features * given.noise_precision
    conditional = _conditional(np.zeros((groups, terms, len(weighted))), curvature, given)
    information = _kronecker_sum(conditional.covariance, weighted[None])
    gradient = (effects @ weighted.T).reshape(groups, -1)
    return np.matvec(_inverse(information), gradient).reshape(groups, terms, -1)


def _score(effects: Array, given: Given, conditional: Conditional) -> tuple[Array, Array]:
    """Return the log likelihood's gradient in C beside A, flattened, and the Fisher information."""
    groups, terms, _ = effects.shape
    width = len(given.features)
    noise = given.noise_precision
    covariance = conditional.covariance
    residuals = effects - conditional.mean
    weighted = _regressors(given, conditional) * noise
    gradient = residuals @ weighted.mT
    gradient[..., width:] += (covariance @ noise - (residuals * noise) @ residuals.mT) / 2
    information = _kronecker_sum(covariance, weighted)
    by_term = information.reshape(groups, terms, width + terms, terms, width + terms)
    scaled = (covariance * noise).reshape(groups, terms**2, -1)
    products = (scaled @ scaled.mT).reshape(groups, *[terms] * 4)
    by_term[:, :, width:, :, width:] += products.transpose(0, 1, 3, 2, 4) / 2
    return gradient.reshape(groups, -1), information


def _regressors(given: Given, conditional: Conditional) -> Array:
    """Return what C beside A multiplies, in the gradient of a group's log likelihood at its mean."""
    features = np.broadcast_to(given.features, (len(conditional.mean), *given.features.shape))
    return np.concatenate([features, -conditional.mean], axis=1)


def _kronecker_sum(matrices: Array, vectors: Array) -> Array:
    """Return the sum over draws of each matrix's Kronecker product with its vector's outer product."""
    terms = range(matrices.shape[1])
    return np.block([[(vectors * matrices[:, i, j, None]) @ vectors.mT for j in terms] for i in terms])


def _symmetric_basis(terms: int, width: int) -> Array:
    """Return the matrix from the free parameters to C beside a symmetric A, flattened."""
    places = np.arange(terms * (width + terms)).reshape(terms, -1)
    places[:, width:] = np.minimum(places[:, width:], places[:, width:].T)
    return (places.reshape(-1, 1) == np.unique(places)).astype(float)


def _semidefinite(curvature: Array, given: Given) -> Array:
    """Return the nearest curvature that rows could have, measured in the effects' typical units."""
    units = np.sqrt(np.median(np.einsum("iid->id", given.prior_precision), axis=1))
    units = np.outer(units, units)
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature / units))
    return (axes * sizes.clip(0)[:, None]) @ axes.mT * units


def _inverse(matrices: Array) -> Array:
    """Return the inverses of positive definite matrices, whatever the units of their rows."""
    scales = np.sqrt(np.einsum("gii->gi", matrices))
    scales = scales[:, None] * scales[..., None]
    return np.linalg.inv(np.nan_to_num(matrices / scales) + _RIDGE * np.eye(matrices.shape[-1])) / scales
