"""Check a fit against the full density. What the checks find is where the exact sampler starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.core.search.modes import Peak, find_peaks, is_negligible
from consensus_bary.core.search.starts import Start, at, scattered_starts
from consensus_bary.diagnostics.evidence import Finding, Refinement, UncertainSpread
from consensus_bary.diagnostics.far_tails import find_tail_components, measure_far_tail
from consensus_bary.diagnostics.importance import ImportanceSample, check_weights
from consensus_bary.diagnostics.other_modes import highest_other_mode
from consensus_bary.diagnostics.quantities import quantity_gap
from consensus_bary.diagnostics.spreads import spread_gap, uncertain_spreads
from consensus_bary.diagnostics.verdict import (
    judge_far_tail,
    judge_modes,
    judge_refinement,
    judge_spread,
    judge_weights,
)
from consensus_bary.finish.posterior import Target


@dataclass(frozen=True)
class Hints:
    """Where mass that a fit lacks may be."""

    starts: list[Start]
    prior_peaks: Mixture | None  # None for a regression, whose `starts` come from a search of its own


@dataclass(frozen=True)
class CheckedFit:
    fit: Mixture
    peaks: list[Peak]
    tails: Mixture
    findings: list[Finding]
    evidence: dict[str, Any]
    # No fault of the fit, and chains would not mend it: even exact draws do not settle these.
    uncertain_spreads: Sequence[UncertainSpread] = ()
    expansion: Expansion | None = None

    @classmethod
    def unchecked(cls, fit: Mixture) -> "CheckedFit":
        return cls(fit, [], Mixture.empty(fit.dim), [], {})

    @property
    def has_other_mode(self) -> bool:
        return not all(is_negligible(peak.mode, self.peaks[0].mode) for peak in self.peaks[1:])

    @property
    def far_better_mode(self) -> Mode | None:
        """One beside which the fit's own is negligible."""
        best = max((peak.mode for peak in self.peaks), key=lambda mode: mode.log_mass, default=None)
        return best if best and is_negligible(self.peaks[0].mode, best) else None


def survey_fit(batch: ImportanceSample, refinement: Refinement, hints: Hints, target: Target) -> CheckedFit:
    """Of a fit that chains will replace whatever the checks say: only the modes that they must cover."""
    peaks = find_peaks(batch.fit, hints.starts, target.density)
    weights = check_weights(batch, target.labels)
    reason = f"The posterior is not Gaussian, least of all in `{weights.worst_parameter}`."
    findings = judge_modes(highest_other_mode(peaks, batch.fit, target.labels))
    findings += [Finding("warning", reason)] * (not batch.is_even)
    evidence = {"refinement": refinement, "importance": weights}
    return CheckedFit(batch.fit, peaks, Mixture.empty(batch.fit.dim), findings, evidence)


def check_fit(
    batch: ImportanceSample,
    points: Array,
    refinement: Refinement | None,
    hints: Hints,
    target: Target,
    rng: np.random.Generator,
) -> CheckedFit:
    """`points` are as many draws from the fit as a result has by default."""
    fit = batch.fit
    density = target.density
    labels = target.labels
    starts = hints.starts
    tails = find_tail_components(fit, batch, density, rng, target.is_unimodal)
    if hints.prior_peaks:
        tails = Mixture.joined([tails, hints.prior_peaks], np.ones(2))
        starts = starts + at(tails.means) + scattered_starts(fit, rng)
    peaks = find_peaks(fit, starts, density)
    weights = check_weights(batch, labels)
    other_mode = highest_other_mode(peaks, fit, labels)
    far_tail = measure_far_tail(fit, batch, tails, target.log_density or density, labels, rng)
    weighed = target.constrain(batch.points)
    draws = target.constrain(points)
    spread = spread_gap(weighed, batch.weights, draws, target.layout.labels)
    if target.reported and (gap := quantity_gap(batch, target.log_density or density, target.reported, rng)):
        spread = max(spread, gap, key=lambda found: found.gap)

    findings = judge_modes(other_mode) + judge_weights(weights, fit.dim, refinement is not None)
    findings += judge_refinement(refinement) if refinement else []
    # A fit that is wrong in its bulk is wrong in its tails as a matter of course.
    if not any(finding.status == "failed" for finding in findings):
        findings += judge_far_tail(far_tail, weights.k_hat) or judge_spread(spread)
    evidence: dict[str, Any] = {"refinement": refinement, "importance": weights, "other_mode": other_mode}
    evidence |= {"far_tail": far_tail, "spread": spread}
    return CheckedFit(
        fit, peaks, tails, findings, evidence, uncertain_spreads(draws[None], target.layout.labels)
    )
