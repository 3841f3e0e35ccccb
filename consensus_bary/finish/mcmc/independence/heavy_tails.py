"""A proposal whose tails are heavy along each axis: the sinh of a Gaussian mixture, as in Johnson (1949).

A log scale that may reach zero has an exponential tail, and so has a correlation's angle. Chains stick there
under any Gaussian mixture. Student's law would widen all the axes at once, and so seldom reach far along one.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Mixture


@dataclass(frozen=True, eq=False)
class SinhAxes:
    """A point is centre + basis · z, where z is the sinh of y along the first `size` axes, and else is y."""

    centre: Array
    basis: Array
    size: int

    def compress(self, points: Array) -> tuple[Array, Array]:
        """Each point's y, and the slope of z in it."""
        y = np.linalg.solve(self.basis, (points - self.centre).T).T
        slopes = np.ones(points.shape)
        slopes[:, : self.size] = np.hypot(1, y[:, : self.size])
        y[:, : self.size] = np.arcsinh(y[:, : self.size])
        return y, slopes

    def expand(self, y: Array) -> Array:
        z = np.hstack([np.sinh(y[:, : self.size]), y[:, self.size :]])
        return self.centre + z @ self.basis.T


@dataclass(frozen=True, eq=False)
class HeavyTailed(Mixture):
    """Its first component is `compressed` on the `axes`. Its mean and factor serve only for moments."""

    axes: SinhAxes
    compressed: Mixture

    @classmethod
    def replacing_first(cls, mixture: Mixture, axes: SinhAxes, compressed: Mixture) -> "HeavyTailed":
        return cls(mixture.weights, mixture.means, mixture.factors, axes, compressed)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        points = self.axes.expand(self.compressed.sample(count, rng))
        if len(others := np.flatnonzero(rng.random(count) > self.weights[0])):
            rest = Mixture(self.weights[1:] / self.weights[1:].sum(), self.means[1:], self.factors[1:])
            points[others] = rest.sample(len(others), rng)
        return points

    def log_joint(self, points: Array) -> Array:
        logs = super().log_joint(points)
        y, slopes = self.axes.compress(points)
        log_volume = np.log(slopes).sum(1) + np.linalg.slogdet(self.axes.basis)[1]
        logs[:, 0] = np.log(self.weights[0]) + self.compressed.log_prob(y) - log_volume
        return logs
