"""A weighted sample of the rows, plus a quadratic, which near the posterior stands in for all the rows.

This is the difference estimator with a second-order control variate (Bardenet, Doucet and Holmes, 2017;
Quiroz and others, 2019). The sample is drawn once, so the density is smooth, and its error can be measured.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.numerics.scores import ScoreLine
from consensus_bary.models.model import Model

_REACH = 6.0  # standard deviations beyond those of a typical draw


@dataclass(frozen=True, eq=False)
class Region:
    """Around a fit. Its features are Box–Cox transforms of the coordinates, in the fit's standard units."""

    fit: Mixture
    powers: Array

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.fit.factor).T

    def holds(self, points: Array) -> np.ndarray:
        """A coordinate that runs off towards a boundary changes its feature little, and stays inside."""
        with np.errstate(all="ignore"):
            nearest = np.fmin(
                *(np.vecdot(z, z) for z in (self.features(points)[0], self.fit.standardised(points)))
            )
        return np.asarray(nearest < (np.sqrt(self.fit.dim) + _REACH) ** 2)

    def features(self, points: Array) -> tuple[Array, Array]:
        """And the slope of each transform."""
        offsets = points - self.fit.mean
        is_plain = self.powers == 0
        growths = np.expm1(self.powers * offsets)
        return np.where(is_plain, offsets, growths / (self.powers + is_plain)) @ self._whitening, 1 + growths

    def pull_back(self, grad_features: Array, slopes: Array) -> Array:
        return grad_features @ self._whitening.T * slopes


@dataclass(frozen=True, eq=False)
class WorkingSample(Model):
    sample: Model  # the prior, and the weighted rows' likelihood
    region: Region
    constant: float
    linear: Array
    quadratic: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_bounded", self.sample.is_bounded)

    @classmethod
    def fitted(
        cls, sample: Model, region: Region, surplus: Density, rng: np.random.Generator
    ) -> "WorkingSample | None":
        """`surplus` is the full density less the sample's. None if that is not finite around the fit."""
        fit = region.fit
        axes = np.sqrt(fit.dim) * np.linalg.qr(rng.standard_normal((fit.dim, fit.dim))).Q @ fit.factor.T
        points = fit.mean + np.vstack([axes, -axes])
        values, gradients = surplus(points)
        z, slopes = region.features(points)
        if not np.isfinite(values + gradients.sum(1) + z.sum(1)).all():
            return None
        line = ScoreLine.through(z, gradients / slopes @ fit.factor)
        linear = line.score
        quadratic = -line.precision
        constant = np.mean(values - np.vecdot(z, linear + z @ quadratic / 2))
        return cls(sample, region, float(constant), linear, quadratic)

    @property
    def dim(self) -> int:
        return self.region.fit.dim

    def density(self, points: Array, *given: Any, method: str = "density") -> tuple[Array, Array]:
        values, gradients = getattr(self.sample, method)(points, *given)
        with np.errstate(all="ignore"):
            z, slopes = self.region.features(points)
            curved = z @ self.quadratic
            values = values + self.constant + np.vecdot(z, self.linear + curved / 2)
            gradients = gradients + self.region.pull_back(self.linear + curved, slopes)
        if (undefined := ~np.isfinite(values + gradients.sum(1))).any():
            values[undefined] = -np.inf
            gradients[undefined] = 0.0
        return values, gradients

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self.sample.prior(points)

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        return self.sample.constrain(points, names, seed)
