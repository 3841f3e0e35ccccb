"""A component that a formula calls by name, as in y ~ x + name(t, k=5). To add one, subclass this."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.formula.calls import COMPONENTS
from consensus_bary.regression.components.component import Component


@dataclass(frozen=True)
class FunctionComponent(Component):
    """Its fields are saved with a run, so they must be plain numbers, text, or tuples of those."""

    predictor: int

    function: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "function" in vars(cls):
            COMPONENTS[cls.function] = cls

    @classmethod
    @abstractmethod
    def settle(cls, name: str, predictor: int, variables: Sequence[Any], options: Mapping[str, Any]) -> Self:
        """Return the component for the training rows, from the call's columns and its constants."""

    @abstractmethod
    def encode(self, variables: Sequence[Any]) -> tuple[Array, Indices]:
        """Return the values and the code of each row, of the training table or of a new one."""

    @property
    def column_predictors(self) -> Indices:
        return np.full(len(self.columns), self.predictor)

    def to_json(self) -> dict[str, Any]:
        return {"function": self.function, "fields": asdict(self)}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "FunctionComponent":
        if (kind := COMPONENTS.get(saved["function"])) is None:
            raise InputError(
                f"The run has a term {saved['function']}(), which is not known here. Upgrade consensus-bary, "
                "or import the module that defines it."
            )
        return kind(**{name: _frozen(value) for name, value in saved["fields"].items()})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
