"""The errors in the gradient of an approximate log density, measured along rays from its centre.

Far out, one row can carry a whole gradient, which is then that row's predictors. So no gradient is kept: a
point leaves at most two coarse numbers of its own, and a ray ends where its error is no longer small.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.numerics.arrays import Array, checked_array
from consensus_bary.core.numerics.climb import Density
from consensus_bary.core.numerics.gaussian import covariance, matrix_power
from consensus_bary.core.numerics.mixture import Mixture

RADII = (0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 9.0, 14.0, 22.0, 36.0, 60.0)  # in standard deviations
_OBLIQUE_PAIRS = 8
_NEAREST = 3  # oblique rays, which speak for a point
_MOST_ERROR = 4.0  # at which a ray ends
_LEAST_ERROR = 1e-4
_STEPS_PER_DOUBLING = 2  # to which an error is rounded


class Errors(NamedTuple):
    """What the rays say of some points. The errors are in the rays' own standard units."""

    signed: Array  # (points, axes)
    margin: Array  # by how much more any one axis may err
    excess: Array  # the distance from the centre, as a multiple of that which was measured


@dataclass(frozen=True, eq=False)
class ErrorRays:
    """The rays run up each axis, then down each axis, and then along the `oblique` directions."""

    whitening: Array  # (axes, dim). A point is at whitening · point − origin.
    origin: Array
    oblique: Array  # (rays, axes), all of one length
    radii: Array
    signed: Array  # (2 × axes, radii): the true slope along the axis, less the approximate one
    radial: Array  # (axes, radii): the median of what that leaves on the oblique rays
    margins: Array  # (rays, radii): the largest error in any slope that those two do not account for
    reach: Array  # the radius to which each ray was followed

    @classmethod
    def measure(
        cls, true: Density, approximate: Density, about: Mixture, radii: Array, rng: np.random.Generator
    ) -> "ErrorRays":
        dim = about.dim
        factor = _axes(about)
        oblique = _oblique(dim, rng)
        rays = np.vstack([np.eye(dim), -np.eye(dim), oblique, -oblique])

        def errors_at(offsets: Array) -> Array:
            points = about.mean + offsets @ factor.T
            values, gradients = true(points)
            with np.errstate(all="ignore"):
                found = (gradients - approximate(points)[1]) @ factor
            return np.where(np.isfinite(values + found.sum(1))[:, None], found, _MOST_ERROR)

        errors = np.full((len(rays), len(radii), dim), _MOST_ERROR)
        errors[:, 0] = errors_at(np.zeros((1, dim)))
        reach = np.zeros(len(rays))
        for step in range(1, len(radii)):
            if not len(going := np.flatnonzero(np.abs(errors[:, step - 1]).max(1) < _MOST_ERROR)):
                break
            found = errors_at(radii[step] * rays[going])
            is_small = np.abs(found).max(1) < _MOST_ERROR
            errors[going[is_small], step] = found[is_small]
            reach[going[is_small]] = radii[step]

        axes = np.arange(2 * dim), slice(None), np.arange(2 * dim) % dim
        is_measured = radii <= reach[:, None]
        signed = np.where(is_measured[: 2 * dim], _coarse(errors[axes]), 0.0)
        for step, radius in enumerate(radii):
            errors[:, step] -= _along_axes(signed, radii, radius * rays)
        # Among many parameters, an error grows with the distance in any direction.
        radial = _coarse(np.median(errors[2 * dim :] * is_measured[2 * dim :, :, None], axis=0)).T
        for step, radius in enumerate(radii):
            errors[:, step] -= _along_radius(radial, radii, radius * rays, oblique)
        margins = np.where(is_measured, _coarse(np.abs(errors).max(2)), _MOST_ERROR)
        whitening = np.linalg.inv(factor)
        return cls(whitening, whitening @ about.mean, rays[2 * dim :], radii, signed, radial, margins, reach)

    @classmethod
    def of_draws(cls, draws: Array, share: float, rng: np.random.Generator) -> "ErrorRays":
        """Return rays without errors, which reach as far as this share of the draws does."""
        about = Mixture.gaussian(draws.mean(0), covariance(draws))
        whitening = np.linalg.inv(_axes(about))
        oblique = _oblique(about.dim, rng)
        oblique = np.vstack([oblique, -oblique])
        z = (draws - about.mean) @ whitening.T
        radius = np.quantile(np.linalg.norm(z, axis=1), share) / np.linalg.norm(oblique, axis=1)
        reach = np.r_[np.quantile(z, share, axis=0), np.quantile(-z, share, axis=0), radius]
        signed = np.zeros((2 * about.dim, len(RADII)))
        radial = np.zeros((about.dim, len(RADII)))
        margins = np.zeros((len(reach), len(RADII)))
        return cls(
            whitening, whitening @ about.mean, oblique, np.array(RADII), signed, radial, margins, reach
        )

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "ErrorRays":
        whitening = checked_array(saved["whitening"], -1, dim)
        axes = len(whitening)
        oblique = checked_array(saved["oblique"], 2 * _OBLIQUE_PAIRS, axes)
        radii = checked_array(saved["radii"], -1)
        rays = 2 * axes + len(oblique)
        if not (axes and len(radii) and np.linalg.norm(oblique, axis=1).all()):
            raise ValueError("a ray is empty")
        return cls(
            whitening,
            checked_array(saved["origin"], axes),
            oblique,
            radii,
            checked_array(saved["signed"], 2 * axes, len(radii)),
            checked_array(saved["radial"], axes, len(radii)),
            checked_array(saved["margins"], rays, len(radii)),
            checked_array(saved["reach"], rays),
        )

    def after(self, matrix: Array, shift: Array) -> "ErrorRays":
        """Return the same rays for other points, which are its own at matrix · point + shift."""
        return replace(self, whitening=self.whitening @ matrix, origin=self.origin - self.whitening @ shift)

    def with_margin(self, margin: Array | float) -> "ErrorRays":
        """Return it with a further error, at each radius, that the measurement could not see."""
        return replace(self, margins=self.margins + margin)

    def standardised(self, points: Array) -> Array:
        return points @ self.whitening.T - self.origin

    def at(self, points: Array) -> Errors:
        z = self.standardised(points)
        dim = z.shape[1]
        length = np.linalg.norm(self.oblique[0])
        nearest = 2 * dim + np.argsort(-z @ self.oblique.T, axis=1)[:, :_NEAREST]
        rays = np.hstack([np.arange(dim) + dim * (z < 0), nearest])
        radii = np.hstack([np.abs(z), np.tile(np.linalg.norm(z, axis=1, keepdims=True) / length, _NEAREST)])
        margins = _interpolated(self.margins, self.radii, rays, radii)
        excess = radii / np.maximum(self.reach[rays], 0.5)
        return Errors(
            _along_axes(self.signed, self.radii, z) + _along_radius(self.radial, self.radii, z, self.oblique),
            np.maximum(margins[:, :dim].max(1), np.median(margins[:, dim:], axis=1)),
            np.maximum(excess[:, :dim].max(1), np.median(excess[:, dim:], axis=1)),
        )


