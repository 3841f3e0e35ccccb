"""A finished posterior as a density, with what is known of that density's errors."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Density, Mixture, covariance
from consensus_bary.core.numerics.directions import embed, non_gaussian_directions
from consensus_bary.core.numerics.error_rays import ErrorRays
from consensus_bary.core.numerics.low_modes import LowMode
from consensus_bary.core.numerics.mixture_fit import GENTLE_PRIOR, best_shape, fit_components, fit_mixture
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.update.finished import FinishedFit
from consensus_bary.regression.update.measuring import DRAWS_PER_DIMENSION
from consensus_bary.regression.update.normal_sums import NormalSums
from consensus_bary.regression.update.saved_stand_in import SavedStandIn, StandInDensity

_MOST_RESIDUAL = 0.055  # of an expansion's gradient, for each parameter
_COMPONENTS = (2, 4, 8)
_REACH = 0.999  # the share of its draws that mark how far a stand-in holds, if it was not measured


@dataclass(frozen=True, eq=False)
class StandIn:
    name: str
    density: Density
    points: Array  # its own draws
    rays: tuple[ErrorRays, ...]  # An exact one has none.
    low_modes: tuple[LowMode, ...] = ()
    sums: NormalSums | None = None
    rival: Mixture | None = None  # another fit to the same draws, if the density is a mixture

    @classmethod
    def of(cls, earlier: FinishedFit, regression: Regression, rng: np.random.Generator) -> "StandIn":
        """`regression` is that of its saved specification, if it has one."""
        draws = earlier.contents.posterior
        name = str(earlier.path)
        points = regression.unconstrain(draws.select(regression.global_layout.names).values)
        points = points[np.isfinite(points).all(1)]
        if len(points) < (fewest := DRAWS_PER_DIMENSION * (regression.global_dim + 10)):
            raise InputError(
                f"{name} has too few draws to build on. Run it again with --out-draws {fewest} or more."
            )
        saved = (earlier.specification and earlier.fit.stand_in) or SavedStandIn()
        if saved.has_density:
            return cls(
                name, StandInDensity(saved, regression), points, saved.rays, saved.low_modes, saved.sums
            )
        density, rays, rival = _unmeasured(earlier, points, rng)
        if not saved.rays:  # An older update kept only the size of the errors that it rested on.
            rays = rays.with_margin(np.sqrt((earlier.contents.metrics.get("inherited_error") or 0.0) / 100))
        return cls(name, density, points, (*saved.rays, rays), saved.low_modes, rival=rival)


def _unmeasured(
    earlier: FinishedFit, points: Array, rng: np.random.Generator
) -> tuple[Density, ErrorRays, Mixture | None]:
    """Return a density for a fit that saved none, what the folder shows of its errors, and any rival."""
    metrics = earlier.contents.metrics
    expansion = earlier.fit.expansion
    dim = points.shape[1]
    rays = ErrorRays.of_draws(points, _REACH, rng)
    if earlier.specification and expansion and expansion.residual < _MOST_RESIDUAL * np.sqrt(dim):
        distances = rays.radii * np.linalg.norm(rays.oblique[0])
        return expansion, rays.with_margin(expansion.gradient_error(distances) / np.sqrt(dim)), None
    if "chains" not in metrics:
        rays = rays.with_margin(np.sqrt((metrics.get("importance", {}).get("estimated_error") or 0.0) / 100))
    if earlier.specification and metrics["finish"] == "fit":
        return earlier.fit.mixture.density, rays, _mixture_of(points, rng)
    return _mixture_of(points, rng).density, rays, _mixture_of(points[: len(points) // 2], rng)


def _mixture_of(points: Array, rng: np.random.Generator) -> Mixture:
    """Gaussian but for a few directions, with as many components there as held-out draws support."""
    gaussian = Mixture.gaussian(points.mean(0), covariance(points))
    directions = non_gaussian_directions(white := gaussian.standardised(points))
    if not (size := directions.shape[1]):
        return gaussian
    along = white @ directions
    best = Mixture.gaussian(np.zeros(size), np.eye(size))
    # In runs, as a chain's neighbours are alike.
    is_trained = np.arange(len(along)) * 10 // len(along) % 2 == 0
    trained = along[is_trained]
    held_out = along[~is_trained]
    candidates = [fit_components(trained, np.ones(len(trained)), count, rng) for count in _COMPONENTS]
    best = best_shape(best, candidates, held_out, np.ones(len(held_out))) or best
    shape = embed(fit_mixture(along, best, GENTLE_PRIOR), directions)
    return shape.affine(gaussian.factor, gaussian.mean).with_moments(gaussian.mean, gaussian.cov)
