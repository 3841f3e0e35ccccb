"""Pilots, then sampling; and more of either, within a budget, for as long as the chains fall short."""

import math

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, derive_seed, stream
from consensus_bary.diagnostics.chains import HOPELESS_DIVERGENT_SHARE, diverges, shortfalls
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.finish.exact.assessment import Assessed, assess
from consensus_bary.finish.exact.atlas import Atlas
from consensus_bary.finish.exact.chains import CHAINS, Chains, RunLegs, joined, pooled
from consensus_bary.finish.exact.guide import Guide
from consensus_bary.finish.exact.leg import Trace
from consensus_bary.finish.exact.modes import fit_modes, survey_modes
from consensus_bary.finish.exact.thinning import FEWEST_DRAWS
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.target import Target

# The budget: an attempt at each target acceptance, each so many times as long as was asked for.
_TARGET_ACCEPTANCES, _LENGTHS, _MOST_GRADIENTS = (0.8, 0.92, 0.98), (1, 2, 4), 1_000_000
_PILOTS = (75, 150, 250, 500)  # draws per chain
_TUNING = 100
_TRIAL_DRAWS = 500
_WORTH_ANOTHER_PILOT = 0.1  # nats per draw
_FEWEST_EFFECTIVE_POINTS = 20
_SELDOM, _CAUTION = 0.03, 0.4  # a chart with so little mass is hardly tuned, so its step starts smaller


class NoStartError(RunError):
    """The model has no density anywhere near the fit."""


class ExactSampler:
    def __init__(self, target: Target, run_legs: RunLegs, start: CheckedFit, seed: int) -> None:
        self._target, self._rng, fit = target, stream(seed, "exact"), start.fit
        self._survey = survey_modes(fit, start.peaks, target.density, self._rng)
        fits = Mixture.empty(fit.dim)
        if len(start.peaks) > 1:  # even if only one matters, for it may be another than the fit's
            fits = fit_modes(self._survey.modes, target.density, target.labels, self._rng)
        self._guide = Guide.of(fit, fits, start.outposts)
        batch = self._guide.weigh(target.density, self._rng)
        if not np.isfinite(batch.values).any():
            raise NoStartError("The exact sampler found no point with a density at which to start.")
        if batch.ess > _FEWEST_EFFECTIVE_POINTS:
            self._guide = self._guide.weighted_for(batch.points, batch.weights)
        self.attempts = 0
        self._chains = Chains(run_legs, self._starts(batch), derive_seed(seed, "legs"))

    def sample(self, count: int) -> Assessed:
        length = max(math.ceil(count / CHAINS), FEWEST_DRAWS)
        for acceptance in _TARGET_ACCEPTANCES:
            self.attempts += 1
            self._warm_up(acceptance, _PILOTS if self.attempts == 1 else _PILOTS[2:3])
            trace = self._chains.advance(_TRIAL_DRAWS)
            divergent = trace["diverging"].mean()
            # Smaller steps do not help at a wall. A trial is cheap to repeat, so it gets half the limit.
            is_hopeless = self.attempts > 1 and divergent > HOPELESS_DIVERGENT_SHARE
            may_restart = self.attempts < len(_TARGET_ACCEPTANCES) and not is_hopeless
            if not (may_restart and self._is_affordable and diverges(2 * divergent)):
                trace, assessed = self._run_until_precise(trace, length, count)
                if not (
                    may_restart and self._is_affordable and "coordinates" in shortfalls(assessed.evidence)
                ):
                    break
                self._guide = self._guide.with_outposts(assessed.outposts)
            self._learn(trace)
        return assessed

    @property
    def mixture(self) -> Mixture:
        return self._guide.mixture

    @property
    def gradients(self) -> int:
        return self._chains.gradients

    @property
    def _is_affordable(self) -> bool:
        return self.gradients < _MOST_GRADIENTS

    def _run_until_precise(self, trace: Trace, length: int, count: int) -> tuple[Trace, Assessed]:
        for times in _LENGTHS:
            trace = joined([trace, self._chains.advance(times * length - trace["lp"].shape[1])])
            assessed = assess(trace, count, self._guide, self._survey, self._target, self._rng)
            if shortfalls(assessed.evidence) != {"length"} or not self._is_affordable:
                break
        return trace, assessed

    def _starts(self, batch: ImportanceSample) -> Array:
        """Spread over the modes, so that R-hat shows whether the chains cross between them."""
        modes = self._guide.modes
        homes = (
            modes.log_joint(batch.points).argmax(1)
            if len(modes.weights)
            else np.zeros(len(batch.points), int)
        )
        masses = np.bincount(homes, batch.weights)
        heavy = [home for home in np.argsort(-masses) if masses[home] > 1e-3]
        chances = [batch.weights * (homes == heavy[chain % len(heavy)]) for chain in range(CHAINS)]
        return np.array([self._rng.choice(batch.points, p=chance / chance.sum()) for chance in chances])

    def _warm_up(self, acceptance: float, pilots: tuple[int, ...]) -> None:
        for draws in pilots:
            pilot = self._tune(draws, acceptance)
            before = self._guide
            if self._learn(pilot) < _WORTH_ANOTHER_PILOT and not pilot["diverging"][:, draws // 2 :].any():
                if draws == _PILOTS[0]:
                    self._guide = before  # the fit was good
                    return
                break
        self._tune(_TUNING if acceptance == _TARGET_ACCEPTANCES[0] else 2 * _TUNING, acceptance)

    def _tune(self, draws: int, acceptance: float) -> Trace:
        charts = self._guide.charts
        step = min(3 * np.sqrt(1 - acceptance) * charts.dim**-0.25, 1.0)
        steps = step * np.where(charts.weights < _SELDOM, _CAUTION, 1.0)
        return self._chains.tune(Atlas(charts, self._guide.mixture), steps, draws, acceptance)

    def _learn(self, trace: Trace) -> float:
        self._guide, gain = self._guide.taught(pooled(trace["point"]), pooled(trace["gradient"]))
        return gain
