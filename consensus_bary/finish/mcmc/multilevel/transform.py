"""One mode of a multilevel posterior in coordinates (t, ξ) that are close to standard normal.

t gives the global parameters θ, and ξ the effects given θ, by their Laplace approximation with a skew. This
is a transport map in the manner of Osmundsen, Kleppe and Liesenfeld (2021). A poor one costs time, not bias.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density
from consensus_bary.finish.mcmc.kernel import State
from consensus_bary.finish.mcmc.multilevel.conditional import Conditional
from consensus_bary.finish.mcmc.multilevel.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.skew import SkewTransform


@dataclass(frozen=True, eq=False)
class GroupTransform:
    marginal: Marginal
    conditional: Conditional
    skew: SkewTransform | None  # of ξ; None if the effects are Gaussian given θ

    def state_at(self, density: Density, position: Array) -> State:
        terms, dim = self.conditional.terms, len(self.marginal.mean)
        theta, log_jacobian, pull_back = self.marginal.place(position[:dim])
        noise = position[dim:]
        if self.skew:
            noise, derivatives, in_jacobian = self.skew.apply(noise)
            log_jacobian += np.log(derivatives).sum()
        placed = self.conditional.place(theta, noise)
        point = terms.point(theta, placed.effects)
        (value,), (gradient,) = density(point[None])
        in_theta, in_noise = placed.pull_back(gradient[terms.effects])
        if self.skew:
            in_noise = in_noise * derivatives + in_jacobian
        in_t = pull_back(in_theta + gradient[terms.globals])
        log_density = value + placed.log_jacobian + log_jacobian
        return State(position, log_density, np.concatenate([in_t, in_noise]), point, value, gradient)

    @property
    def dim(self) -> int:
        return len(self.marginal.mean) + len(self.conditional.linear_term)

    @property
    def log_volume(self) -> float:
        """The constant part of the log Jacobian, which `state_at` leaves out."""
        return float(np.linalg.slogdet(self.marginal.factor)[1])

    def place(self, position: Array) -> tuple[Array, float]:
        """The point, and the whole log Jacobian."""
        t, noise = np.split(position, [len(self.marginal.mean)])
        theta, log_jacobian, _ = self.marginal.place(t)
        if self.skew:
            noise, derivatives, _ = self.skew.apply(noise)
            log_jacobian += np.log(derivatives).sum()
        placed = self.conditional.place(theta, noise)
        point = self.conditional.terms.point(theta, placed.effects)
        return point, log_jacobian + placed.log_jacobian + self.log_volume

    def draw(self, rng: np.random.Generator) -> Array:
        return self.place(rng.standard_normal(self.dim))[0]

    def locate(self, point: Array) -> Array:
        theta, effects = point[self.conditional.terms.globals], point[self.conditional.terms.effects]
        noise = self.conditional.place(theta, effects, inverse=True).noise
        return np.concatenate([self.marginal.locate(theta), self.skew.undo(noise) if self.skew else noise])

    def log_prob(self, point: Array) -> float:
        """The density of `draw`, but for a constant that all transforms share."""
        position = self.locate(point)
        value = -position.dot(position) / 2 - self.place(position)[1]
        return float(value) if np.isfinite(value) else -np.inf
