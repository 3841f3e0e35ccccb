"""Workers on dask.distributed. Each Dask thread drives the same child process that a local run uses."""

import contextlib
import warnings
from collections.abc import Hashable
from typing import Any, cast

from consensus_bary.core.errors import InputError, RunError
from consensus_bary.execution.backend import Worker
from consensus_bary.execution.process import WorkerLostError, WorkerProcess

_POLL_SECONDS = 0.5
_CONNECT_SECONDS = 20


class DaskBackend:
    shares_shards = False

    def __init__(self, scheduler: Any, max_workers: int | None) -> None:
        """`scheduler` is an address, or a client that stays open afterwards."""
        self._owns_client = isinstance(scheduler, str)
        self._client = _connect(scheduler) if self._owns_client else scheduler
        self._max_workers = max_workers
        if not hasattr(self._client, "nthreads"):
            raise InputError(f"scheduler={scheduler!r} is neither an address nor a dask.distributed Client.")
        warnings.filterwarnings("ignore", message="Sending large graph")

    def seats(self) -> list[Hashable]:
        threads = _threads_by_address(self._client)
        seats = sorted((thread, address) for address, count in threads.items() for thread in range(count))
        return list(seats[: self._max_workers])

    def start(self, seat: Hashable) -> Worker:
        return _RemoteWorker(self._client, cast(tuple[int, str], seat)[1])

    def close(self) -> None:
        if self._owns_client:
            self._client.close()


class _RemoteWorker:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._lost = client, address, False
        # The process lives as long as this future, so Dask ends it even if the client is killed.
        self._process = self._submit(_Resident)

    def _submit(self, function: Any, *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, workers=[self._address], pure=False)

    def call(self, request: bytes) -> bytes:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            reply = self._submit(_Resident.call, self._process, request)
            while self._process is not None:
                with contextlib.suppress(TimeoutError):
                    return reply.result(timeout=_POLL_SECONDS)
                if self._address not in _threads_by_address(self._client):
                    break
        except (CancelledError, KilledWorker, OSError):
            pass
        except ImportError as error:
            raise RunError(f"Install consensus-bary on the Dask worker {self._address}: {error}") from None
        self._lost = True
        raise WorkerLostError(f"The Dask worker {self._address} was lost.")

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(Exception):  # the cluster may be gone already
                # Calling a dead worker would wait for Dask's whole connection timeout.
                if not self._lost and self._address in _threads_by_address(self._client):
                    self._client.run(_stop_resident, process.key, workers=[self._address], on_error="ignore")
            process.release()


class _Resident:
    """A worker process, kept in a Dask worker's memory."""

    def __init__(self) -> None:
        self.process = WorkerProcess()

    def call(self, request: bytes) -> bytes:
        return self.process.call(request)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a process cannot be spilled or moved")


def _stop_resident(key: str, dask_worker: Any) -> None:
    if key in dask_worker.data:
        dask_worker.data[key].process.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` "
            "prints."
        ) from None


def _threads_by_address(client: Any) -> dict[str, int]:
    try:
        return client.nthreads()
    except Exception as error:  # a closed client raises a different type in each state
        raise RunError(
            f"The Dask scheduler was lost ({error!r}). Start it, and run the same command to resume."
        ) from None