def _axes(about: Mixture) -> Array:
    """Return, of all the axes that whiten it, those that are nearest to the parameters' own."""
    sds = np.sqrt(np.diag(about.cov))
    return sds[:, None] * matrix_power(about.cov / np.outer(sds, sds), 0.5)


def _oblique(dim: int, rng: np.random.Generator) -> Array:
    """Return random directions, so long that a typical draw is at a radius of two or less."""
    directions = rng.standard_normal((_OBLIQUE_PAIRS, dim))
    return directions * (max(np.sqrt(dim) / 2, 1) / np.linalg.norm(directions, axis=1, keepdims=True))


def _along_axes(signed: Array, radii: Array, z: Array) -> Array:
    """Return the errors at z, if each axis errs as it does on its own ray."""
    return _interpolated(signed, radii, np.arange(z.shape[1]) + z.shape[1] * (z < 0), np.abs(z))


def _along_radius(radial: Array, radii: Array, z: Array, oblique: Array) -> Array:
    """Return the errors at z that depend only on its distance from the centre."""
    distances = np.linalg.norm(z, axis=1, keepdims=True) / np.linalg.norm(oblique[0])
    return _interpolated(radial, radii, np.arange(len(radial)), distances)


def _interpolated(table: Array, radii: Array, rays: np.ndarray, at: Array) -> Array:
    places = np.interp(at, radii, np.arange(len(radii)))
    below = np.floor(places).astype(np.intp)
    above = np.ceil(places).astype(np.intp)
    return table[rays, below] + (places - below) * (table[rays, above] - table[rays, below])


def _coarse(errors: Array) -> Array:
    steps = np.round(_STEPS_PER_DOUBLING * np.log2(np.maximum(np.abs(errors), _LEAST_ERROR)))
    # Adding zero takes the sign from an error that rounds to nothing.
    return np.round(np.sign(errors) * 2 ** (steps / _STEPS_PER_DOUBLING), 3) + 0.0
