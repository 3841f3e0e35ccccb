"""Hands tasks to workers. A shard's model stays loaded where first needed, and lost work is retried."""

import contextlib
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from consensus_bary.core import RunError, warn
from consensus_bary.execution.backend import Backend, LocalBackend, Worker, usable_cores
from consensus_bary.execution.cluster import DaskBackend
from consensus_bary.execution.process import WorkerLostError, WorkerRetiredError
from consensus_bary.execution.serve import Call, exchange

T = TypeVar("T")
_ATTEMPTS = 3
_RETIREMENTS = 10  # a task that outlasts so many workers is longer than their lifetime
_WATCH_SECONDS = 1.0
_PATIENCE_SECONDS = 10.0


@dataclass(frozen=True)
class Resident:
    """Something that workers keep loaded. `builder` is called only when a worker lacks it."""

    key: Hashable
    builder: Callable[[], Callable[[], Any]]
    is_small: bool = False  # enough to be sent to several workers, even over a network


class TimedFuture(Future[T]):
    seconds = 0.0  # that the worker spent in the function


@dataclass(eq=False)
class _Task:
    resident: Resident | None
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    long: bool
    future: TimedFuture[Any] = field(default_factory=TimedFuture)
    deaths: int = 0
    retirements: int = 0


@dataclass(eq=False)
class _Seat:
    worker: Worker | None = None
    local_rank: int = 0
    holds: set[Hashable] = field(default_factory=set)


class Pool:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._changed = threading.Condition()
        self._queue: list[_Task] = []
        self._seats: dict[Hashable, _Seat] = {}
        self._threads: list[threading.Thread] = []
        self._stopped: BaseException | None = None
        self._done = threading.Event()
        self._update_seats()
        self._spawn(self._watch)

    def submit(
        self,
        resident: Resident | None,
        function: Callable[..., T],
        *arguments: Any,
        long: bool = False,
    ) -> TimedFuture[T]:
        """Call `function(loaded resident, *arguments)` on a worker.

        A `long` task is worth loading its resident again on a worker that would otherwise be idle.
        """
        task = _Task(resident, function, arguments, long)
        self._enqueue(task, first=False)
        return task.future

    @property
    def size(self) -> int:
        """How many workers there are now."""
        return len(self._seats)

    def close(self, reason: BaseException | None = None) -> None:
        """Stop every worker now. Tasks that have not finished fail with `reason`."""
        with self._changed:
            self._stopped = self._stopped or reason or RunError("The run was stopped.")
            while self._queue:
                self._queue.pop().future.set_exception(self._stopped)
            workers = [seat.worker for seat in self._seats.values() if seat.worker]
            self._changed.notify_all()
        self._done.set()
        for worker in workers:
            worker.close()

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _spawn(self, target: Callable[..., None], *arguments: Any) -> None:
        thread = threading.Thread(target=target, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _enqueue(self, task: _Task, first: bool) -> None:
        with self._changed:
            if self._stopped:
                task.future.set_exception(self._stopped)
                return
            self._queue.insert(0 if first else len(self._queue), task)
            self._changed.notify_all()

    def _watch(self) -> None:
        staffed_at, warned = time.monotonic(), False
        while not self._done.wait(_WATCH_SECONDS):
            try:
                self._update_seats()
                self._backend.ask_for(self._unclaimed())
            except RunError as error:
                self.close(error)
            if self._seats:
                staffed_at, warned = time.monotonic(), False
            elif not warned and time.monotonic() - staffed_at > _PATIENCE_SECONDS:
                warn(
                    "The Dask scheduler has no workers. Waiting for one; Ctrl-C stops and keeps finished "
                    "shards."
                )
                warned = True

    def _unclaimed(self) -> int:
        """How many new workers would find something to do."""
        with self._changed:
            wanted = {task.resident.key if task.resident else task for task in self._queue}
            return len(wanted - self._held())

    def _held(self) -> set[Hashable]:
        return set().union(*(seat.holds for seat in self._seats.values()))

    def _update_seats(self) -> None:
        names = self._backend.seats()
        with self._changed:
            for name in self._seats.keys() - set(names):
                del self._seats[name]
            for name in names:
                if name not in self._seats:
                    self._seats[name] = _Seat()
                    self._spawn(self._serve, name, self._seats[name])
            self._changed.notify_all()

    def _serve(self, name: Hashable, seat: _Seat) -> None:
        try:
            while taken := self._take(name, seat):
                task, needs_builder = taken
                try:
                    task.future.set_result(self._run(name, seat, task, needs_builder))
                except WorkerLostError as loss:
                    self._retry(seat, task, loss)
                except Exception as error:
                    if needs_builder and task.resident:
                        with self._changed:
                            seat.holds.discard(task.resident.key)
                            self._changed.notify_all()
                    task.future.set_exception(error)
        finally:
            if seat.worker:
                seat.worker.close()

    def _take(self, name: Hashable, seat: _Seat) -> tuple[_Task, bool] | None:
        """The next task for this seat, and whether its resident must be sent along."""
        with self._changed:
            while not self._stopped and self._seats.get(name) is seat:
                if task := self._choose(seat):
                    self._queue.remove(task)
                    needs_builder = task.resident is not None and task.resident.key not in seat.holds
                    if task.resident:
                        seat.holds.add(task.resident.key)
                    return task, needs_builder
                self._changed.wait()
        return None

    def _choose(self, seat: _Seat) -> _Task | None:
        for task in self._queue:
            if task.resident is None or task.resident.key in seat.holds:
                return task
        held = self._held()
        for task in self._queue:
            if task.resident and task.resident.key not in held:
                return task
        for task in reversed(self._queue):
            if task.long and task.resident and (self._backend.shares_shards or task.resident.is_small):
                return task
        return None

    def _run(self, name: Hashable, seat: _Seat, task: _Task, needs_builder: bool) -> Any:
        if seat.worker is None:
            seat.worker, seat.local_rank = self._backend.start(name), self._backend.local_rank(name)
        with self._changed:
            if self._stopped:
                raise self._stopped
        key = task.resident.key if task.resident else None
        builder = task.resident.builder() if task.resident and needs_builder else None
        reply = exchange(seat.worker.call, Call(task.function, task.arguments, key, builder, seat.local_rank))
        task.future.seconds = reply.seconds
        return reply.value

    def _retry(self, seat: _Seat, task: _Task, loss: WorkerLostError) -> None:
        if seat.worker:
            seat.worker.close()
        with self._changed:
            seat.worker = None
            seat.holds.clear()
        with contextlib.suppress(RunError):  # the watcher reports a lost scheduler
            self._update_seats()
        if isinstance(loss, WorkerRetiredError):
            task.retirements += 1
        else:
            task.deaths += 1
        if task.deaths == _ATTEMPTS:
            task.future.set_exception(RunError(f"Its worker died {_ATTEMPTS} times. {loss}"))
        elif task.retirements == _RETIREMENTS:
            cure = "Give Dask's workers a longer --lifetime or more memory, or use more shards."
            task.future.set_exception(
                RunError(f"Its worker was taken away {_RETIREMENTS} times. {loss} {cure}")
            )
        else:
            self._enqueue(task, first=True)


@contextlib.contextmanager
def open_pool(workers: int | None, scheduler: Any = None) -> Iterator[Pool]:
    backend = (
        LocalBackend(workers or usable_cores()) if scheduler is None else DaskBackend(scheduler, workers)
    )
    with contextlib.closing(backend):
        pool = Pool(backend)
        try:
            yield pool
        finally:
            pool.close()
            pool.join()
