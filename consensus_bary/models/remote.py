"""A model that only a worker may build, for use in the client."""

from collections.abc import Callable, Hashable
from typing import Any

from consensus_bary.core.numerics import Array
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ask

_built: dict[Hashable, Model] = {}


class RemoteModel(Model):
    """Sent to a worker, it arrives as the model itself."""

    def __init__(self, resident: Resident, dim: int, pool: Pool) -> None:
        self._resident = resident
        self._dim = dim
        self._pool = pool

    def __reduce__(self) -> tuple[Any, ...]:
        return _built_once, (self._resident.key, self._resident.builder())

    def _ask(self, *request: Any) -> Any:
        return self._pool.submit(self._resident, ask, *request).result()

    @property
    def dim(self) -> int:
        return self._dim

    def density(self, points: Array) -> tuple[Array, Array]:
        return self._ask("density", points)

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self._ask("prior", points)

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        return self._ask("constrain", points, names, seed)


def _built_once(key: Hashable, build: Callable[[], Model]) -> Model:
    if key not in _built:
        _built[key] = build()
    return _built[key]
