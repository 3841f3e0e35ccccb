"""Warm-up, then sampling; and more of either, within a budget, for as long as the chains fall short.

Chains that are only too short are doubled. Chains that diverge or do not mix become a pilot: the transform is
adapted to their draws, and a new attempt takes smaller steps. The transform is fixed while draws are kept.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.diagnostics.chains import HOPELESS_DIVERGENT_SHARE, diverges, shortfalls
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.finish.mcmc.chains import Chains, RunSegment
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.run import CrossCheck, Request, Run
from consensus_bary.finish.mcmc.segment import joined
from consensus_bary.finish.mcmc.transform import Transform

QUARTER_TURN = 1.7  # radians, which is a little more, as the posterior is seldom as narrow as the transform
_LONGEST_TURN = 5.0
_MOST_DOUBLINGS, _MOST_GRADIENTS = 2, 1_000_000
_TRIAL_ITERATIONS = 50  # after which divergences end an attempt
_WORTH_ANOTHER_PILOT = 0.1  # nats per draw


class Attempt(NamedTuple):
    target_acceptance: float
    pilots: tuple[int, ...]  # iterations, after each of which the transform is adapted
    tuning: int  # iterations that tune the step sizes alone
    largest_step: float = math.inf
    turn: float = QUARTER_TURN  # the least. With zero, the chains only jump.


class Starts(NamedTuple):
    """Of each chain. Those of one mode are neighbours, so that R-hat shows whether chains cross."""

    components: Indices
    points: Array


class Adaptation(Protocol):
    """What is known of a posterior so far. Each kind of transform has one, which the driver improves."""

    @property
    def transform(self) -> Transform: ...

    def first_steps(self, target_acceptance: float, earlier: Array) -> Array:
        """A step size for each component, from which tuning starts. `earlier` is empty at first."""

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        """A better one, from a pilot's draws, and its gain in nats per draw if that can be measured."""

    def cross_check(self, run: Run) -> tuple[CrossCheck, Self]:
        """What importance weights say of the run, and this with whatever they have found."""


A = TypeVar("A", bound=Adaptation)


class Driver(Generic[A]):
    def __init__(self, adaptation: A, starts: Starts, run_segment: RunSegment, seed: int) -> None:
        self.adaptation, self._starts, self._rng = adaptation, starts, stream(seed, "restarts")
        self.chains, self.attempts = Chains(*starts, run_segment, seed), 0

    def sample(self, request: Request, attempts: Sequence[Attempt]) -> tuple[Run, ChainEvidence]:
        for attempt in attempts:
            self.warm_up(attempt)
            run = Run(request, self.chains)
            run.extend(min(_TRIAL_ITERATIONS, run.length))
            divergent = run.trace["diverging"].mean()
            # Smaller steps do not help at a wall. A trial is cheap to repeat, so it gets half the limit.
            is_hopeless = self.attempts > 1 and divergent > HOPELESS_DIVERGENT_SHARE
            may_restart = self.attempts < len(attempts) and not is_hopeless
            if not (may_restart and self._is_affordable and diverges(2 * divergent)):
                evidence, informed = self._run_until_precise(run)
                if not (may_restart and self._is_affordable and "coordinates" in shortfalls(evidence)):
                    break
                self.adaptation = informed
            self.adaptation = self.adaptation.adapted(run.trace)[0]
        return run, evidence

    def warm_up(self, attempt: Attempt) -> None:
        """Chains that start in several components are tuned there, and then given time to cross."""
        self.attempts += 1
        chains, are_apart = self.chains, self._starts.components.any()
        chains.turn = attempt.turn
        if are_apart:
            chains.components, chains.points = self._starts
        self._run_pilots(attempt)
        chains.steps = np.minimum(chains.steps, attempt.largest_step)
        if are_apart:
            self._starts = Starts(chains.components, chains.points)
            list(chains.advance(2 * attempt.tuning))

    @property
    def _is_affordable(self) -> bool:
        return self.chains.gradients < _MOST_GRADIENTS

    def _run_pilots(self, attempt: Attempt) -> None:
        for number, iterations in enumerate(attempt.pilots):
            pilot = self._tune(iterations, attempt)
            adapted, gain = self.adaptation.adapted(pilot)
            is_enough = gain < _WORTH_ANOTHER_PILOT and not pilot["diverging"][:, iterations // 2 :].any()
            if is_enough and self.attempts == 1 and number == 0:
                return  # the first transform was good, and the pilot has tuned its steps
            self.adaptation = adapted
            if is_enough:
                break
        self._tune(attempt.tuning, attempt)

    def _tune(self, iterations: int, attempt: Attempt) -> Trace:
        """The trace of the chains that moved. The others are stuck, and start anew from one of those."""
        chains, target_acceptance = self.chains, attempt.target_acceptance
        chains.transform = self.adaptation.transform
        chains.steps = self.adaptation.first_steps(target_acceptance, chains.steps)
        trace = joined(list(chains.advance(iterations, target_acceptance)))
        has_moved = (trace["lp"] > trace["lp"].min(1, keepdims=True)).any(1)
        if not (chains.turn and has_moved.any()):
            return trace
        for chain in np.flatnonzero(~has_moved):
            if len(peers := np.flatnonzero(has_moved & (chains.components == chains.components[chain]))):
                chains.points[chain] = chains.points[self._rng.choice(peers)]
        trace = {name: rows[has_moved] for name, rows in trace.items()}
        if not self._starts.components.any():  # Chains in different modes would all seem slow.
            turn = chains.turn / _least_angle(trace["point"][:, iterations // 4 :])
            chains.turn = float(np.clip(turn, attempt.turn, _LONGEST_TURN))
        return trace

    def lengthening(self, run: Run) -> Iterator[None]:
        """Completes the run, and doubles it each time that it is asked for more, within the budget."""
        for doublings in range(1 + _MOST_DOUBLINGS):
            if doublings:
                run.double()
            run.extend(run.length)
            yield
            if not self._is_affordable:
                return

    def _run_until_precise(self, run: Run) -> tuple[ChainEvidence, A]:
        for _ in self.lengthening(run):
            check, informed = self.adaptation.cross_check(run)
            evidence = run.assess(check)
            if shortfalls(evidence) != {"length"}:
                break
        return evidence, informed


def _least_angle(points: Array) -> float:
    """By how many radians a move turns the slowest coordinate of (chain, iteration, coordinate).

    It is small where the posterior is wider than its transform, and a longer turn makes up for that.
    """
    moves = np.diff(points, axis=1)
    shares = (moves[moves.any(2)] ** 2).mean(0) / (2 * points.var((0, 1)))
    return float(np.arccos(1 - np.clip(np.nan_to_num(shares, nan=1).min(), 1e-3, 1)))
