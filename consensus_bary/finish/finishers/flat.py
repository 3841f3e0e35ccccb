"""A density without group effects: by a refined fit if that passes every check, and otherwise by chains."""

import math
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.expansion import MOST_SAVED_DIMENSIONS, Expansion
from consensus_bary.core.numerics.peaks import Curvature
from consensus_bary.diagnostics.chains import judge_uncertain_spreads
from consensus_bary.diagnostics.evidence import Finding, Refinement, Round, Verdict
from consensus_bary.diagnostics.importance import FIRST_POINTS, FULL_POINTS, ImportanceSample, weigh
from consensus_bary.diagnostics.quantities import uncertain_quantities
from consensus_bary.finish.draw import draws_at, quantities_of, reported_by, result_points, target_of
from consensus_bary.finish.finishers.finisher import Finisher
from consensus_bary.finish.fit import CheckedFit, Hints, check_fit
from consensus_bary.finish.mcmc.flat.adaptation import NoStartError
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.refine import refine, round_points
from consensus_bary.finish.reshape import reshape
from consensus_bary.finish.starts import models_starts, peaks_of_prior, shards_starts
from consensus_bary.finish.subsampling import Subsampling

_RESULT_DRAWS = 10_000
_ROUNDS = 3  # These three are guesses, for the progress display.
SEARCH_POINTS = 400
_SAMPLE_POINTS = 4
_SAMPLE_DRAWS = 3  # how often a working sample may be drawn
# A user's program is checked at up to so many points, as far as this much work (points × data values) allows.
_CHECK_POINTS = 4_000
_CHECK_WORK = 2e8
_PRIOR_PROBES = (2_000, 30_000)  # on one shard, within the same work


