"""What a shard's sampler must do."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from consensus_bary.core.numerics import Array, derive_seed

FULL_WARMUP = 500  # enough for Stan to learn a metric by itself
_METRIC_WARMUP = 150


@dataclass(frozen=True)
class ChainRequest:
    """One NUTS chain. Stan tunes the step size in any warm-up, and the metric too from 150 iterations."""

    seed: int
    warmup: int
    draws: int
    start: Array | None = None  # unconstrained; random if absent
    inverse_metric: Array | None = None  # (D,) or (D, D)
    step_size: float = 1.0
    target_acceptance: float = 0.8
    tune: bool = True  # if not, warm-up only forgets the start
    chain: int | None = None  # from zero, among chains that share a seed

    @property
    def own_seed(self) -> int:
        return self.seed if self.chain is None else derive_seed(self.seed, self.chain)

    @property
    def adapts(self) -> bool:
        return self.tune and self.warmup > 0

    @property
    def adapts_metric(self) -> bool:
        return self.tune and self.warmup >= _METRIC_WARMUP

    @property
    def metric(self) -> str:
        return "dense_e" if np.ndim(self.inverse_metric) == 2 else "diag_e"  # type: ignore[arg-type]


@dataclass(frozen=True)
class EngineOutput:
    """Rows in Stan's own order: parameters first, then whatever the program derives from them."""

    rows: Array
    sampler_columns: dict[str, Array]
    step_size: float
    inverse_metric: Array


class Engine(Protocol):
    """Small and picklable: it travels to each worker. A failure is a RunError with Stan's message."""

    @property
    def name(self) -> str: ...

    @property
    def is_slow_to_start(self) -> bool:
        """Whether several chains cost less together."""

    def sample(self, model: Any, requests: list[ChainRequest]) -> list[EngineOutput]: ...
