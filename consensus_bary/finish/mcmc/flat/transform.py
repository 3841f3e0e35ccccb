"""Coordinates for each component of a Gaussian mixture q, whose share of a point is rₖ = qₖ/q.

If q is close to the posterior, a point given its component is close to that Gaussian, and a move to another
component is seldom refused.
"""

import numpy as np

from consensus_bary.core.numerics import Array, Indices, Mixture
from consensus_bary.finish.mcmc.transform import Placed, Transform


class MixtureTransform(Transform):
    steers = True

    def __init__(self, components: Mixture, proposal: Mixture | None) -> None:
        """The proposal may reach further, as its parts need not suit a trajectory."""
        self._components = components
        self._proposal = proposal
        self.globals = np.arange(components.dim)
        self._inverses = np.linalg.inv(components.factors).reshape(-1, components.dim)
        self._log_volumes = np.linalg.slogdet(components.factors)[1]
        # Measured from the mixture's mean, so that a posterior far from zero loses no digits.
        self._origin = components.mean
        offsets = (components.means - self._origin)[:, :, None]
        self._centres = np.linalg.solve(components.factors, offsets).ravel()

    @property
    def offers(self) -> Array:
        return self._components.weights

    @property
    def proposal(self) -> Mixture | None:
        return self._proposal

    def place(self, components: Indices, positions: Array) -> Placed:
        factors = self._components.factors
        own = (components, np.arange(len(positions)))
        points = self._components.means[components] + (positions @ factors.mT)[own]

        def pull_back(gradients: Array) -> Array:
            if len(factors) == 1:
                return gradients @ factors[0]
            everywhere, log_shares = self._in_each(points)
            pulls = (everywhere * np.exp(log_shares)[..., None]).reshape(len(points), -1) @ self._inverses
            return ((gradients + pulls) @ factors)[own] - positions

        return Placed(points, self._log_volumes[components], pull_back)

    def locate(self, components: Indices, points: Array) -> Array:
        return self._in_each(points)[0][np.arange(len(points)), components]

    def log_shares(self, points: Array) -> Array:
        return self._in_each(points)[1] if len(self.offers) > 1 else super().log_shares(points)

    def _in_each(self, points: Array) -> tuple[Array, Array]:
        """The points in every component's coordinates, and its log share of them."""
        positions = (points - self._origin) @ self._inverses.T - self._centres
        positions = positions.reshape(len(points), *self._components.means.shape)
        logs = np.log(self.offers) - self._log_volumes - np.vecdot(positions, positions) / 2
        return positions, logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)
