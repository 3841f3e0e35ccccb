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
from consensus_bary.diagnostics.evidence import ChainEvidence, FarTail, Health, SeveralModes
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.diagnostics.quantities import Quantities, uncertain_quantities
from consensus_bary.diagnostics.spreads import uncertain_spreads
from consensus_bary.finish.mcmc.chains import CHAINS, Chains, end_to_end
from consensus_bary.finish.mcmc.kernel import STATS, Trace
from consensus_bary.finish.mcmc.segment import Outputs, in_one_batch, joined, pooled

FEWEST_DRAWS = 1_000  # of a chain, however few the result has
MAX_EFFECT_VALUES = 64_000_000  # 0.5 GB


@dataclass(frozen=True)
class Request:
    count: int
    labels: list[str]  # of the unconstrained global coordinates
    parameters: Layout
    effects: Layout = field(default_factory=Layout)
    derived: Quantities = field(default_factory=Quantities)
    effects_dtype: str = "float64"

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


class Run:
    """Effects and derived quantities may be large, so they go straight to their place in the result."""

    def __init__(self, request: Request, chains: Chains, is_final: bool = True) -> None:
        """A final run takes whole segments, and enough of them to be judged however few draws it keeps."""
        self._request = request
        self._chains = chains
        self._segments = list[Trace]()
        self._batches: Trace = {}
        each = len(chains) // CHAINS
        size = chains.segment_iterations
        self._slots = math.ceil(request.per_chain / each)  # that each chain fills, of the result's draws
        segments = math.ceil(max(self._slots, FEWEST_DRAWS / each) / size)
        self.length = size * segments if is_final else self._slots  # in iterations
        self._layout = Layout((*request.parameters, *request.derived.layout))
        self._values = np.empty((len(chains), self._slots, self._layout.size))
        self._derived = self._values[:, :, request.parameters.size :]
        shape = len(chains), math.ceil(self._slots / request.stride), request.effects.size
        self._stored = {"effects": np.empty(shape, request.effects_dtype)}
        # A flat model's chains may run on a part of the rows, so there `assess` derives the quantities.
        if not request.derived.values:
            self._stored["derived"] = self._derived
        self._filled = dict.fromkeys(self._stored, 0)

    @property
    def trace(self) -> Trace:
        """Of all the draws, as a result's four chains."""
        return {name: end_to_end(rows) for name, rows in self._apart.items()}

    @property
    def judged(self) -> Array:
        """The parameters at the draws that are kept, or at more if those are few."""
        count = min(self.length, max(self._slots, FEWEST_DRAWS * CHAINS // len(self._chains)))
        return end_to_end(self._apart["parameters"][:, evenly_spaced(self.length, count)])

    def extend(self, length: int) -> None:
        """Until each chain has so many iterations."""
        request = self._request
        done = sum(segment["lp"].shape[1] for segment in self._segments)
        keeps_derived = np.isin(np.arange(self.length), self._kept)
        keeps_effects = np.isin(np.arange(self.length), self._kept[:: request.stride])
        derived = request.derived.layout if "derived" in self._stored else Layout()
        outputs = Outputs(
            request.parameters, request.effects, derived, keeps_effects, keeps_derived, request.effects_dtype
        )
        for segment in self._chains.advance(length - done, outputs=outputs.after(done)):
            for name, stored in self._stored.items():
                values = segment.pop(name)
                first = self._filled[name]
                self._filled[name] += values.shape[1]
                stored[:, first : self._filled[name]] = values
            batches = {name: segment.pop(name) for name in list(segment) if name.startswith("batch_")}
            self._batches = joined([self._batches, batches]) if self._batches else batches
            if len(self._chains) > CHAINS:  # Whole chains make the best batches, as they are independent.
                self._batches = in_one_batch(self._batches)
            self._segments.append(segment)

    def double(self) -> None:
        """Of the draws kept so far, every other one is then still evenly spaced."""
        self.length *= 2
        for name, stored in self._stored.items():
            self._filled[name] = math.ceil(stored.shape[1] / 2)
            for chain in stored:
                chain[: self._filled[name]] = chain[::2]

    def health(self) -> Health:
        trace = self.trace
        stats = {name: pooled(trace[name]) for name in STATS}
        lengths = (trace["lp"].shape[1],) * CHAINS
        return measure_health(Draws(self._request.parameters, pooled(trace["parameters"]), lengths, stats))

    def assess(self, check: CrossCheck) -> ChainEvidence:
        request = self._request
        trace = self.trace
        judged = self.judged
        if derive := request.derived.values:
            points = pooled(self._apart["point"][:, self._kept])
            columns = np.arange(request.derived.layout.size)
            self._derived[:] = derive(points, columns).reshape(self._derived.shape)
        spreads = uncertain_spreads(judged, request.parameters.labels, check.spread_deficits)
        derived = end_to_end(self._derived)
        spreads += uncertain_quantities(
            derived, request.derived, math.sqrt(derived.shape[1] / judged.shape[1])
        )
        evidence = ChainEvidence(
            health=self.health(),
            spread_error=float(check.spread_errors.max()),
            spread_parameter=request.labels[int(check.spread_errors.argmax())],
            far_tail=check.far_tail,
            modes=check.modes,
            uncertain_spreads=sorted(spreads, key=lambda spread: -spread.error),
        )
        if not request.effects.size:
            return evidence
        # Thinning can raise an error by no more than this.
        growth = np.sqrt(trace["lp"].shape[1] / judged.shape[1])
        errors = growth * batch_spread_errors(*self._moments)
        return replace(
            evidence, effects=effects_health(self._summary(), errors, request.effects, trace["lp"].size)
        )

    def draws(self) -> Draws:
        """Call it after `assess`. A draw counts as divergent if any that it stands for was."""
        request = self._request
        trace = self._apart
        self._values[:, :, : request.parameters.size] = trace["parameters"][:, self._kept]
        stats = {name: self._in_result(trace[name][:, self._kept]) for name in STATS}
        diverging = np.logical_or.reduceat(trace["diverging"], self._kept, axis=1)
        stats["diverging"] = np.logical_or.reduceat(diverging.ravel(), self._rows)
        return Draws(self._layout, self._in_result(self._values), request.chain_lengths(request.count), stats)

    def points(self) -> Array:
        """The unconstrained global coordinates of `draws`."""
        return self._in_result(self._apart["point"][:, self._kept])

    def effects(self) -> Effects:
        request = self._request
        stored = self._stored["effects"]
        slots = np.arange(len(stored) * self._slots).reshape(len(stored), -1)[:, :: request.stride].ravel()
        is_kept = np.isin(slots, self._rows)
        lengths = request.chain_lengths(int(is_kept.sum()))
        thinned = Draws(
            request.effects, pooled(stored) if is_kept.all() else pooled(stored)[is_kept], lengths
        )
        numbers = np.searchsorted(self._rows, slots[is_kept])
        return Effects(request.effects, self._summary(), thinned, numbers[: lengths[0]])

    @property
    def _apart(self) -> Trace:
        """Of each chain that ran."""
        if len(self._segments) > 1:
            self._segments = [joined(self._segments)]
        return self._segments[0]

    @property
    def _kept(self) -> Indices:
        """The iterations that fill the slots."""
        return evenly_spaced(self.length, self._slots)

    @property
    def _rows(self) -> Indices:
        """The slots that the result has. A few are left over if the chains cannot share its draws equally."""
        slots = np.arange(len(self._chains) * self._slots).reshape(CHAINS, -1)
        return slots[:, : self._request.per_chain].ravel()[: self._request.count]

    def _in_result(self, slots: np.ndarray) -> np.ndarray:
        rows = pooled(slots)
        return rows if len(rows) == self._request.count else rows[self._rows]

    @property
    def _moments(self) -> tuple[Array, Array]:
        return end_to_end(self._batches["batch_means"]), end_to_end(self._batches["batch_variances"])

    def _summary(self) -> Array:
        return summarise_batches(*self._moments, self.length * len(self._chains) // CHAINS)
