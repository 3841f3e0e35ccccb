"""One mode of a multilevel posterior in coordinates (t, ξ) that are close to standard normal.

t gives the global parameters θ, and ξ the effects given θ, by their Laplace approximation with a skew. This
is a transport map in the manner of Osmundsen, Kleppe and Liesenfeld (2021). A poor one costs time, not bias.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.finish.mcmc.marginal import Marginal, SkewTransform
from consensus_bary.finish.mcmc.transform import Placed
from consensus_bary.latent.conditional import Conditional


@dataclass(frozen=True, eq=False)
class GroupTransform:
    marginal: Marginal
    conditional: Conditional
    skew: SkewTransform | None  # of ξ; None if the effects are Gaussian given θ

    @property
    def dim(self) -> int:
        return len(self.marginal.mean) + len(self.conditional.linear_term)

    @property
    def centre(self) -> Array:
        return self.place(np.zeros((1, self.dim))).points[0]

    def place(self, positions: Array) -> Placed:
        terms = self.conditional.terms
        dim = len(self.marginal.mean)
        thetas, log_jacobians, to_positions = self.marginal.place(positions[:, :dim])
        noise = positions[:, dim:]
        if self.skew:
            noise, derivatives, grad_jacobian = self.skew.apply(noise)
            log_jacobians += np.log(derivatives).sum(1)
        placed = self.conditional.place(thetas, noise)

        def pull_back(gradients: Array) -> Array:
            grad_thetas, grad_noise = placed.pull_back(gradients.take(terms.effects, axis=1))
            if self.skew:
                grad_noise = grad_noise * derivatives + grad_jacobian
            return np.hstack([to_positions(grad_thetas + gradients[:, terms.globals]), grad_noise])

        return Placed(terms.point(thetas, placed.effects), log_jacobians + placed.log_jacobians, pull_back)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.place(rng.standard_normal((count, self.dim))).points

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The positions, and the log density of `sample` but for a constant that all transforms share."""
        thetas = points[:, self.conditional.terms.globals]
        effects = points[:, self.conditional.terms.effects]
        t = self.marginal.locate(thetas)
        placed = self.conditional.place(thetas, effects, inverse=True)
        noise = placed.noise
        log_jacobians = placed.log_jacobians + self.marginal.place(t)[1]
        if self.skew:
            noise = self.skew.undo(noise)
            log_jacobians += np.log(self.skew.apply(noise)[1]).sum(1)
        positions = np.hstack([t, noise])
        log_probs = -np.vecdot(positions, positions) / 2 - log_jacobians
        return positions, np.where(np.isfinite(log_probs), log_probs, -np.inf)
