"""A multilevel model's exact draws. A run that falls short teaches a longer one, with smaller steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.draws import Draws, Effects, Layout
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.diagnostics.chains import diverges, shortfalls
from consensus_bary.diagnostics.effects import batch_spread_errors, effects_health, summarise_batches
from consensus_bary.diagnostics.evidence import ChainEvidence, FarTail, SeveralModes
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.diagnostics.spreads import spread_errors, uncertain_spreads
from consensus_bary.finish.exact.chains import CHAINS, LEG_DRAWS, joined, pooled
from consensus_bary.finish.exact.leg import Trace
from consensus_bary.finish.exact.thinning import FEWEST_DRAWS, evenly_spaced, judged_draws
from consensus_bary.finish.groups.chains import GroupChains
from consensus_bary.finish.groups.leg import Wanted
from consensus_bary.finish.groups.mixture import ModeMixture

# The budget: each attempt's target acceptance and widest step. After a whole one, the next is twice as long.
_ATTEMPTS = ((0.85, 1.0), (0.95, 0.4), (0.98, 0.2))
_PILOTS, _TUNING = (50, 150), 50  # draws per chain
_TRIAL_LEGS = 2
MAX_EFFECT_VALUES = 64_000_000  # 0.5 GB

# Compares each draw's mode, as (chain, draw), with the masses that importance weights give.
CheckModes = Callable[[ModeMixture, Indices], tuple[SeveralModes, FarTail]]


@dataclass(frozen=True)
class WantedDraws:
    count: int
    labels: list[str]  # of the unconstrained global coordinates
    parameters: Layout
    effects: Layout
    derived: Layout

    @property
    def per_chain(self) -> int:
        return math.ceil(self.count / CHAINS)

    @property
    def stride(self) -> int:
        """The effects are kept at one in so many of the result's draws."""
        return math.ceil(self.count * self.effects.size / MAX_EFFECT_VALUES)

    def length(self, multiple: int) -> int:
        return LEG_DRAWS * multiple * math.ceil(max(self.per_chain, FEWEST_DRAWS) / LEG_DRAWS)


@dataclass(frozen=True)
class GroupSample:
    draws: Draws
    effects: Effects
    thetas: Array
    evidence: ChainEvidence
    attempts: int


def sample_groups(chains: GroupChains, request: WantedDraws, check_modes: CheckModes) -> GroupSample:
    multiple = 1
    for attempt, (acceptance, widest_step) in enumerate(_ATTEMPTS, start=1):
        chains.warm_up(_PILOTS if attempt == 1 else (), _TUNING, acceptance, widest_step)
        run, is_last = _Run(request, request.length(multiple)), attempt == len(_ATTEMPTS)
        for legs, stretch in enumerate(chains.advance(run.length, run.wanted), start=1):
            run.add(stretch)
            if legs == _TRIAL_LEGS and not is_last and diverges(run.trace["diverging"].mean()):
                break
        else:
            modes = (
                check_modes(chains.mixture, run.trace["mode"]) if len(chains.mixture) > 1 else (None, None)
            )
            sample = run.finish(attempt, chains.scales, *modes)
            if is_last or not shortfalls(sample.evidence):
                break
            multiple *= 2
            del sample  # or two sets of effects would be held at once
        chains.learn(run.trace)
    return sample


class _Run:
    """The legs of one attempt. What is large goes straight to its place in the result."""

    def __init__(self, request: WantedDraws, length: int) -> None:
        self._request, self.length = request, length
        self._rows = evenly_spaced(length, request.per_chain)
        masks = (np.isin(np.arange(length), rows) for rows in (self._rows[:: request.stride], self._rows))
        self.wanted = Wanted(request.parameters, request.effects, request.derived, *masks)
        self._layout = Layout(
            (*request.parameters, *(request.effects if request.stride == 1 else ()), *request.derived)
        )
        self._values = np.empty((CHAINS, request.per_chain, self._layout.size))
        cuts = request.parameters.size, self._layout.size - request.derived.size
        self._parameters, effects, derived = np.split(self._values, cuts, axis=2)
        if request.stride > 1:
            effects = np.empty((CHAINS, self.wanted.keeps_effects.sum(), request.effects.size))
        self._effects, self._unfilled = effects, {"effects": effects, "derived": derived}
        self._stretches: list[Trace] = []

    def add(self, stretch: Trace) -> None:
        for name, room in self._unfilled.items():
            values = stretch.pop(name)
            room[:, : values.shape[1]], self._unfilled[name] = values, room[:, values.shape[1] :]
        self._stretches.append(stretch)

    @property
    def trace(self) -> Trace:
        self._stretches = [joined(self._stretches)]
        return self._stretches[0]

    def finish(
        self, attempt: int, scales: np.ndarray, modes: SeveralModes | None, tail: FarTail | None
    ) -> GroupSample:
        request, trace = self._request, self.trace
        stats = {name: values for name, values in trace.items() if values.ndim == 2 and name != "mode"}
        whole = Draws(
            request.parameters,
            pooled(trace["parameters"]),
            (self.length,) * CHAINS,
            {name: pooled(values) for name, values in stats.items()},
        )
        summary = summarise_batches(trace["batch_means"], trace["batch_variances"], self.length)
        # The logarithm of a scale near zero has a long tail, which is of no account to the scale itself.
        errors = np.where(scales, 0.0, spread_errors(trace["theta"]))
        judged = judged_draws(trace["parameters"], request.count)
        # Thinning can raise an error by no more than this.
        growth = np.sqrt(self.length / judged.shape[1])
        effect_errors = growth * batch_spread_errors(trace["batch_means"], trace["batch_variances"])
        evidence = ChainEvidence(
            health=measure_health(whole),
            spread_error=float(errors.max()),
            spread_parameter=request.labels[int(errors.argmax())],
            far_tail=tail,
            modes=modes,
            effects=effects_health(summary, effect_errors, request.effects, len(whole)),
            uncertain_spreads=uncertain_spreads(judged, request.parameters.labels),
        )

        self._parameters[:] = trace["parameters"][:, self._rows]
        kept = {name: values[:, self._rows] for name, values in stats.items()}
        kept["diverging"] = np.logical_or.reduceat(stats["diverging"], self._rows, axis=1)
        # Chains are joined if the draws cannot be shared out equally.
        count, chains = request.count, 1 if request.count % CHAINS else CHAINS
        kept = {name: pooled(values)[:count] for name, values in kept.items()}
        draws = Draws(self._layout, pooled(self._values)[:count], (count // chains,) * chains, kept)
        effects = Effects(request.effects, summary)
        if request.stride > 1:
            numbers = np.arange(CHAINS * request.per_chain).reshape(CHAINS, -1)[:, :: request.stride].ravel()
            numbers = numbers[numbers < count]
            thinned = Draws(
                request.effects, pooled(self._effects)[: len(numbers)], (len(numbers) // chains,) * chains
            )
            effects = replace(effects, thinned=thinned, draw_numbers=numbers[: len(numbers) // chains])
        return GroupSample(draws, effects, pooled(trace["theta"]), evidence, attempt)
