"""A finished posterior as a density, and how far another posterior may rest on it."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Density, Mixture, covariance
from consensus_bary.core.numerics.directions import embed, non_gaussian_directions
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture, sure_gain
from consensus_bary.diagnostics.distances import monte_carlo_error
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.verdict import WARNING_ERROR
from consensus_bary.loading.regression.finished import FinishedFit
from consensus_bary.models.regression.regression import Regression

_MOST_RESIDUAL = 0.055  # of an expansion's gradient, for each parameter
_COMPONENTS, _PRIOR = (2, 4, 8), ImaginaryPoints(number=3, variance=1, shrinks_means=True)
_DRAWS_PER_DIMENSION = 10
_REACH, _MOST_BEYOND = (
    0.999,
    0.25,
)  # the share of its draws that mark how far it was checked, and of new draws
_MOST_SENSITIVITY = 0.3  # standard deviations
_CURE = "Fit all the rows with `run`, or with `study` if they may not meet."


@dataclass(frozen=True, eq=False)
class StandIn:
    name: str
    density: Density
    points: Array  # its own draws
    error: float  # whitened BW-UVP from the true posterior, in percent
    # What shows its error further out: an expansion's residual, or another fit to the same draws.
    rival: Expansion | Mixture

    @classmethod
    def of(cls, earlier: FinishedFit, regression: Regression, rng: np.random.Generator) -> "StandIn":
        """`regression` is that of its saved specification, if it has one."""
        draws, metrics, name = earlier.contents.posterior, earlier.contents.metrics, str(earlier.path)
        points = regression.unconstrain(draws.select(regression.global_layout.names).values)
        points, dim = points[np.isfinite(points).all(1)], regression.global_dim
        if len(points) < (fewest := _DRAWS_PER_DIMENSION * (dim + 10)):
            raise InputError(
                f"{name} has too few draws to build on. Run it again with --out-draws {fewest} or more."
            )
        inherited, expansion = metrics.get("inherited_error") or 0.0, earlier.fit.expansion
        if earlier.specification and expansion and expansion.residual < _MOST_RESIDUAL * np.sqrt(dim):
            return cls(name, expansion, points, inherited, expansion)
        weighed = metrics.get("importance", {}).get("estimated_error") or 0.0
        if earlier.specification and metrics["finish"] == "fit":
            return cls(
                name, earlier.fit.mixture.density, points, inherited + weighed, _mixture_of(points, rng)
            )
        effective = min(metrics.get("chains", {}).get("health", {}).get("ess_bulk") or np.inf, len(points))
        error = inherited + monte_carlo_error(dim, effective) + weighed * ("chains" not in metrics)
        rival = _mixture_of(points[: len(points) // 2], rng)
        return cls(name, _mixture_of(points, rng).density, points, error, rival)

    def error_at(self, points: Array) -> float:
        """Its part in the error of a posterior with these draws. That shrinks as other rows outweigh it."""
        own = self._gaussian
        share, error = min(float(own.standardised(points).var(0).mean()), 1.0), self.error
        if isinstance(self.rival, Expansion):
            error += 100 * self.rival.gradient_error(points.mean(0)) ** 2 / own.dim
        return share * error

    def doubts(self, points: Array, labels: list[str]) -> list[Finding]:
        """About a posterior that rests on it, whose draws these are."""
        own, middle = self._gaussian, np.median(points, axis=0)
        reach = np.quantile(np.linalg.norm(own.standardised(self.points), axis=1), _REACH)
        low, high = np.quantile(self.points, [(1 - _REACH) / 2, (1 + _REACH) / 2], axis=0)
        shifts = np.abs(middle - own.mean) / np.sqrt(np.diag(own.cov))
        beyond = np.mean(np.linalg.norm(own.standardised(points), axis=1) > reach)
        if beyond > _MOST_BEYOND or ((middle < low) | (middle > high)).any():
            distance = np.linalg.norm(own.standardised(middle[None]))
            reason = (
                f"The other rows pull the result {distance:,.0f} standard deviations from the fit in "
                f"{self.name}, most of all in `{labels[int(shifts.argmax())]}`. That fit was never checked "
                "so far out, so the result may be wrong."
            )
            return [Finding("warning", f"{reason} {_CURE}")]
        if isinstance(self.rival, Mixture):
            # The sd of a change in the log density bounds the shift that it causes in any mean.
            gaps = self.density(points)[0] - self.rival.log_prob(points)
            if gaps.std() > _MOST_SENSITIVITY * np.sqrt(max(own.dim / 8, 1)):
                reason = (
                    f"The draws in {self.name} do not settle its posterior's shape where the result now lies."
                )
                return [Finding("warning", f"{reason} {_CURE}")]
        return []

    @property
    def _gaussian(self) -> Mixture:
        return Mixture.gaussian(self.points.mean(0), covariance(self.points))


def judge_inherited_error(error: float) -> list[Finding]:
    reason = f"The earlier fits leave an error of about {error:.1f}% (whitened BW-UVP) in the result. {_CURE}"
    return [Finding("warning", reason)] if error > WARNING_ERROR else []


def _mixture_of(points: Array, rng: np.random.Generator) -> Mixture:
    """Gaussian but for a few directions, with as many components there as held-out draws support."""
    gaussian = Mixture.gaussian(points.mean(0), covariance(points))
    directions = non_gaussian_directions(white := gaussian.standardised(points))
    if not (size := directions.shape[1]):
        return gaussian
    along, best = white @ directions, Mixture.gaussian(np.zeros(size), np.eye(size))
    is_trained = (
        np.arange(len(along)) * 10 // len(along) % 2 == 0
    )  # in runs, as a chain's neighbours are alike
    trained, held_out = along[is_trained], along[~is_trained]
    for count in _COMPONENTS:
        means = trained[rng.choice(len(trained), count, replace=False)]
        start = Mixture(np.full(count, 1 / count), means, np.tile(np.eye(size), (count, 1, 1)))
        candidate = fit_mixture(trained, start, _PRIOR)
        gains = candidate.log_prob(held_out) - best.log_prob(held_out)
        best = candidate if sure_gain(gains, np.full(len(gains), 1 / len(gains))) > 0 else best
    shape = embed(fit_mixture(along, best, _PRIOR), directions)
    return shape.affine(gaussian.factor, gaussian.mean).with_moments(gaussian.mean, gaussian.cov)
