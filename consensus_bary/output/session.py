"""What a job has while it runs: workers, a progress display, its warnings and, once claimed, its folder."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core.numerics import stream
from consensus_bary.core.settings import Placement, Settings
from consensus_bary.execution.pool import Pool
from consensus_bary.output.folder.claim import claim_folder
from consensus_bary.output.folder.run_folder import RunFolder
from consensus_bary.output.progress import ProgressDisplay


@dataclass
class Session:
    settings: Settings
    placement: Placement
    display: ProgressDisplay
    warnings: list[str]
    pool: Pool
    _exits: ExitStack
    folder: RunFolder = field(init=False)
    _streams: dict[str, np.random.Generator] = field(default_factory=dict)

    def stream(self, label: str) -> np.random.Generator:
        """The job's random numbers under this label. A later step goes on where an earlier one stopped."""
        return self._streams.setdefault(label, stream(self.settings.seed, label))

    def claim_folder(self, name: str, record: dict[str, Any]) -> None:
        out = None if self.placement.out is None else Path(self.placement.out)
        claim = claim_folder(out, name, record, self.placement.force)
        self.folder = self._exits.enter_context(claim)
