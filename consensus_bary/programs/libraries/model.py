"""What the models of NumPyro and of PyMC share: a log density that is a sum of named terms."""

import sys
import traceback
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from consensus_bary.core import ConsensusBaryError, InputError
from consensus_bary.core.draws import Axis, Label, Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.hashing import digest
from consensus_bary.core.model_function import PackedFunction
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.models.group_search.claims import Claim, groups_of
from consensus_bary.models.group_search.variance import find_variance_parameters
from consensus_bary.models.model import Model

RowData = Mapping[str, Any]
Names = tuple[str, ...]
_PROBES = 3
_RESULT_AXES = ("chain", "draw", "statistic")  # which a result has already, so a model's own get a suffix


class Term(NamedTuple):
    name: str
    kind: Literal["parameter", "observed", "factor"]
    shape: tuple[int | None, ...]  # of its value


@dataclass(frozen=True)
class Outline:
    """All that is known of a model without evaluating it."""

    layout: Layout  # of the parameters
    free_shapes: dict[str, tuple[int, ...]]  # of each, unconstrained. A point has them in this order.
    terms: tuple[Term, ...]
    derived: Layout

    @property
    def coordinates(self) -> dict[str, Indices]:
        ends = np.cumsum([0, *map(prod, self.free_shapes.values())])
        places = zip(self.free_shapes.items(), ends, ends[1:], strict=False)
        return {name: np.arange(first, end).reshape(shape) for (name, shape), first, end in places}

    @property
    def labels(self) -> list[str]:
        """A simplex, say, has fewer coordinates than entries, and they go by its first entries."""
        return [label for v in self.layout for label in v.labels[: prod(self.free_shapes[v.name])]]


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a worker builds a model. Calling it does so."""

    function: PackedFunction
    rows: RowData
    whose: str  # the rows are, for messages
    power: float = 1.0
    row_free: Names = ()  # observed terms and factors that no row enters, and so are part of the prior
    claims: Sequence[Claim] = ()

    def __call__(self) -> "LibraryModel":
        import_library(self.function.library)
        return sys.modules[f"{__package__}.{self.function.library}_model"].build(self)


def import_library(library: str) -> None:
    try:
        import_module(f"{__package__}.{library}_model")
    except ImportError as error:
        raise InputError(f"A worker cannot import {library} ({error}). Install it there.") from None
    import_module("scipy.optimize")


class LibraryModel(Model):
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._compiled = dict[Any, Any]()
        with self._blaming_the_function():
            self.source = recipe.function.unpacked()
            self.outline = self._read_outline()
        if not self.dim:
            raise InputError(
                f"The function `{recipe.function.name}` has no parameter, so it has no posterior."
            )
        _check_axes(Layout((*self.outline.layout, *self.outline.derived)))
        self.all_terms = tuple(term.name for term in self.outline.terms)
        self.likelihood = tuple(
            t.name for t in self.outline.terms if t.kind != "parameter" and t.name not in recipe.row_free
        )

    @abstractmethod
    def _read_outline(self) -> Outline: ...

    @abstractmethod
    def _compile_density(self, terms: Names) -> Callable[[Array], tuple[Array, Array]]:
        """The sum of these terms and its gradient, with those of the likelihood tempered."""

    @abstractmethod
    def _compile_values(self, names: Names) -> Callable[[Array], Array]: ...

    @abstractmethod
    def _compile_points(self) -> Callable[[Array], Array]:
        """From the parameters' values."""

    @abstractmethod
    def graph_digest(self, terms: Names, values: Names = ()) -> str:
        """Of all the operations and constants by which those terms and variables are computed."""

    def compiled(self, compile_it: Callable[..., Any], *arguments: Any) -> Any:
        if (key := (compile_it.__name__, arguments)) not in self._compiled:
            self._compiled[key] = compile_it(*arguments)
        return self._compiled[key]

    @cached_property
    def coordinates(self) -> dict[str, Indices]:
        return self.outline.coordinates

    @property
    def dim(self) -> int:
        return sum(place.size for place in self.coordinates.values())

    def sum_of(self, terms: Names, points: Array) -> tuple[Array, Array]:
        if not (len(points) and terms):
            return np.zeros(len(points)), np.zeros(points.shape)
        with self._blaming_the_function():
            values, gradients = self.compiled(self._compile_density, terms)(
                np.ascontiguousarray(points, float)
            )
        if (undefined := ~np.isfinite(values + gradients.sum(1))).any():
            values[undefined] = -np.inf
            gradients[undefined] = 0.0
        return values, gradients

    def density(self, points: Array) -> tuple[Array, Array]:
        return self.sum_of(self.all_terms, points)

    log_density = density

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self.sum_of(tuple(name for name in self.all_terms if name not in self.likelihood), points)

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        wanted = tuple(names or self.outline.layout.names)
        if not len(points):
            return np.empty((0, Layout((*self.outline.layout, *self.outline.derived)).select(wanted).size))
        with self._blaming_the_function():
            return self.compiled(self._compile_values, wanted)(self._with_zero_effects(points))

    def unconstrain_saved(self, values: Array) -> Array:
        with self._blaming_the_function():
            return self.compiled(self._compile_points)(values)

    def derived_layout(self) -> Layout:
        return self.outline.derived

    def identity(self) -> str:
        """The graph, and some values, for the sake of any Python code that the graph only calls."""
        outline = self.outline
        points = stream(0).uniform(-1, 1, (_PROBES, self.dim))
        graph = self.graph_digest(self.all_terms, (*outline.layout.names, *outline.derived.names))
        return digest(
            self.recipe.function.library, outline.layout, outline.derived, graph, self.density(points)
        )

    @cached_property
    def groups(self) -> Groups:
        if not (groups := groups_of(self, self.recipe.claims)).factors:
            return groups
        with np.errstate(all="ignore"):
            return replace(groups, variance=find_variance_parameters(self.density, groups.terms, stream(0)))

    def global_prior_gradient(self, thetas: Array) -> Array:
        left_out = {*self.likelihood, *(name for claim in self.recipe.claims for name in claim.axes)}
        terms = tuple(name for name in self.all_terms if name not in left_out)
        return self.sum_of(terms, self._with_zero_effects(thetas))[1][:, self.groups.globals]

    def with_indices(self, change: Callable[[Indices], Indices], names: Sequence[str]) -> "LibraryModel":
        rows = {name: change(own) if name in names else own for name, own in self.recipe.rows.items()}
        other = replace(self.recipe, rows=rows)()
        if other.outline.free_shapes != self.outline.free_shapes:
            raise InputError("Its parameters depend on those integers.")
        return other

    def _with_zero_effects(self, points: Array) -> Array:
        if points.shape[1] == self.dim:
            return np.ascontiguousarray(points, float)
        whole = np.zeros((len(points), self.dim))
        whole[:, self.groups.globals] = points
        return whole

    @contextmanager
    def _blaming_the_function(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (ConsensusBaryError, MemoryError):
            raise
        except Exception as error:  # the user's own code, so anything can be raised
            name = self.recipe.function.name
            lines = [
                f.lineno
                for f in traceback.extract_tb(error.__traceback__)
                if f.name == name and __package__.split(".")[0] not in f.filename
            ]
            said = " ".join(str(error).strip().splitlines()[:2])[:400]
            raise InputError(
                f"The function `{name}` fails on "
                f"{self.recipe.whose}{f', at line {lines[-1]}' if lines else ''}, with "
                f"{type(error).__name__}: {said}\nIt is given one dict of NumPy arrays, with "
                f"{', '.join(map(repr, list(self.recipe.rows)[:12]))}. It must take every array of rows from "
                "there."
            ) from None


def refuse_discrete(function: str, parameter: str) -> InputError:
    return InputError(
        f"The function `{function}` has the discrete parameter `{parameter}`, which gradients cannot move "
        "and a barycenter cannot merge. Sum it out, as a mixture distribution does."
    )


def variable_of(
    name: str, shape: Sequence[int], dims: Sequence[str | None], coords: Mapping[str, Any]
) -> Variable:
    """`dims` are the last axes' names, where they have any."""
    axes = list(Variable.of_shape(name, shape).axes)
    for place, dim in zip(reversed(range(len(axes))), reversed(dims), strict=False):
        if dim is not None:
            labels = axes[place].labels if coords.get(dim) is None else tuple(map(_label, coords[dim]))
            if len(labels) != shape[place]:
                raise InputError(
                    f"`{name}` has {shape[place]:,} entries along {dim}, whose coords have {len(labels):,}. "
                    "Correct the coords or the dims."
                )
            # xarray allows no axis twice, as a covariance matrix would have it.
            is_repeated = dim in dims[: len(dims) - len(axes) + place]
            own = f"{dim}_" if dim in _RESULT_AXES else str(dim)
            axes[place] = Axis(f"{dim}_{place}" if is_repeated else own, labels)
    return Variable(name, tuple(axes))


def _check_axes(layout: Layout) -> None:
    """Refuse axes that share a name but not a length, which no result could hold."""
    first_seen: dict[str, tuple[str, int]] = {}
    for variable in layout:
        for axis, length in zip(variable.axes, variable.shape, strict=True):
            other, expected = first_seen.setdefault(axis.name, (variable.name, length))
            if length != expected:
                raise InputError(
                    f"`{other}` has {expected:,} entries along {axis.name}, and `{variable.name}` has "
                    f"{length:,}. Give one of those axes another name."
                )


def _label(value: Any) -> Label:
    plain = value.item() if isinstance(value, np.number | np.str_) else value
    return plain if type(plain) in (str, int, float) else str(value)