class FlatFinisher(Finisher):
    @cached_property
    def subsampling(self) -> Subsampling:
        return Subsampling(self.density, self.settings.seed, self.settings.refine)

    def check(self, fit: Mixture) -> CheckedFit:
        return self.weighed(*self.refined(fit))

    def weighed(self, fit: Mixture, refinement: Refinement | None) -> CheckedFit:
        with self.counted("check", "Checking the result", FIRST_POINTS):
            batch = weigh(fit, self.density.rough, rng := self.session.stream("refine"))
        if refinement:
            with self.counted("refine", "Correcting the fit's shape", FULL_POINTS):
                batch, reshapes = reshape(batch, self.density.rough, rng)
                refinement = replace(refinement, rounds=refinement.rounds + reshapes)
        return self.searched(batch, refinement)

    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        checked = replace(checked, findings=checked.findings + doubts)
        settings = self.settings
        falls_short = settings.finish == "auto" and settings.refine and bool(checked.findings)
        posterior = (self._past_the_fit if settings.finish == "exact" or falls_short else self._by_fit)(
            checked
        )
        return replace(
            posterior,
            evidence=checked.evidence | posterior.evidence,
            expansion=checked.expansion,
            density=self.density,
            other_modes=tuple(peak.mode for peak in checked.peaks[1:]),
        )

    def completed(self, posterior: Posterior) -> Posterior | None:
        if self.subsampling.is_possible:
            with self.display.stage("check", "Testing the working sample on all the rows"):
                holds = self.subsampling.accepts(posterior)
            if not holds:
                self.display.say("The working sample errs too much, so all the rows take its place.")
                return None
        return self.subsampling.recorded_in(posterior)

    def refined(self, fit: Mixture) -> tuple[Mixture, Refinement | None]:
        """On a working sample, if there are rows enough. That is drawn anew if the fit outgrows it."""
        rounds: list[Round] = []
        for _ in range(_SAMPLE_DRAWS if self.subsampling.is_possible else 1):
            fit = self.prepared(fit)
            if not self.settings.refine:
                return fit, None
            curvature = self.curvature
            rng = self.session.stream("refine")
            expected = _ROUNDS * round_points(fit.dim, curvature)
            with self.counted("refine", "Refining against the full density", expected):
                fit, refinement = refine(fit, self.density.rough, self.model.labels, rng, curvature)
            rounds += refinement.rounds
            if self.subsampling.suits(fit):
                break
        return fit, replace(refinement, rounds=rounds)

    def prepared(self, fit: Mixture) -> Mixture:
        """Sets up whatever stands in for the density near the fit, which may be moved uphill first."""
        if self.subsampling.is_possible:
            with self.counted("refine", "Drawing a working sample", _SAMPLE_POINTS + 2 * fit.dim):
                fit = self.subsampling.draw_near(fit)
                self.suit(fit)
        return fit

    def suit(self, fit: Mixture) -> None:
        self.subsampling.complete()

    @property
    def curvature(self) -> Curvature | None:
        """If refinement should take the model's own."""
        return None

    def hints(self, fit: Mixture, prior_peaks: Mixture | None = None) -> Hints:
        density = self.density
        seed = self.settings.seed
        starts = shards_starts(self.shards.sampled, density, seed) + models_starts(fit, density, seed)
        return Hints(starts, prior_peaks)

    def searched(
        self, batch: ImportanceSample, refinement: Refinement | None, is_scored: bool = True
    ) -> CheckedFit:
        """`is_scored` says whether the batch has the density's gradients."""
        model = self.model
        density = self.density
        fit = batch.fit
        seed = self.settings.seed
        with self.counted("check", "Searching the tails and for other modes", SEARCH_POINTS):
            peaks = None
            target = target_of(density)
            rng = self.session.stream("search")
            if not model.properties.has_known_form:
                # Its working sample was chosen blindly, and could lack the rows that make a mode.
                target = replace(target, density=density.under(), rough_density=None, log_density=None)
                target = replace(target, reported=reported_by(model, density.pool, self.settings.out_draws))
                affordable = int(_CHECK_WORK / (model.rows * model.values_per_row))
                batch = batch.extended(min(_CHECK_POINTS, affordable), density, rng)
                probes = int(np.clip(affordable * len(model.shards), *_PRIOR_PROBES))
                probes = probes if model.properties.has_prior else _PRIOR_PROBES[0]
                peaks = peaks_of_prior(fit, density, probes, rng, seed)
            points = result_points(fit, _RESULT_DRAWS, seed)
            checked = check_fit(batch, points, refinement, self.hints(fit, peaks), target, rng)
        if model.training and is_scored and fit.dim <= MOST_SAVED_DIMENSIONS:
            return replace(checked, expansion=Expansion.of(fit, batch.points, batch.gradients))
        return checked

    def _by_fit(self, checked: CheckedFit) -> Posterior:
        model = self.model
        pool = self.density.pool
        count = self.settings.out_draws
        seed = self.settings.seed
        with self.display.stage("draw", "Drawing from the result"):
            points = result_points(checked.fit, count, seed)
            quantities = quantities_of(model, pool, count, seed)
            draws = draws_at(points, quantities, model, pool)
            # As for the parameters, what counts is whether a result of the default size settles an sd.
            derived = draws.values[None, :, model.layout.size :]
            spreads = uncertain_quantities(derived, quantities, math.sqrt(min(count / _RESULT_DRAWS, 1)))
        spreads = sorted([*checked.uncertain_spreads, *spreads], key=lambda spread: -spread.error)
        findings = checked.findings + judge_uncertain_spreads(spreads)
        evidence = {"finish": "fit", "uncertain_spreads": list(map(asdict, spreads))}
        return Posterior(draws, findings, evidence, checked.fit, points=points)

    def _past_the_fit(self, checked: CheckedFit) -> Posterior:
        # A reason's first sentence says what is wrong. Its advice is about to be taken.
        reasons = Verdict(tuple(checked.findings)).reasons
        faults = [reason.partition(". ")[0].removesuffix(".") + "." for reason in reasons]
        if self.settings.finish == "auto":
            self.display.say(f"The fit is not good enough, so the exact sampler takes over. {faults[0]}")
        try:
            posterior = self.by_chains(checked)
        except NoStartError as error:
            return self._by_fit(replace(checked, findings=[*checked.findings, Finding("failed", str(error))]))
        return replace(posterior, evidence=posterior.evidence | {"fit_faults": faults})
