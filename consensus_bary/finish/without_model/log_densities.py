"""The barycenter, refined on the sum of polynomials that stand in for the shards' log densities."""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.draws import Bounds, ColumnMap
from consensus_bary.core.numerics import Array, Density, Mixture, stream
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.importance import check_weights, weigh
from consensus_bary.finish.refine import refine
from consensus_bary.finish.reshape import reshape
from consensus_bary.finish.without_model.estimate import Estimate
from consensus_bary.finish.without_model.saved_densities import (
    MORE_DIGITS,
    UnusableError,
    saved_densities,
    stray_slope,
)
from consensus_bary.finish.without_model.shard_density import ShardDensity
from consensus_bary.sampling.sampled import Shards

_ROUNDS = 4
_SETTLED = 0.1  # standard deviations
_TESTED_POINTS = 200
_REACH = 4.5  # standard deviations beyond those of a typical draw, past which a polynomial may turn upwards
_NOTABLE_ROUNDING = 0.02  # nats


@dataclass(frozen=True, eq=False)
class _Sum:
    """The full log posterior, but for a constant."""

    terms: list[tuple[float, Density]]
    bounds: Bounds  # whose Jacobian counts `jacobians` times
    jacobians: float
    stray_slope: Array
    region: Mixture | None = None

    def __call__(self, points: Array) -> tuple[Array, Array]:
        values = self.jacobians * self.bounds.log_jacobian(points) - points @ self.stray_slope
        gradients = self.jacobians * self.bounds.log_jacobian_gradient(points) - self.stray_slope
        for weight, density in self.terms:
            own_values, own_gradients = density(points)
            values = values + weight * own_values
            gradients = gradients + weight * own_gradients
        if self.region:
            is_far = (
                np.linalg.norm(self.region.standardised(points), axis=1) > np.sqrt(points.shape[1]) + _REACH
            )
            values[is_far] = -np.inf
            gradients[is_far] = 0.0
        return values, gradients


def by_log_densities(
    start: Mixture, shards: Shards, columns: ColumnMap, settings: CombineSettings
) -> Estimate:
    """Raises `UnusableError` if the shards' files do not allow it."""
    bounds = columns.bounds.select(columns.free)
    rng = stream(settings.seed, "refine")
    count = len(shards.sampled)
    saved = saved_densities(shards.sampled, bounds)
    fit = Mixture.gaussian(start.mean, start.cov)
    weights = shards.weights if settings.tempering == "likelihood" else np.ones(count)
    # The draws of the prior are on the scale of the merge, so their density has its Jacobian.
    surplus = [(1.0 - count, shards.surplus_prior.density)] if shards.surplus_prior else []
    slope, added, reason = stray_slope(saved, weights, fit.cov, columns) or (np.zeros(fit.dim), 0.0, "")
    for _ in range(_ROUNDS):
        near = fit.sample(_TESTED_POINTS, rng)
        fits = [one.best_near(near) for one in saved]
        terms = [(weight, one.polynomial) for weight, one in zip(weights, fits, strict=True)]
        density = _Sum([*terms, *surplus], bounds, count if surplus else 1, slope)
        before = fit
        fit, refinement = refine(fit, density, columns.labels, rng)
        if not refinement.converged:
            raise UnusableError(
                "The log densities were not used, as their sum has no peak where the draws can show it."
            )
        is_local = any(one is not own.overall for one, own in zip(fits, saved, strict=True))
        if not is_local or np.abs(before.standardised(fit.mean[None])).max() < _SETTLED:
            break
    density = replace(density, region=fit)
    batch = reshape(weigh(fit, density, rng), density, rng)[0]
    error = _error(fits, weights, batch.fit.sample(_TESTED_POINTS, rng)) + 100 * added / fit.dim
    findings = [Finding("unverified", reason)] * bool(reason)
    rounding = max(one.rounding for one in saved)
    advice = "Give the model, or use fewer shards or more draws."
    if rounding > max(_NOTABLE_ROUNDING, np.median([one.residual for one in fits])):
        advice = f"The log densities are rounded by {rounding:.1g} nats. {MORE_DIGITS}"
    evidence = {
        "from": "log densities",
        "orders": [one.order for one in fits],
        "residuals": [one.residual for one in fits],
    }
    return Estimate(
        batch.fit, error + check_weights(batch, columns.labels).estimated_error, advice, findings, evidence
    )


def _error(fits: list[ShardDensity], weights: Array, points: Array) -> float:
    """In whitened BW-UVP, which to first order is the variance of the log density's error for each dimension.

    The shards' own errors are taken as independent. But the terms that all of them lack may add up, as their
    highest ones do, so the difference between neighbouring orders counts too.
    """
    variances, likenesses = zip(*(one.errors_at(points) for one in fits), strict=True)
    return float(100 * max(weights**2 @ variances, np.var(weights @ np.array(likenesses))) / points.shape[1])
