"""What a job needs while it runs: workers, a progress display, and a record of its warnings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from consensus_bary.core.errors import collecting_warnings
from consensus_bary.execution.pool import Pool, open_pool
from consensus_bary.output.progress import Stages


@dataclass(frozen=True)
class Placement:
    """Where a job runs and is kept. None of it changes the draws."""

    out: Path | None
    force: bool
    workers: int | None
    scheduler: Any
    progress: bool


@dataclass(frozen=True)
class Session:
    pool: Pool
    stages: Stages
    warnings: list[str]


@contextmanager
def open_session(placement: Placement) -> Iterator[Session]:
    stages = Stages(placement.progress)
    # One BLAS thread: the cores belong to the workers, and sums must round the same way on every run.
    with (
        collecting_warnings() as warnings,
        threadpool_limits(1),
        open_pool(placement.workers, placement.scheduler) as pool,
    ):
        yield Session(pool, stages, warnings)
