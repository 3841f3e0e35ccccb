"""The draws of one attempt: their assessment, and their thinning to the size of the result.

Evenly spaced draws are kept, so which ones never depends on their values.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from consensus_bary.core.draws import Draws, Effects, Layout
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.diagnostics.effects import batch_spread_errors, effects_health, summarise_batches
from consensus_bary.diagnostics.evidence import ChainEvidence, FarTail, SeveralModes
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.diagnostics.quantities import Quantities, uncertain_quantities
from consensus_bary.diagnostics.spreads import uncertain_spreads
from consensus_bary.finish.mcmc.chains import CHAINS, SEGMENT_DRAWS, Chains, joined, pooled
from consensus_bary.finish.mcmc.segment import STATS, Outputs, Trace

FEWEST_DRAWS = 1_000  # of a chain, however few the result has
MAX_EFFECT_VALUES = 64_000_000  # 0.5 GB


@dataclass(frozen=True)
class Request:
    count: int
    labels: list[str]  # of the unconstrained global coordinates
    parameters: Layout
    effects: Layout = field(default_factory=Layout)
    derived: Quantities = field(default_factory=Quantities)

    @property
    def per_chain(self) -> int:
        return math.ceil(self.count / CHAINS)

    @property
    def stride(self) -> int:
        """The effects are kept at one in so many of the result's draws."""
        return max(1, math.ceil(self.count * self.effects.size / MAX_EFFECT_VALUES))

    def chain_lengths(self, draws: int) -> tuple[int, ...]:
        """The chains are joined if the result's draws cannot be shared out equally."""
        return (draws,) if self.count % CHAINS else (draws // CHAINS,) * CHAINS


class CrossCheck(NamedTuple):
    """The evidence on a run that depends on its transform."""

    spread_errors: Array  # the relative Monte Carlo error of each coordinate's sd, where that matters
    far_tail: FarTail | None = None
    modes: SeveralModes | None = None
    spread_deficits: Array | float = 0.0  # how far each parameter's sd falls short of the weighted one


def evenly_spaced(length: int, count: int) -> Indices:
    return np.arange(count) * length // count


def as_draws(layout: Layout, values: Array, trace: Trace) -> Draws:
    """From (chain, draw, column) values."""
    stats = {name: pooled(trace[name]) for name in STATS}
    return Draws(layout, pooled(values), (values.shape[1],) * CHAINS, stats)


class Run:
    """Effects and derived quantities may be large, so they go straight to their place in the result."""

    def __init__(self, request: Request) -> None:
        self._request, self._segments = request, list[Trace]()
        self.length = SEGMENT_DRAWS * math.ceil(max(request.per_chain, FEWEST_DRAWS) / SEGMENT_DRAWS)
        effects = request.effects if request.stride == 1 else ()
        self._layout = Layout((*request.parameters, *effects, *request.derived.layout))
        self._values = np.empty((CHAINS, request.per_chain, self._layout.size))
        ends = request.parameters.size, self._layout.size - request.derived.layout.size
        self._stored = dict(
            zip(("effects", "derived"), np.split(self._values, ends, axis=2)[1:], strict=True)
        )
        if request.stride > 1:
            rows = math.ceil(request.per_chain / request.stride)
            self._stored["effects"] = np.empty((CHAINS, rows, request.effects.size))
        self._derived = self._stored["derived"]
        if (
            request.derived.values
        ):  # A flat model's chains may run on a part of the rows, so `assess` derives.
            del self._stored["derived"]
        self._filled = dict.fromkeys(self._stored, 0)

    @property
    def trace(self) -> Trace:
        if len(self._segments) > 1:
            self._segments = [joined(self._segments)]
        return self._segments[0]

    @property
    def kept(self) -> Indices:
        """The draws of each chain that the result has."""
        return evenly_spaced(self.length, self._request.per_chain)

    @property
    def judged(self) -> Array:
        """The parameters at the draws that are kept, or at more if those are few."""
        count = min(self.length, max(self._request.per_chain, FEWEST_DRAWS))
        return self.trace["parameters"][:, evenly_spaced(self.length, count)]

    def extend(self, chains: Chains, length: int) -> None:
        """Until each chain has so many draws."""
        request, done = self._request, sum(segment["lp"].shape[1] for segment in self._segments)
        masks = (np.isin(np.arange(self.length), rows) for rows in (self.kept[:: request.stride], self.kept))
        derived = request.derived.layout if "derived" in self._stored else Layout()
        outputs = Outputs(request.parameters, request.effects, derived, *masks)
        for segment in chains.advance(length - done, outputs=outputs.after(done)):
            for name, stored in self._stored.items():
                values, first = segment.pop(name), self._filled[name]
                self._filled[name] += values.shape[1]
                stored[:, first : self._filled[name]] = values
            self._segments.append(segment)

    def double(self) -> None:
        """Of the draws kept so far, every other one is then still evenly spaced."""
        self.length *= 2
        for name, stored in self._stored.items():
            self._filled[name] = math.ceil(stored.shape[1] / 2)
            for chain in stored:
                chain[: self._filled[name]] = chain[::2]

    def assess(self, check: CrossCheck) -> ChainEvidence:
        request, trace, judged = self._request, self.trace, self.judged
        if derive := request.derived.values:
            points = pooled(trace["point"][:, self.kept])
            columns = np.arange(request.derived.layout.size)
            self._derived[:] = derive(points, columns).reshape(self._derived.shape)
        spreads = uncertain_spreads(judged, request.parameters.labels, check.spread_deficits)
        precision = math.sqrt(request.per_chain / judged.shape[1])
        spreads += uncertain_quantities(self._derived, request.derived, precision)
        evidence = ChainEvidence(
            health=measure_health(as_draws(request.parameters, trace["parameters"], trace)),
            spread_error=float(check.spread_errors.max()),
            spread_parameter=request.labels[int(check.spread_errors.argmax())],
            far_tail=check.far_tail,
            modes=check.modes,
            uncertain_spreads=sorted(spreads, key=lambda spread: -spread.error),
        )
        if not request.effects.size:
            return evidence
        # Thinning can raise an error by no more than this.
        growth = np.sqrt(self.length / judged.shape[1])
        errors = growth * batch_spread_errors(trace["batch_means"], trace["batch_variances"])
        health = effects_health(self._summary(), errors, request.effects, CHAINS * self.length)
        return replace(evidence, effects=health)

    def draws(self) -> Draws:
        """Call it after `assess`. A draw counts as divergent if any that it stands for was."""
        request, trace = self._request, self.trace
        self._values[:, :, : request.parameters.size] = trace["parameters"][:, self.kept]
        stats = {name: trace[name][:, self.kept] for name in STATS}
        stats["diverging"] = np.logical_or.reduceat(trace["diverging"], self.kept, axis=1)
        stats = {name: pooled(values)[: request.count] for name, values in stats.items()}
        return Draws(
            self._layout, pooled(self._values)[: request.count], request.chain_lengths(request.count), stats
        )

    def points(self) -> Array:
        """The unconstrained global coordinates of `draws`."""
        return pooled(self.trace["point"][:, self.kept])[: self._request.count]

    def effects(self) -> Effects:
        request = self._request
        if request.stride == 1:
            return Effects(request.effects, self._summary())
        numbers = np.arange(CHAINS * request.per_chain).reshape(CHAINS, -1)[:, :: request.stride].ravel()
        numbers = numbers[numbers < request.count]
        lengths = request.chain_lengths(len(numbers))
        thinned = Draws(request.effects, pooled(self._stored["effects"])[: len(numbers)], lengths)
        return Effects(request.effects, self._summary(), thinned, numbers[: lengths[0]])

    def _summary(self) -> Array:
        return summarise_batches(self.trace["batch_means"], self.trace["batch_variances"], self.length)
