"""What batches can and cannot show besides their weights: other modes, and the error of a quadrature."""

from collections.abc import Sequence
from dataclasses import replace

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.scores import MAX_ERROR, stand_in_error
from consensus_bary.core.search.modes import negligible_gap
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.importance import smooth_weights
from consensus_bary.finish.posterior import Posterior
from consensus_bary.regression.regression import Regression
from consensus_bary.sites.batches.batch import CHECKED_POINTS, Answered
from consensus_bary.sites.batches.profiles import (
    MOST_SCALES,
    NARROWEST_PEAK,
    dispersion_slopes,
    highest_other_peak,
    is_left_unanswered,
    is_searched,
)

_GRAVE_GAP = 5.0  # nats


def searched_scales(regression: Regression) -> tuple[int, ...]:
    return regression.scales[:MOST_SCALES]


def judged(
    posterior: Posterior, draws: Array, history: Sequence[Answered], regression: Regression
) -> Posterior:
    findings = list(posterior.findings)
    family = regression.family
    last = history[-1]
    other = highest_other_peak(last, draws, regression.global_labels)
    other = other if other and other.log_density_gap < negligible_gap() else None
    if other:
        reason = (
            f"The pooled posterior has a second mode along `{other.parameter}`, which a study cannot weigh. "
            "Look for a term that the model lacks, such as a group's mean of a predictor, or a prior that "
            "conflicts with the data."
        )
        findings.append(Finding("failed" if other.log_density_gap < _GRAVE_GAP else "warning", reason))
    widths = [width for _, width in regression.prior_peaks(draws[0]).values()]
    causes = {
        f"The {family.name} family can have several modes": not family.is_log_concave,
        "A dispersion with several slopes can have several modes": len(dispersion_slopes(regression)) > 1,
        f"The model has over {MOST_SCALES} scales or heavy tails": len(regression.scales) > MOST_SCALES,
        "A heavy-tailed prior has a very narrow peak": min(widths, default=1) < NARROWEST_PEAK,
        "Sites left points unanswered that a few of their rows would carry": is_left_unanswered(history),
        "Some climbs did not end": not is_searched(history),
    }
    for cause in [cause for cause, holds in causes.items() if holds][:1]:
        reason = f"{cause}, and a few exchanges cannot search for other modes. All the other checks have run."
        findings.append(Finding("unverified", reason))
    if last.total.second_peak > -negligible_gap(1):
        reason = "Some group's effect has a second peak, which quadrature misses. Look for outlying groups."
        findings.append(Finding("failed", reason))
    if not (error := _quadrature_error(last)) < MAX_ERROR:
        reason = (
            f"The sites' quadrature errs by {error:.2g} standard deviations. Let fewer coefficients vary."
        )
        findings.append(Finding("warning" if error < 10 * MAX_ERROR else "failed", reason))
    evidence = posterior.evidence | {"other_mode": other, "quadrature_error": error}
    return replace(posterior, findings=findings, evidence=evidence)


def _quadrature_error(answered: Answered) -> float:
    sample = answered.sample
    first = slice(CHECKED_POINTS)
    weights = smooth_weights(sample.values[first] - sample.fit.log_prob(sample.points[first]))[0]
    return stand_in_error(answered.total.node_errors[weights > 1e-6], weights=weights[weights > 1e-6])
