"""Models that are written in NumPyro or PyMC. Neither library is imported here."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from consensus_bary.api.signatures import public
from consensus_bary.core import InputError
from consensus_bary.core.model_function import LIBRARIES, ModelFunction


@public
def from_numpyro(
    function: Callable[..., Any],
    *,
    coords: Mapping[str, Sequence[Any]] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> ModelFunction:
    """A `model` for `run` and `combine`.

    Args:
        function: It takes the rows, as a dict of NumPy arrays, and states the model.
        coords, dims: The axes' labels, and each variable's axes, as ArviZ takes them. By default, plates name
            the axes.
    """
    return _checked(ModelFunction("numpyro", function, dict(coords or {}), dict(dims or {})))


@public
def from_pymc(function: Callable[..., Any]) -> ModelFunction:
    """A `model` for `run` and `combine`.

    Args:
        function: It takes the rows, as a dict of NumPy arrays, and returns a `pm.Model`.
    """
    return _checked(ModelFunction("pymc", function))


def _checked(model: ModelFunction) -> ModelFunction:
    if not callable(model.function):
        raise InputError(
            f"from_{model.library} takes a function of the rows, not a {type(model.function).__name__}, "
            "since each shard builds the model on its own rows. Put the model's code under `def "
            "model(rows):`."
        )
    if not (find_spec(model.library) and find_spec("cloudpickle")):
        raise InputError(
            f"This needs {LIBRARIES[model.library]} and cloudpickle. Install them with: pip install "
            f"{model.library} cloudpickle"
        )
    return model
