"""A multilevel posterior in the coordinates (t, ξ): an atlas with a single chart."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density
from consensus_bary.finish.exact.nuts import Landscape, Site
from consensus_bary.finish.groups.bend import Bend
from consensus_bary.finish.groups.conditional import Conditional
from consensus_bary.finish.groups.marginal import Marginal


@dataclass(frozen=True, eq=False)
class GroupAtlas:
    marginal: Marginal
    conditional: Conditional
    bend: Bend | None  # of ξ; None if the effects are Gaussian given θ

    def landscape(self, density: Density) -> Landscape:
        tiers, dim = self.conditional.tiers, len(self.marginal.mean)

        def site_at(position: Array) -> Site:
            theta, log_jacobian, pull_back = self.marginal.place(position[:dim])
            noise = position[dim:]
            if self.bend:
                noise, slopes, in_jacobian = self.bend.apply(noise)
                log_jacobian += np.log(slopes).sum()
            placed = self.conditional.place(theta, noise)
            point = tiers.point(theta, placed.effects)
            (value,), (gradient,) = density(point[None])
            in_theta, in_noise = placed.pull_back(gradient[tiers.effects])
            if self.bend:
                in_noise = in_noise * slopes + in_jacobian
            in_t = pull_back(in_theta + gradient[tiers.globals])
            height = value + placed.log_jacobian + log_jacobian
            return Site(position, height, np.concatenate([in_t, in_noise]), point, value, gradient)

        return site_at

    @property
    def dim(self) -> int:
        return len(self.marginal.mean) + len(self.conditional.pull)

    @property
    def log_volume(self) -> float:
        """The constant part of the log Jacobian, which `landscape` leaves out."""
        return float(np.linalg.slogdet(self.marginal.factor)[1])

    def place(self, position: Array) -> tuple[Array, float]:
        """The point, and the whole log Jacobian."""
        t, noise = np.split(position, [len(self.marginal.mean)])
        theta, log_jacobian, _ = self.marginal.place(t)
        if self.bend:
            noise, slopes, _ = self.bend.apply(noise)
            log_jacobian += np.log(slopes).sum()
        placed = self.conditional.place(theta, noise)
        point = self.conditional.tiers.point(theta, placed.effects)
        return point, log_jacobian + placed.log_jacobian + self.log_volume

    def draw(self, rng: np.random.Generator) -> Array:
        return self.place(rng.standard_normal(self.dim))[0]

    def locate(self, point: Array) -> Array:
        theta, effects = point[self.conditional.tiers.globals], point[self.conditional.tiers.effects]
        noise = self.conditional.place(theta, effects, inverse=True).noise
        return np.concatenate([self.marginal.locate(theta), self.bend.undo(noise) if self.bend else noise])

    def log_prob(self, point: Array) -> float:
        """The density of `draw`, but for a constant that all atlases share."""
        position = self.locate(point)
        value = -position.dot(position) / 2 - self.place(position)[1]
        return float(value) if np.isfinite(value) else -np.inf
