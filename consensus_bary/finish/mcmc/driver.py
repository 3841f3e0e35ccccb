"""Warm-up, then sampling; and more of either, within a budget, for as long as the chains fall short.

Chains that are only too short are doubled. Chains that diverge or do not mix become a pilot: the transform is
adapted to their draws, and a new attempt takes smaller steps. The transform is fixed while draws are kept.
"""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.chains import HOPELESS_DIVERGENT_SHARE, diverges, shortfalls
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.finish.mcmc.chains import CHAINS, Chains, RunSegments, joined
from consensus_bary.finish.mcmc.kernel import Kernel
from consensus_bary.finish.mcmc.run import CrossCheck, Request, Run
from consensus_bary.finish.mcmc.segment import Trace, Transform

_MOST_DOUBLINGS, _MOST_GRADIENTS = 2, 1_000_000
_TRIAL_DRAWS = 500  # of each chain, after which divergences end an attempt
_WORTH_ANOTHER_PILOT = 0.1  # nats per draw


class Attempt(NamedTuple):
    target_acceptance: float
    pilots: tuple[int, ...]  # draws of each chain, after each of which the transform is adapted
    tuning: int  # draws that tune the step sizes alone
    largest_step: float = math.inf


class Adaptation(Protocol):
    """What is known of a posterior so far. Each kind of model has one, which the driver improves."""

    @property
    def kernel(self) -> Kernel: ...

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
    def __init__(self, adaptation: A, starts: list[Array], run_segments: RunSegments, seed: int) -> None:
        """`starts` has a point for each chain; or a set of them for each component, to warm it up alone."""
        self.adaptation, self._starts = adaptation, starts
        self.chains, self.attempts = Chains(adaptation.kernel, run_segments, seed), 0
        self.chains.components, self.chains.points = [0] * CHAINS, starts[0]

    def sample(self, request: Request, attempts: Sequence[Attempt]) -> tuple[Run, ChainEvidence]:
        for attempt in attempts:
            self.warm_up(attempt)
            run = Run(request)
            run.extend(self.chains, _TRIAL_DRAWS)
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
        """With several sets of starts, the chains then take one each, so that R-hat shows if they cross."""
        self.attempts += 1
        chains, count = self.chains, len(self._starts)
        for component in range(count):
            if count > 1:
                chains.components, chains.points = [component] * CHAINS, self._starts[component]
            self._run_pilots(attempt)
            self._starts[component] = chains.points
        chains.steps = np.minimum(chains.steps, attempt.largest_step)
        if count > 1:
            chains.components = [chain % count for chain in range(CHAINS)]
            chains.points = np.array([self._starts[chain % count][chain] for chain in range(CHAINS)])
            joined(chains.advance(attempt.tuning))

    @property
    def _is_affordable(self) -> bool:
        return self.chains.gradients < _MOST_GRADIENTS

    def _run_pilots(self, attempt: Attempt) -> None:
        for number, draws in enumerate(attempt.pilots):
            pilot = self._tune(draws, attempt.target_acceptance)
            adapted, gain = self.adaptation.adapted(pilot)
            is_enough = gain < _WORTH_ANOTHER_PILOT and not pilot["diverging"][:, draws // 2 :].any()
            if is_enough and self.attempts == 1 and number == 0:
                return  # the first transform was good, and the pilot has tuned its steps
            self.adaptation = adapted
            if is_enough:
                break
        self._tune(attempt.tuning, attempt.target_acceptance)

    def _tune(self, draws: int, target_acceptance: float) -> Trace:
        self.chains.transform = self.adaptation.transform
        self.chains.steps = self.adaptation.first_steps(target_acceptance, self.chains.steps)
        return joined(self.chains.advance(draws, target_acceptance))

    def _run_until_precise(self, run: Run) -> tuple[ChainEvidence, A]:
        for doublings in range(1 + _MOST_DOUBLINGS):
            if doublings:
                run.double()
            run.extend(self.chains, run.length)
            check, informed = self.adaptation.cross_check(run)
            evidence = run.assess(check)
            if shortfalls(evidence) != {"length"} or not self._is_affordable:
                break
        return evidence, informed
