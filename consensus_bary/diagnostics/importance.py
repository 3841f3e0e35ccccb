"""Importance weights against the full density: how far a fit is from it, without a reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.diagnostics.evidence import WeightCheck
from consensus_bary.diagnostics.pareto import smooth_tails, tail_length

FIRST_POINTS = 500
FULL_POINTS = 4_000
# With weights this even, their variance alone bounds the error, and more points would add nothing.
_EVEN_VARIANCE = 0.02
_EVEN_VARIANCE_PER_DIMENSION = 0.001


@dataclass(frozen=True)
class ImportanceSample:
    """Points drawn from a fit, with the full log density and its gradient at each."""

    fit: Mixture
    points: Array
    values: Array
    gradients: Array

    def extended(self, count: int, density: Density, rng: np.random.Generator) -> "ImportanceSample":
        """With more points, if it has fewer than `count`."""
        if count <= len(self.points):
            return self
        more = self.fit.sample(count - len(self.points), rng)
        parts = zip((self.points, self.values, self.gradients), (more, *density(more)), strict=True)
        return ImportanceSample(self.fit, *map(np.concatenate, parts))

    @property
    def with_gradients(self) -> "ImportanceSample":
        """The first points, if only they have gradients."""
        some = slice(len(self.gradients))
        return ImportanceSample(self.fit, self.points[some], self.values[some], self.gradients)

    @cached_property
    def smoothed(self) -> tuple[Array, float]:
        return smooth_weights(self.values - self.fit.log_prob(self.points))

    @property
    def weights(self) -> Array:
        return self.smoothed[0]

    @property
    def raw_weights(self) -> Array:
        logs = self.values - self.fit.log_prob(self.points)
        return np.exp(logs - np.logaddexp.reduce(logs))

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2)) if np.isfinite(self.values).any() else 0.0

    @property
    def is_even(self) -> bool:
        variance = min(_EVEN_VARIANCE, _EVEN_VARIANCE_PER_DIMENSION * self.fit.dim)
        return self.ess * (1 + variance) > len(self.points)


@dataclass(frozen=True)
class MomentShift:
    """How reweighting moves a mean of zero and a unit covariance, with each entry's sampling variance."""

    mean: Array
    mean_noise: Array
    cov: Array
    cov_noise: Array

    @classmethod
    def of(cls, standard: Array, weights: Array, fit_weights: Array) -> "MomentShift":
        # The fit's own moments are known, so only the difference between the two weightings is estimated.
        change = weights - fit_weights
        squares = standard**2
        cov_noise = (squares.T * change**2) @ squares
        np.fill_diagonal(cov_noise, change**2 @ (squares - 1) ** 2)
        return cls(change @ standard, change**2 @ squares, (standard.T * change) @ standard, cov_noise)


def weigh_a_few(fit: Mixture, density: Density, rng: np.random.Generator) -> ImportanceSample:
    points = fit.sample(FIRST_POINTS, rng)
    return ImportanceSample(fit, points, *density(points))


def weigh(
    fit: Mixture, density: Density, rng: np.random.Generator, first: ImportanceSample | None = None
) -> ImportanceSample:
    """A small `first` batch if its weights are even, and a full one otherwise."""
    first = first or weigh_a_few(fit, density, rng)
    if first.is_even or first.ess < 5:
        return first
    return first.extended(max(FULL_POINTS, min(40 * fit.dim, 20_000)), density, rng)


def pooled_log_weights(batches: Sequence[ImportanceSample]) -> tuple[Array, Array]:
    """All the points, each weighed against all the batches' fits (Cornuet and others, 2012)."""
    points = np.vstack([batch.points for batch in batches])
    proposals = [np.log(len(batch.points) / len(points)) + batch.fit.log_prob(points) for batch in batches]
    return points, np.concatenate([batch.values for batch in batches]) - np.logaddexp.reduce(proposals)


def smooth_weights(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights, zero where there is no density, and k̂."""
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.full(len(finite), 1 / len(finite)), np.inf
    relative = log_weights[finite] - log_weights[finite].max()
    weights = np.zeros(len(finite))
    k_hat = np.inf
    weights[finite] = np.exp(relative)
    if relative.min() > -1e-6:
        k_hat = 0.0  # equal but for rounding: there is no tail to fit
    elif finite.sum() >= 50:
        top = np.argsort(relative)[-tail_length(len(relative)) - 1 :]
        (relative[top[1:]],), (k_hat,) = smooth_tails(relative[None, top])
        weights[finite] = np.exp(relative)
    return weights / weights.sum(), float(k_hat)


def check_weights(batch: ImportanceSample, labels: list[str]) -> WeightCheck:
    fit = batch.fit
    count = len(batch.points)
    standard = fit.standardised(batch.points)
    shift = MomentShift.of(standard, batch.weights, np.full(count, 1 / count))
    # To second order, Bures² from the identity is a quarter of the squared change.
    error = 100 * (np.sum(shift.mean**2) + np.sum(shift.cov**2) / 4) / fit.dim
    noise = 100 * (np.sum(shift.mean_noise) + np.sum(shift.cov_noise) / 4) / fit.dim
    change = batch.weights - 1 / count
    gaps = np.abs(np.cumsum(change[np.argsort(batch.points, axis=0)], axis=0)).max(0)
    return WeightCheck(
        points=count,
        ess=batch.ess,
        k_hat=batch.smoothed[1],
        rejected_share=float(np.mean(~np.isfinite(batch.values))),
        estimated_error=max(float(error - noise), 0.0),
        error_noise=float(noise),
        worst_parameter=labels[int(gaps.argmax())],
        marginal_gap=max(float(gaps.max() - 1.5 * np.linalg.norm(change)), 0.0),
    )
