"""A user's NumPyro or PyMC model: a function of its rows, on its way to the workers."""

import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from consensus_bary.core.errors import InputError

LIBRARIES = {"numpyro": "NumPyro", "pymc": "PyMC"}


@dataclass(frozen=True, eq=False, repr=False)
class ModelFunction:
    library: str
    function: Callable[..., Any]
    # For NumPyro, whose models do not state these.
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        function = getattr(self.function, "func", self.function)  # of a partial
        return str(getattr(function, "__name__", type(function).__name__))

    def __repr__(self) -> str:
        return f"cb.from_{self.library}({self.name})"

    def packed(self) -> "PackedFunction":
        """As it is now. The user's own modules go by value, as a worker may lack them or find them edited."""
        import cloudpickle

        content = self.function, self.coords, self.dims
        with ExitStack() as registered:
            for module in _own_modules(getattr(self.function, "func", self.function)):
                if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    registered.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                return PackedFunction(self.library, self.name, cloudpickle.dumps(content))
            except Exception as error:  # whatever the function refers to
                raise InputError(
                    f"The function `{self.name}` cannot be sent to the workers ({error}). Let it refer to no "
                    "open file, connection or lock, and take its data from the rows."
                ) from None


@dataclass(frozen=True)
class PackedFunction:
    """It goes only to this run's own workers, and is never saved."""

    library: str
    name: str
    content: bytes

    def unpacked(self) -> ModelFunction:
        return ModelFunction(self.library, *pickle.loads(self.content))


def _own_modules(function: Any) -> Iterator[ModuleType]:
    """The function's module and those in its folder or in the working one, unless they are installed."""
    installed = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    home = getattr(sys.modules.get(getattr(function, "__module__", "")), "__file__", None)
    folders = {Path.cwd().resolve(), *([Path(home).resolve().parent] if home else [])}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        if isinstance(file, str) and file.endswith(".py") and name == module.__name__ != "__main__":
            # A package's modules lie as many folders deep as their names have dots.
            parents = (path := Path(file)).parents
            root = parents[min(name.count(".") + (path.name == "__init__.py"), len(parents) - 1)]
            is_near = (root in folders or path.parent in folders) and name.partition(".")[
                0
            ] != __name__.partition(".")[0]
            if is_near and not any(map(path.is_relative_to, installed)):
                yield module
