"""What a job has while it runs: workers, a progress display, its warnings and, once claimed, its folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from consensus_bary.core.errors import collecting_warnings
from consensus_bary.core.memory import keep_freed_memory
from consensus_bary.core.settings import Settings
from consensus_bary.execution.pool import Pool, open_pool
from consensus_bary.merge.methods import check_method
from consensus_bary.output.folder.run_folder import RunFolder, claim_folder
from consensus_bary.output.progress import ProgressDisplay


@dataclass(frozen=True)
class Placement:
    """Where a job runs and is kept. None of it changes the draws."""

    out: Path | None
    force: bool
    workers: int | None
    scheduler: Any
    progress: bool


@dataclass
class Session:
    settings: Settings
    placement: Placement
    display: ProgressDisplay
    warnings: list[str]
    pool: Pool
    _exits: ExitStack
    folder: RunFolder = field(init=False)

    def claim_folder(self, name: str, record: dict[str, Any]) -> None:
        claim = claim_folder(self.placement.out, name, record, self.placement.force)
        self.folder = self._exits.enter_context(claim)


@contextmanager
def open_session(settings: Settings, placement: Placement) -> Iterator[Session]:
    check_method(settings.method, settings.device)
    keep_freed_memory()
    display = ProgressDisplay(placement.progress)
    # One BLAS thread: the cores belong to the workers, and sums must round the same way on every run.
    with (
        collecting_warnings() as warnings,
        threadpool_limits(1),
        open_pool(placement.workers, placement.scheduler) as pool,
        ExitStack() as exits,
    ):
        yield Session(settings, placement, display, warnings, pool, exits)
