"""How far a posterior may rest on the stand-ins of earlier fits.

To first order, an error g in the gradient of a log density moves its mean by Σ·E[g], and its covariance Σ by
Σ·Cov(g, θ). The signed errors of all the stand-ins are added up before that is judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from consensus_bary.core.numerics import Array, Density, Mixture, climb, covariance
from consensus_bary.core.numerics.error_rays import ErrorRays
from consensus_bary.core.numerics.low_modes import LowMode
from consensus_bary.core.search.modes import negligible_gap
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.posterior import Posterior
from consensus_bary.regression.update.normal_sums import NormalSums
from consensus_bary.regression.update.saved_stand_in import SavedStandIn
from consensus_bary.regression.update.stand_in import StandIn

# Of the worst parameter's mean, in standard deviations, or of its sd as a share of itself.
_WARNING_ERROR = 0.15
_FAILED_ERROR = 1.0
_MOST_BEYOND = 0.1  # the share of the draws that may lie where nothing was measured
_FAILED_EXCESS = 2.0  # times as far as was measured
_JUDGED_DRAWS = 2_000
_FEW_DIMENSIONS = 6
_LEAST_LIFT = 0.01  # nats
_CLIMB_EVALUATIONS = 100
_CURE = "Fit all the rows with `run`, or with `study` if they may not meet."


@dataclass(frozen=True, eq=False)
class Inherited:
    """An earlier fit. A later point is at matrix · point + shift in its coordinates."""

    stand_in: StandIn
    matrix: Array
    shift: Array

    @property
    def rays(self) -> list[ErrorRays]:
        return [rays.after(self.matrix, self.shift) for rays in self.stand_in.rays]

    def with_rival_weighed(self, draws: Array) -> "Inherited":
        """Return it with a margin for how far its rival would move these draws, if it has one."""
        stand_in = self.stand_in
        if not stand_in.rival:
            return self
        own = draws @ self.matrix.T + self.shift
        weights = softmax(stand_in.rival.log_prob(own) - stand_in.density(own)[0])
        z = stand_in.rays[-1].standardised(own)
        sds = z.std(0)
        z = (z - z.mean(0)) / sds
        moves = np.maximum(np.abs(weights @ z), np.abs(weights @ z**2 - 1) / 2)
        # A margin is of the gradient, which moves a narrower posterior less.
        rays = (*stand_in.rays[:-1], stand_in.rays[-1].with_margin(float(np.max(moves / sds))))
        return replace(self, stand_in=replace(stand_in, rays=rays, rival=None))

    def low_modes(self, near: Array) -> list[LowMode]:
        return [mode.after(self.matrix, self.shift, near) for mode in self.stand_in.low_modes]

    @cached_property
    def _level(self) -> float:
        """Its log density at its own mean, from which the modes' heights are counted."""
        return float(self.stand_in.density(self.stand_in.points.mean(0)[None])[0][0])

    def lift(self, points: Array) -> tuple[Array, Array]:
        """Return what its low modes would add to its log density, and the gradient of that."""
        own = points @ self.matrix.T + self.shift
        parts = [self.stand_in.density(own), *(mode(own) for mode in self.stand_in.low_modes)]
        values, gradients = map(np.array, zip(*parts, strict=True))
        values[0] -= self._level
        lifted = np.einsum("kp,kpd->pd", softmax(values, axis=0), gradients)
        return np.logaddexp.reduce(values) - values[0], (lifted - gradients[0]) @ self.matrix


