"""A regression's log prior on the unconstrained scale, with its Jacobian."""

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.models.regression.effects import pairs
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.stated import OnPositive


class Prior:
    """Of whole points, or of their global coordinates alone."""

    def __init__(self, regression: Regression) -> None:
        self._priors, self._sds, blocks = regression.priors, regression.sds, regression.blocks
        self.coefficients, extras = slice(regression.width), regression.family.extras
        ends = np.cumsum([self.coefficients.stop, *(extra.size for extra in extras)]).tolist()
        self.extras = list(zip(extras, map(slice, ends, ends[1:]), strict=True))
        self._has_groups, self._z = bool(blocks), slice(blocks[0].z.start if blocks else regression.dim, None)
        self._angles = slice(self._sds.stop, self._z.start)
        # Under the LKJ law, the partial correlations are independent and beta.
        shapes = [(block.size - 2 - column) / 2 for block in blocks for column in pairs(block.size)[1]]
        self._shapes = np.array(shapes) + self._priors.get("cor_prior", 0.0)
        self._inherited, self._regression = regression.inherited, regression
        self._stated, self._is_default = regression.stated, np.ones(regression.global_dim, bool)
        if self._inherited:  # only the new levels of a factor still need their term's prior
            self._stated = tuple(filter(None, (one.without(self._inherited[0]) for one in self._stated)))
        for stated in self._stated:
            self._is_default[stated.places] = False
        if self._inherited:
            self._is_default[self._inherited[0]] = False
        self._precision = None
        if regression.whitening is not None:
            self._precision = regression.default_whitening.T @ regression.default_whitening

    def __call__(self, points: Array, gradients: Array) -> Array:
        """Fills the gradients."""
        if self._inherited:
            values = self._with_inherited(points, gradients, *self._inherited)
        else:
            values = self._defaults(points, gradients)
        for stated in self._stated:
            values += stated.add_to(points, gradients)
        return values

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """The global coordinates."""
        priors, points = self._priors, np.empty((count, len(self._is_default)))
        points[:, self.coefficients] = self._regression.default_coefficients(count, rng)
        defaults = [
            (extra.law(priors["noise_prior_scale"]), span, extra.upper == 1) for extra, span in self.extras
        ]
        defaults += [(self._regression.sd_law(), self._sds, False)] if self._has_groups else []
        for law, span, is_share in defaults:
            OnPositive("", law, np.r_[span], np.ones(1), "", is_share).draw_into(points, rng)
        points[:, self._angles] = np.arctanh(
            (2 * rng.beta(self._shapes, self._shapes, (count, len(self._shapes))) - 1) * (1 - 1e-15)
        )
        for stated in sorted(self._stated, key=lambda one: (one.has_intercept, -one.places[0])):
            stated.draw_into(points, rng)
        return points

    def _of_coefficients(self, points: Array, gradients: Array) -> Array:
        """The log density of the coefficients that keep their default priors. It fills their gradients."""
        scale = self._priors["prior_scale"]
        scaled = (points[:, self.coefficients] - self._priors["prior_location"]) / scale
        if self._precision is None:
            pulls = scaled * self._is_default[self.coefficients]
        else:
            pulls = scaled @ self._precision
        gradients[:, self.coefficients] = -pulls / scale
        return -np.vecdot(scaled, pulls) / 2

    def _defaults(self, points: Array, gradients: Array) -> Array:
        priors, is_default = self._priors, self._is_default
        values = self._of_coefficients(points, gradients)
        for extra, span in self.extras:
            own, gradients[:, span] = extra.log_prior(points[:, span], priors["noise_prior_scale"])
            if is_default[span].all():
                values += own.sum(1)
            else:
                gradients[:, span] = 0
        if self._has_groups:
            z, logs, freedom = points[:, self._z], points[:, self._sds], priors.get("sd_prior_freedom")
            values -= np.vecdot(z, z) / 2
            np.negative(z, out=gradients[:, self._z])
            squares = np.exp(2 * logs) / priors["sd_prior_scale"] ** 2
            deviances = (freedom + 1) * np.log1p(squares / freedom) if freedom else squares
            values += (logs - deviances / 2).sum(1, where=is_default[self._sds])
            gradients[:, self._sds] = 1 - ((freedom + 1) / (freedom / squares + 1) if freedom else squares)
            gradients[:, self._sds] *= is_default[self._sds]
        if len(self._shapes):
            values -= 2 * np.log(np.cosh(points[:, self._angles])).dot(self._shapes)
            gradients[:, self._angles] = -2 * self._shapes * np.tanh(points[:, self._angles])
        return values

    def _with_inherited(self, points: Array, gradients: Array, places: Indices, density: Density) -> Array:
        """The coordinates that are left are effects, and the coefficients of new levels."""
        z = points[:, self._z]
        gradients[:] = 0
        gradients[:, self._z] = -z
        values = self._of_coefficients(points, gradients) - np.vecdot(z, z) / 2
        earlier, in_earlier = density(points[:, places])
        gradients[:, places] += in_earlier
        return values + earlier
