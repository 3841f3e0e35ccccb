"""Whether the exact sampler's chains can be trusted, and if not, what might help."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.evidence import (
    ChainEvidence,
    EffectsHealth,
    Finding,
    SeveralModes,
    UncertainSpread,
)
from consensus_bary.diagnostics.health import MAX_DEPTH_SHARE, MIN_EBFMI
from consensus_bary.diagnostics.retries import Remedy
from consensus_bary.diagnostics.spreads import MAX_SPREAD_ERROR

MAX_RHAT = 1.01
STUCK_RHAT = 1.1
MIN_ESS = 400
HOPELESS_ESS = 50
MAX_DIVERGENT_SHARE = 0.002
HOPELESS_DIVERGENT_SHARE = 0.05
MAX_EFFECT_SPREAD_ERROR = 0.06  # the worst of many estimates, each of which is rough
MAX_MASS_ERROR = 0.012
MAX_MASS_GAP = 0.03
MAX_MISSING_VARIANCE = 0.3
HOPELESS_MISSING_VARIANCE = 3.0

FEWEST_EFFECTIVE_POINTS = 25  # below which importance weights cannot tell their own error
_WORTH_WEIGHING = 0.005  # a share of the mass
_NEGLECT = 10  # how many times less a mode was visited
_RELABELLED = " They are relabellings of one another: an ordering or a sign constraint would leave one."
_EXTREME_DRAWS = "A few extreme draws decide the standard deviation of"
_HEAVY_TAILS = "Report its quantiles, or give it a prior with lighter tails."
_REPARAMETERISE = (
    "Reparameterise the model or tighten its priors. For a hierarchy, try the non-centred form, or the "
    "centred one if the groups have many rows."
)


def diverges(share: float) -> bool:
    return share > MAX_DIVERGENT_SHARE


def judge_chains(evidence: ChainEvidence) -> list[Finding]:
    return [Finding("failed" if grave else "warning", reason) for _, grave, reason in _faults(evidence)]


def note_modes(modes: SeveralModes) -> None:
    if len(masses := [f"{mode.mass:.2g}" for mode in modes.masses if mode.mass > 0]) > 1:
        warn(
            f"The posterior has {len(masses)} modes, with masses {listing(masses)}, which differ most in "
            f"`{modes.parameter}`. Means and standard deviations run over all of them."
            + (_RELABELLED if modes.relabelled else "")
        )


def judge_search(unweighed: list[str], stalled: list[str]) -> list[Finding]:
    """Of a multilevel model: effects whose second peak the chains were not shown, and scales not searched."""
    reasons = []
    if unweighed:
        reasons.append(
            f"Each of {listing((f'`{label}`' for label in unweighed), 5)} has a second peak, beyond a valley "
            "that the chains seldom cross. They are too many to weigh, so those effects and their scale may "
            "be wrong. Look at those groups' rows: they may be outliers, or a sign may not be identified."
        )
    if stalled:
        reasons.append(
            f"The search for other modes failed at far values of {listing(f'`{name}`' for name in stalled)}, "
            "so one may have been missed. Give it a prior that rules such values out."
        )
    return [Finding("warning", reason) for reason in reasons]


def shortfalls(evidence: ChainEvidence) -> set[Remedy]:
    return {remedy for remedy, _, _ in _faults(evidence)} - {"none"}


def mix_poorly(evidence: ChainEvidence) -> bool:
    """As opposed to chains that mix, over a posterior whose tails are too heavy for any sampler."""
    health = evidence.health
    return not health.rhat < MAX_RHAT or min(health.ess_bulk, health.ess_tail) < MIN_ESS


def _faults(evidence: ChainEvidence) -> Iterator[tuple[Remedy, bool, str]]:
    health = evidence.health
    tail = evidence.far_tail
    if diverges(share := (health.divergences or 0) / health.draws):
        reason = (
            f"{health.divergences:,} of {health.draws:,} transitions diverged, so the chains may miss a "
            f"narrow part of the posterior, such as the neck of a funnel in `{health.ess_parameter}`."
        )
        yield "coordinates", share > HOPELESS_DIVERGENT_SHARE, f"{reason} {_REPARAMETERISE}"
    fewest = min(health.ess_bulk, health.ess_tail)
    remedy: Remedy = "length" if fewest > MIN_ESS / 2 else "coordinates"
    if not health.rhat < MAX_RHAT:
        reason = f"The chains disagree: R-hat is {health.rhat:.3f} for `{health.rhat_parameter}`."
        yield remedy, health.rhat > STUCK_RHAT, f"{reason} {_REPARAMETERISE}"
    if fewest < MIN_ESS:
        reason = (
            f"The effective sample size of `{health.ess_parameter}` is only {health.ess_bulk:.0f} in the "
            f"bulk and {health.ess_tail:.0f} in the tails. Raise --out-draws for longer chains."
        )
        yield remedy, fewest < HOPELESS_ESS, f"{reason} {_REPARAMETERISE}"
    else:
        yield from _spread_faults(evidence)
    if (hits := health.max_tree_depth_hits or 0) > MAX_DEPTH_SHARE * health.draws:
        reason = f"{hits:,} of {health.draws:,} transitions were cut short at the limit on their steps."
        yield "coordinates", False, f"{reason} {_REPARAMETERISE}"
    if health.ebfmi is not None and health.ebfmi < MIN_EBFMI:
        reason = f"E-BFMI is {health.ebfmi:.2f}, so the chains may not reach the posterior's tails."
        yield "coordinates", False, f"{reason} {_REPARAMETERISE}"
    if (effects := evidence.effects) and not (effects.rhat < MAX_RHAT and effects.ess >= MIN_ESS):
        reason = (
            f"The group effects mix poorly: R-hat is {effects.rhat:.3f} for `{effects.rhat_parameter}`, and "
            f"the effective sample size of `{effects.ess_parameter}` is {effects.ess:.0f}."
        )
        yield "coordinates", effects.rhat > STUCK_RHAT, f"{reason} {_REPARAMETERISE}"
    elif effects:
        yield from (("none", False, finding.reason) for finding in judge_effect_spreads(effects))
    if tail and tail.missing_variance > MAX_MISSING_VARIANCE:
        reason = (
            f"The posterior of `{tail.parameter}` has mass further out than the chains went, which would add "
            f"{tail.missing_variance:,.0%} to its variance. {_HEAVY_TAILS}"
        )
        # If the chains' own weights show it too, the place is known to them, and only seldom visited.
        remedy = "length" if evidence.spread_error > MAX_SPREAD_ERROR else "coordinates"
        yield remedy, tail.missing_variance > HOPELESS_MISSING_VARIANCE, reason
    if evidence.modes:
        yield from _mode_faults(evidence.modes)


def judge_uncertain_spreads(spreads: Sequence[UncertainSpread]) -> list[Finding]:
    """Of any draws, from chains or from a fit."""
    if not spreads:
        return []
    others = listing((f"`{spread.parameter}`" for spread in spreads[1:]), 4)
    reason = (
        f"{_EXTREME_DRAWS} `{spreads[0].parameter}`, which is "
        f"uncertain by {spreads[0].error:.0%} or more." + f" The same goes for {others}." * bool(others)
    )
    return [Finding("warning", f"{reason} {_HEAVY_TAILS}")]


def is_about_spreads(reason: str) -> bool:
    """Such a reason is about the posterior itself, and no fault of its computation."""
    return reason.startswith(_EXTREME_DRAWS)


def judge_effect_spreads(effects: EffectsHealth) -> list[Finding]:
    reason = (
        f"{_EXTREME_DRAWS} the effect `{effects.spread_parameter}`, "
        f"which is uncertain by {effects.spread_error:.0%}. {_HEAVY_TAILS}"
    )
    return [Finding("warning", reason)] if effects.spread_error > MAX_EFFECT_SPREAD_ERROR else []


def _spread_faults(evidence: ChainEvidence) -> Iterator[tuple[Remedy, bool, str]]:
    if spreads := evidence.uncertain_spreads:
        remedy: Remedy = "length" if any(spread.mixes_slowly for spread in spreads) else "none"
        yield remedy, False, judge_uncertain_spreads(spreads)[0].reason
    elif evidence.spread_error > MAX_SPREAD_ERROR:
        reason = (
            f"A few extreme draws decide the spread of `{evidence.spread_parameter}` on its unconstrained "
            f"scale, which is uncertain by {evidence.spread_error:.0%}. {_HEAVY_TAILS}"
        )
        yield "length", False, reason


def seem_neglected(shares: Array, rough_log_masses: Array) -> np.ndarray:
    """The modes that look heavy enough to matter, and that the chains visited far less than that.

    A poor approximation of a mode hides it from the chains and from the weights alike, so that they agree.
    """
    rough = np.exp(rough_log_masses - np.logaddexp.reduce(rough_log_masses))
    return (rough > _WORTH_WEIGHING) & (shares < rough / _NEGLECT)


def _mode_faults(found: SeveralModes) -> Iterator[tuple[Remedy, bool, str]]:
    modes = f"modes, which differ most in `{found.parameter}`"
    cure = "Identify the model, say with an ordering or a sign constraint."
    if not found.found_all:
        yield "none", True, f"The search kept finding more {modes}, so some are likely to be missing. {cure}"
    if found.unweighed:
        reason = (
            f"The chains hardly visited {found.unweighed} of the {modes}, and weights cannot tell its mass."
        )
        yield "coordinates", True, f"{reason} {cure}"
    if any(
        abs(mode.mass - mode.weighed_mass) > MAX_MASS_GAP + 3 * math.hypot(mode.error, mode.weighed_error)
        for mode in found.masses
    ):
        yield (
            "coordinates",
            True,
            f"The chains and importance weights disagree on the masses of the {modes}. {cure}",
        )
    elif (error := max(mode.error for mode in found.masses)) > MAX_MASS_ERROR:
        reason = f"The chains seldom cross between the {modes}, so their masses are uncertain by {error:.2f}."
        yield "length" if error < 2 * MAX_MASS_ERROR else "coordinates", False, f"{reason} {cure}"