def judged_on(
    posterior: Posterior,
    draws: Array,
    earlier: Sequence[Inherited],
    labels: list[str],
    sums: NormalSums | None = None,
) -> Posterior:
    """Return the posterior with the earlier fits' faults, and with their errors for the next to build on.

    `draws` are its own, on the unconstrained scale. `sums` are those of the earlier rows.
    """
    draws = draws[np.isfinite(draws).all(1)]
    if len(draws) < 2 * len(labels) + 20:  # too few to have a covariance
        draws = posterior.fit.matched_sample(_JUDGED_DRAWS, np.random.default_rng(0))
    about = Mixture.gaussian(draws.mean(0), covariance(draws))
    draws = draws[:: max(len(draws) // _JUDGED_DRAWS, 1)]
    earlier = [one.with_rival_weighed(draws) for one in earlier]
    errors = _errors([rays for one in earlier for rays in one.rays], draws, about)
    low_modes = _low_modes(earlier, posterior.density, about)
    findings = [finding for one in earlier for finding in _judge_reach(one, draws, labels)]
    findings += _judge_errors(errors, labels)
    findings += _judge_low_modes(low_modes, bool(posterior.density), about, labels)
    carried = SavedStandIn(
        sums, rays=tuple(rays for one in earlier for rays in one.rays), low_modes=tuple(low_modes)
    )
    worst = {"parameter": labels[int(errors.argmax())], "error": float(errors.max())}
    evidence = {"inherited_error": 100 * float(np.mean(errors**2)), "worst_inherited": worst}
    return replace(
        posterior,
        findings=[*posterior.findings, *findings],
        evidence=posterior.evidence | evidence,
        stand_in=carried,
    )


def _errors(all_rays: Sequence[ErrorRays], draws: Array, about: Mixture) -> Array:
    """Return how far each parameter's mean or sd may be off, in standard deviations."""
    sds = np.sqrt(np.diag(about.cov))
    pulls = np.zeros(draws.shape)
    margins = np.zeros(about.dim)
    # In many dimensions, most of a draw's own error averages out, and what counts is that near the mean.
    inner = about.mean + (draws - about.mean) * min(np.sqrt(_FEW_DIMENSIONS / about.dim), 1)
    for rays in all_rays:
        response = rays.whitening @ about.cov / sds
        pulls += rays.at(draws).signed @ response
        margins += rays.at(inner).margin.mean() * np.linalg.norm(response, axis=0)
    widenings = np.mean(pulls * (draws - draws.mean(0)) / sds, axis=0) / 2
    return np.maximum(np.abs(pulls.mean(0)), np.abs(widenings)) + margins


def _judge_errors(errors: Array, labels: list[str]) -> list[Finding]:
    if (worst := errors.max()) < _WARNING_ERROR:
        return []
    reason = (
        f"The errors of what stands in for the earlier rows may move `{labels[int(errors.argmax())]}` by "
        f"{worst:.2g} standard deviations. {_CURE}"
    )
    return [Finding("warning" if worst < _FAILED_ERROR else "failed", reason)]


def _judge_reach(earlier: Inherited, draws: Array, labels: list[str]) -> list[Finding]:
    if not (all_rays := earlier.rays):
        return []
    excesses = np.array([rays.at(draws).excess for rays in all_rays])
    if np.mean(excesses.max(0) > 1) <= _MOST_BEYOND:
        return []
    rays = all_rays[int(excesses.mean(1).argmax())]
    z = rays.standardised(draws.mean(0))
    factor = np.linalg.pinv(rays.whitening)
    shifts = np.abs(factor @ z) / np.maximum(np.linalg.norm(factor, axis=1), 1e-12)
    reason = (
        f"The other rows pull the result {np.linalg.norm(z):,.0f} standard deviations from the fit in "
        f"{earlier.stand_in.name}, most of all in `{labels[int(shifts.argmax())]}`. That fit was never "
        f"checked so far out, so the result may be wrong. {_CURE}"
    )
    return [Finding("failed" if np.median(excesses.max(0)) > _FAILED_EXCESS else "warning", reason)]


def _low_modes(earlier: Sequence[Inherited], density: Density | None, about: Mixture) -> list[LowMode]:
    """Return the earlier fits' low modes, where and as high as they would be on this density."""
    modes = [mode for one in earlier for mode in one.low_modes(about.mean)]
    if not (density and modes):
        return modes

    def lifted(points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, gradients = zip(density(points), *(one.lift(points) for one in earlier), strict=True)
            return np.nan_to_num(np.sum(values, axis=0), nan=-1e300), np.nan_to_num(np.sum(gradients, axis=0))

    level = density(about.mean[None])[0][0]
    moved = []
    for mode in modes:
        top = climb(lifted, mode.point, _CLIMB_EVALUATIONS, tolerance=0.05)[None]
        # A climb that ends where the modes add nothing has slid to a peak that the density has.
        has_slid = sum(one.lift(top)[0][0] for one in earlier) < _LEAST_LIFT
        point = mode.point[None] if has_slid else top
        height = float(lifted(point)[0][0] - level)
        if not has_slid or height < -negligible_gap() - about.dim:
            moved.append(replace(mode, point=point[0], height=height))
    return moved


def _judge_low_modes(
    modes: Sequence[LowMode], are_weighed: bool, about: Mixture, labels: list[str]
) -> list[Finding]:
    if not modes:
        return []
    best = max(modes, key=lambda mode: mode.height)
    name = labels[int(np.argmax(np.abs(best.point - about.mean) / np.sqrt(np.diag(about.cov))))]
    reason = f"The earlier rows allow a second mode, which differs most in `{name}`"
    if not are_weighed:
        return [Finding("warning", f"{reason}, and which could not be weighed. {_CURE}")]
    if -best.height > negligible_gap() + about.dim:
        return []
    reason = f"{reason}. All the rows may prefer it, but the result lacks it. {_CURE}"
    return [Finding("warning" if best.height < 0 else "failed", reason)]
