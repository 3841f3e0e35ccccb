"""Four chains that advance together, a segment at a time."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from consensus_bary.core.numerics import Array, derive_seed
from consensus_bary.finish.mcmc.kernel import Kernel
from consensus_bary.finish.mcmc.segment import Outputs, Segment, Trace, Transform

CHAINS = 4
SEGMENT_DRAWS = 250

# Runs one segment of each chain, wherever the data are. Its arrays are (chain, ...).
RunSegments = Callable[[list[Segment]], Trace]


class Chains:
    """The driver sets where they are, and under which transform."""

    transform: Transform
    components: list[int]
    points: Array

    def __init__(self, kernel: Kernel, run_segments: RunSegments, seed: int) -> None:
        self._kernel, self._run_segments, self._seed = kernel, run_segments, seed
        self._segments, self.gradients = 0, 0
        self.steps: Array = np.zeros(0)

    def advance(
        self, draws: int, target_acceptance: float | None = None, outputs: Outputs | None = None
    ) -> Iterator[Trace]:
        """So many more draws of each chain, as (chain, draw, ...)."""
        for done in range(0, draws, SEGMENT_DRAWS):
            self._segments += 1
            length, rest = min(SEGMENT_DRAWS, draws - done), outputs and outputs.after(done)
            segments = [
                Segment(
                    self._kernel,
                    self.transform,
                    self.components[chain],
                    self.points[chain],
                    self.steps,
                    length,
                    derive_seed(self._seed, self._segments, chain),
                    target_acceptance,
                    rest,
                )
                for chain in range(CHAINS)
            ]
            trace = self._run_segments(segments)
            self.components, self.points = trace["component"][:, -1].tolist(), trace.pop("end")
            visits = trace.pop("visits") + 1e-9
            self.steps = np.exp(np.average(np.log(trace.pop("steps")), axis=0, weights=visits))
            self.gradients += int(trace["n_steps"].sum())
            yield trace


def stacked(chains: list[Trace]) -> Trace:
    return {name: np.stack([trace[name] for trace in chains]) for name in chains[0]}


def joined(segments: Iterable[Trace]) -> Trace:
    traces = list(segments)
    return {name: np.concatenate([trace[name] for trace in traces], axis=1) for name in traces[0]}


def pooled(per_chain: np.ndarray) -> np.ndarray:
    return per_chain.reshape(len(per_chain) * per_chain.shape[1], *per_chain.shape[2:])
