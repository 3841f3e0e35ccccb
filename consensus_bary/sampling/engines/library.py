"""The engine of a NumPyro or PyMC model: that library's own NUTS."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from consensus_bary.core.model_function import LIBRARIES
from consensus_bary.sampling.engines.engine import ChainRequest, EngineOutput


@dataclass(frozen=True)
class LibraryEngine:
    library: str
    is_slow_to_start = True

    @property
    def name(self) -> str:
        return f"{LIBRARIES[self.library]}'s NUTS"

    def sample(self, model: Any, requests: list[ChainRequest]) -> list[EngineOutput]:
        run_chain = import_module(f"{__package__}.{self.library}_nuts").run_chain
        return [run_chain(model, request) for request in requests]
