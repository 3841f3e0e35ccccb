"""Run several algorithms that each ask for a point or two at a time, so that one call serves them all."""

import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from consensus_bary.core.numerics.arrays import Array
from consensus_bary.core.numerics.climb import Density

T = TypeVar("T")


class _Runner:
    """A job on a thread of its own, which waits whenever it needs the density."""

    def __init__(self, job: Callable[[Density], Any]) -> None:
        self.questions: queue.SimpleQueue[Array | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[tuple[Array, Array] | None] = queue.SimpleQueue()
        self.result: Any = None
        self.error: Exception | None = None
        threading.Thread(target=self._run, args=(job,), daemon=True).start()

    def _run(self, job: Callable[[Density], Any]) -> None:
        try:
            self.result = job(self._ask)
        except Exception as error:
            self.error = error
        finally:
            self.questions.put(None)

    def _ask(self, points: Array) -> tuple[Array, Array]:
        self.questions.put(points)
        if (answer := self.answers.get()) is None:
            raise InterruptedError
        return answer


def in_lockstep(density: Density, jobs: Sequence[Callable[[Density], T]]) -> list[T]:
    """The result of each `job(density)`, the same as if it had run alone."""
    runners = waiting = [_Runner(job) for job in jobs]
    try:
        while asked := {
            runner: points for runner in waiting if (points := runner.questions.get()) is not None
        }:
            waiting = list(asked)
            cuts = np.cumsum([len(points) for points in asked.values()])[:-1]
            parts = (np.split(part, cuts) for part in density(np.vstack(list(asked.values()))))
            for runner, values, gradients in zip(waiting, *parts, strict=True):
                runner.answers.put((values, gradients))
    finally:
        for runner in runners:
            runner.answers.put(None)
    for runner in runners:
        if runner.error:
            raise runner.error
    return [runner.result for runner in runners]
