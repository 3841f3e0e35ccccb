"""From evidence to findings. Each is a sentence that names what is wrong and says what to try."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from consensus_bary.core import listing
from consensus_bary.diagnostics.evidence import (
    FarTail,
    Finding,
    Health,
    OtherMode,
    Refinement,
    SpreadGap,
    Status,
    WeightCheck,
)
from consensus_bary.diagnostics.health import symptoms

# Whitened BW-UVP in percent, as the importance weights estimate it.
WARNING_ERROR = 1.0
FAILED_ERROR = 5.0
# Effective share of the weighted points.
FAILED_ESS_SHARE = 0.03
# By the number of parameters: among many, harmless errors add up to uneven weights.
WARNING_ESS_SHARES = {15: 0.5, 30: 0.2}
# Pairs of k̂ and the least effective share that it leaves unsuspicious. From 0.5 the weights' variance is
# infinite, and the ESS flatters.
K_HAT_LIMITS = ((0.7, 0.8), (0.5, 0.4))
MAX_MARGINAL_GAP = 0.05
MAX_REJECTED_SHARE = 0.001
# In units of the fit's variance. k̂ measures the shape of the weights' tail and not its size, so nearly equal
# weights can have a high one. It is excused only if the tails were searched, and next to nothing is missing.
EXCUSED_MISSING_VARIANCE = 0.08
WARNING_MISSING_VARIANCE = 0.15
FAILED_MISSING_VARIANCE = 3.0
WARNING_MISSING_MASS = 0.04
FAILED_MISSING_MASS = 0.2
MAX_SPREAD_GAP = 0.05
_GO_EXACT = "Use --finish exact."

_CURES = {
    "stuck": "The chains may sit in different modes: identify the model, say with an ordering or a sign "
    "constraint.",
    "geometry": "Reparameterise the model (non-centred, for a hierarchy), tighten its priors, or use fewer "
    "shards.",
    "mixing": "Sample more draws per shard, or use fewer shards.",
}


def judge_shards(healths: Sequence[Health], stuck: Status = "warning") -> list[Finding]:
    """One finding for each kind of trouble, naming every shard that has it."""
    by_kind: dict[str, dict[int, str]] = {}
    for shard, health in enumerate(healths, start=1):
        if found := symptoms(health):
            by_kind.setdefault(found[0].kind, {})[shard] = listing(symptom.text for symptom in found)
    findings = []
    for kind, texts in by_kind.items():
        first = next(iter(texts))
        who = f"Shard {first} is unhealthy:"
        if len(texts) > 1:
            who = f"Shards {listing(texts, 12)} are unhealthy. In shard {first},"
        findings.append(
            Finding(stuck if kind == "stuck" else "warning", f"{who} {texts[first]}. {_CURES[kind]}")
        )
    return findings


def judge_solver(converged: bool, info: Mapping[str, Any]) -> list[Finding]:
    if converged:
        return []
    reason = (
        f"The barycenter solver did not converge on the shards ({info.get('reason')}). Try --method gaussian."
    )
    return [Finding("warning", reason)]


def judge_refinement(refinement: Refinement) -> list[Finding]:
    if refinement.converged:
        return []
    reason = (
        f"Refinement did not settle in {len(refinement.rounds)} rounds: `{refinement.restless_parameter}` "
        "was still moving. Use fewer shards, or reparameterise the model so that its posterior is closer "
        "to a bell shape."
    )
    return [Finding("warning", reason)]


def judge_weights(check: WeightCheck, dim: int, refined: bool) -> list[Finding]:
    share = check.ess / check.points
    name = check.worst_parameter
    weights = (
        f"importance weights have k̂ = {check.k_hat:.2f} and an ESS of {check.ess:,.0f} in {check.points:,}"
    )
    cure = _GO_EXACT if refined else "Run with --refine."
    findings = []
    if check.rejected_share > MAX_REJECTED_SHARE:
        reason = (
            f"The model has no finite density at {check.rejected_share:.1%} of the result's draws. Declare "
            f"the support of each parameter, starting with `{name}`, as a constraint, not through reject() "
            "or a prior."
        )
        findings.append(Finding("failed" if check.rejected_share > 0.05 else "warning", reason))
    if share < FAILED_ESS_SHARE or check.estimated_error > FAILED_ERROR:
        reason = f"The result is not the full posterior: {weights}, and `{name}` is furthest off."
        findings.append(Finding("failed", f"{reason} {cure}"))
    elif doubt := _doubt(check, dim, weights):
        findings.append(Finding("warning", f"{doubt} {cure}"))
    return findings


def _doubt(check: WeightCheck, dim: int, weights: str) -> str | None:
    share = check.ess / check.points
    name = check.worst_parameter
    if check.estimated_error > WARNING_ERROR:
        error = f"about {check.estimated_error:.1f}% (whitened BW-UVP)"
        return f"The result is {error} from the full posterior, most of all in `{name}`."
    least = np.interp(dim, list(WARNING_ESS_SHARES), list(WARNING_ESS_SHARES.values()))
    if share < least or any(check.k_hat > most and share < even for most, even in K_HAT_LIMITS):
        return f"The result may miss the tails of the full posterior, most of all in `{name}`: {weights}."
    if check.marginal_gap > MAX_MARGINAL_GAP:
        gap = f"{100 * check.marginal_gap:.0f} percentage points"
        return f"Posterior probabilities of `{name}` are off by up to {gap}."
    return None


def judge_far_tail(tail: FarTail, k_hat: float) -> list[Finding]:
    limit = EXCUSED_MISSING_VARIANCE if k_hat > K_HAT_LIMITS[0][0] else WARNING_MISSING_VARIANCE
    if tail.missing_variance >= limit:
        reason = (
            f"The full posterior of `{tail.parameter}` has heavier tails than the fit, which is too narrow: "
            f"they would add {tail.missing_variance:,.0%} to its variance. {_GO_EXACT}"
        )
        return [Finding("failed" if tail.missing_variance > FAILED_MISSING_VARIANCE else "warning", reason)]
    if tail.missing_mass > WARNING_MISSING_MASS:
        reason = (
            f"The fit misses a part of the full posterior that holds {tail.missing_mass:.0%} of its mass, "
            f"such as the spike of a spike-and-slab prior. {_GO_EXACT}"
        )
        return [Finding("failed" if tail.missing_mass > FAILED_MISSING_MASS else "warning", reason)]
    return []


def judge_spread(spread: SpreadGap) -> list[Finding]:
    reason = f"The fit's standard deviation of `{spread.parameter}` is off by {spread.gap:.0%} or more."
    return [Finding("warning", f"{reason} {_GO_EXACT}")] if spread.gap > MAX_SPREAD_GAP else []


def judge_modes(other: OtherMode | None) -> list[Finding]:
    if other is None:
        return []
    source = f", found from shard {other.shard}," if other.shard else ""
    where = f"a second mode{source} that differs most in `{other.parameter}`"
    if not other.is_negligible:
        cure = "A fit cannot weigh modes: use --finish exact, or identify the model with a constraint."
        return [Finding("failed", f"The full posterior has {where}. {cure}")]
    if other.visited:
        reason = (
            f"Chains settled in {where}. On all the data it lies {other.log_density_gap:,.0f} nats below the "
            "result's. Use fewer shards, or priors that rule it out."
        )
        return [Finding("warning", reason)]
    return []
