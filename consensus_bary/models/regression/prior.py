"""A regression's log prior on the unconstrained scale, with its Jacobian."""

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.models.regression.effects import pairs
from consensus_bary.models.regression.regression import Regression


class Prior:
    """Of whole points, or of their global coordinates alone."""

    def __init__(self, regression: Regression) -> None:
        self._priors, self._sds, blocks = regression.priors, regression.sds, regression.blocks
        self.coefficients, extras = slice(len(regression.scaling.scale)), regression.family.extras
        ends = np.cumsum([self.coefficients.stop, *(extra.size for extra in extras)]).tolist()
        self.extras = list(zip(extras, map(slice, ends, ends[1:]), strict=True))
        self._has_groups, self._z = bool(blocks), slice(blocks[0].z.start if blocks else regression.dim, None)
        self._angles = slice(self._sds.stop, self._z.start)
        # Under the LKJ law, the partial correlations are independent and beta.
        shapes = [(block.size - 2 - column) / 2 for block in blocks for column in pairs(block.size)[1]]
        self._shapes = np.array(shapes) + self._priors.get("cor_prior", 0.0)
        self._inherited = regression.inherited

    def __call__(self, points: Array, gradients: Array) -> Array:
        """Fills the gradients."""
        priors = self._priors
        if self._inherited:
            return self._with_inherited(points, gradients, *self._inherited)
        white = (points[:, self.coefficients] - priors["prior_location"]) / priors["prior_scale"]
        values, gradients[:, self.coefficients] = -np.vecdot(white, white) / 2, -white / priors["prior_scale"]
        for extra, span in self.extras:
            own, gradients[:, span] = extra.log_prior(points[:, span], priors["noise_prior_scale"])
            values += own.sum(1)
        if self._has_groups:
            z, logs, freedom = points[:, self._z], points[:, self._sds], priors.get("sd_prior_freedom")
            values -= np.vecdot(z, z) / 2
            np.negative(z, out=gradients[:, self._z])
            squares = np.exp(2 * logs) / priors["sd_prior_scale"] ** 2
            deviances = (freedom + 1) * np.log1p(squares / freedom) if freedom else squares
            values += (logs - deviances / 2).sum(1)
            gradients[:, self._sds] = 1 - ((freedom + 1) / (freedom / squares + 1) if freedom else squares)
        if len(self._shapes):
            values -= 2 * np.log(np.cosh(points[:, self._angles])).dot(self._shapes)
            gradients[:, self._angles] = -2 * self._shapes * np.tanh(points[:, self._angles])
        return values

    def _with_inherited(self, points: Array, gradients: Array, places: Indices, density: Density) -> Array:
        """The coordinates that are left are effects, and the coefficients of new levels."""
        location, scale = np.zeros(points.shape[1]), np.ones(points.shape[1])
        location[self.coefficients] = self._priors["prior_location"]
        scale[self.coefficients] = self._priors["prior_scale"]
        white = (points - location) / scale
        white[:, places] = 0
        np.divide(white, -scale, out=gradients)
        values, gradients[:, places] = density(points[:, places])
        return values - np.vecdot(white, white) / 2
