"""Many chains that advance together, a segment at a time.

Each of a result's four chains is several of these, end to end. Its R-hat is then a nested one (Margossian and
others, 2024), which does not need each of them to be long.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Indices, derive_seed
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.segment import Outputs, Segment

CHAINS = 4  # of a result
IN_LOCKSTEP = 40
_SEGMENT_DRAWS = 1_000  # over all the chains

# Runs a segment, wherever the data are.
RunSegment = Callable[[Segment], Trace]


class Chains:
    """The driver sets their transform, step sizes and turn."""

    transform: Any = None
    turn = 0.0

    def __init__(self, components: Indices, points: Array, run_segment: RunSegment, seed: int) -> None:
        self.components = components
        self.points = points
        self._run_segment = run_segment
        self._seed = seed
        self._segments = 0
        self.gradients = 0
        self.steps: Array = np.zeros(0)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def segment_iterations(self) -> int:
        return _SEGMENT_DRAWS // len(self)

    def advance(
        self, iterations: int, target_acceptance: float | None = None, outputs: Outputs | None = None
    ) -> Iterator[Trace]:
        """So many more draws of each chain, as (chain, iteration, ...)."""
        for done in range(0, iterations, self.segment_iterations):
            self._segments += 1
            segment = Segment(
                self.transform,
                self.components,
                self.points,
                self.steps,
                self.turn,
                min(self.segment_iterations, iterations - done),
                derive_seed(self._seed, self._segments),
                target_acceptance,
                outputs and outputs.after(done),
            )
            trace = self._run_segment(segment)
            self.components = trace["component"][:, -1]
            self.points = trace.pop("end")
            visits = trace.pop("visits") + 1e-9
            self.steps = np.exp(np.average(np.log(trace.pop("steps")), axis=0, weights=visits))
            self.gradients += int(trace["n_steps"].sum())
            yield trace


def end_to_end(per_chain: np.ndarray) -> np.ndarray:
    """From (chain, iteration, ...) to the four chains of a result."""
    return per_chain.reshape(CHAINS, len(per_chain) // CHAINS * per_chain.shape[1], *per_chain.shape[2:])
