"""A NumPyro function on some rows. Importing this sets JAX to double precision, so only a worker may."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

# Each worker has one core, and several could not share a GPU's memory.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["NPROC"] = "1"  # the size of XLA's pool of threads

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, Unit
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_feasible
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from consensus_bary.core import InputError
from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Array
from consensus_bary.programs.libraries.model import (
    LibraryModel,
    Names,
    Outline,
    Recipe,
    Term,
    refuse_discrete,
    variable_of,
)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

_BATCH_VALUES = 2_000_000  # values of the data, times points
_MOST_BATCH = 256  # points


class Graph(NamedTuple):
    """A computation apart from its data, so that shards of one size are compiled once between them."""

    key: str
    function: Callable[..., Any]  # of the constants, and then its own arguments
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Any) -> "Graph":
        closed = jax.make_jaxpr(function)(*examples)
        jaxpr = closed.jaxpr
        live = {id(variable) for variable in closed.jaxpr.outvars}
        for step in reversed(jaxpr.eqns):
            if step.effects or live & set(map(id, step.outvars)):
                live |= {id(variable) for variable in step.invars if not isinstance(variable, Literal)}
        are_used = [id(variable) in live for variable in jaxpr.constvars]

        def apart(constants: list[Any], *arguments: Any) -> Any:
            used = iter(constants)
            every = [
                next(used) if is_used else jnp.zeros(v.aval.shape, v.aval.dtype)
                for v, is_used in zip(jaxpr.constvars, are_used, strict=True)
            ]
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, every))(*arguments)[0]

        constants = [
            jnp.asarray(value) for value, is_used in zip(closed.consts, are_used, strict=True) if is_used
        ]
        key = digest(jax.jit(apart).lower(constants, *examples).as_text())
        return cls(key, _FUNCTIONS.setdefault(key, apart), constants)


_FUNCTIONS: dict[str, Callable[..., Any]] = {}
_COMPILED: dict[Any, Any] = {}


def compiled_once(graph: Graph, make: Callable[..., Any], *options: Any) -> Any:
    """`make` turns the graph's function, with the options, into something compiled."""
    if (key := (graph.key, make.__name__, options)) not in _COMPILED:
        _COMPILED[key] = make(graph.function, *options)
    return _COMPILED[key]


class _LeftOut(MaskedDistribution):
    """A term that adds nothing. A plain mask would leave zeros in the rows' shape in another term's graph."""

    def log_prob(self, value: Any, intermediates: Any = None) -> float:
        return 0.0


class _Weighted(Messenger):
    """Leaves only some terms in the density, each times its weight."""

    def __init__(self, function: Callable[..., Any], weights: dict[str, Any], every: Names) -> None:
        super().__init__(function)
        self._weights = weights
        self._owners = {f"_{name}_log_det": name for name in every} | {name: name for name in every}

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and (name := self._owners.get(message["name"])):
            if name not in self._weights:
                message["fn"] = _LeftOut(message["fn"], False)
                message["scale"] = None
            elif (weight := self._weights[name]) is not None:
                message["scale"] = weight if message["scale"] is None else weight * message["scale"]


class NumPyroModel(LibraryModel):
    def _read_outline(self) -> Outline:
        found: list[Outline] = []

        def read(key: Any) -> None:
            model = handlers.substitute(handlers.seed(self.source.function, key), substitute_fn=self._start)
            found.append(self._outline_of(handlers.trace(model).get_trace(dict(self.recipe.rows))))

        jax.eval_shape(read, jax.ShapeDtypeStruct((2,), np.uint32))
        return found[0]

    def _start(self, site: dict[str, Any]) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(
                f"The function `{self.source.name}` subsamples the plate `{site['name']}`, which makes its "
                "density random. Leave out subsample_size."
            )
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise refuse_discrete(self.source.name, site["name"])
        return init_to_feasible(site)

    def _outline_of(self, trace: dict[str, Any]) -> Outline:
        parameters = []
        derived = []
        free_shapes = {}
        terms = []
        for name, site in trace.items():
            shape = jnp.shape(site["value"]) if site["type"] in ("sample", "deterministic") else ()
            if site["type"] == "deterministic":
                derived.append(self._variable(site, shape))
            elif site["type"] == "sample" and site["is_observed"]:
                is_factor = site["infer"].get("is_auxiliary") or isinstance(site["fn"], Unit)
                terms.append(Term(name, "factor" if is_factor else "observed", shape))
            elif site["type"] == "sample":
                terms.append(Term(name, "parameter", shape))
                parameters.append(self._variable(site, shape))
                free_shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(shape))
        return Outline(Layout(tuple(parameters)), free_shapes, tuple(terms), Layout(tuple(derived)))

    def _variable(self, site: dict[str, Any], shape: tuple[int, ...]) -> Variable:
        name = site["name"]
        events = len(site["fn"].event_shape) if site["type"] == "sample" else 0
        dims: list[str | None] = [None] * len(shape)
        for plate in site["cond_indep_stack"]:
            if -len(shape) <= (axis := plate.dim - events) and shape[axis] == plate.size:
                dims[axis] = plate.name
        if named := site.get("infer", {}).get("event_dims"):  # as ArviZ reads them
            dims[-len(named) :] = named
        return variable_of(name, shape, self.source.dims.get(name, dims), self.source.coords)

    def _unravelled(self, point: Any) -> dict[str, Any]:
        return {
            name: point[own.flat[0] : own.flat[0] + own.size].reshape(own.shape)
            if own.size
            else jnp.zeros(own.shape)
            for name, own in self.coordinates.items()
        }

    def density_graph(self, terms: Names) -> Graph:
        """Of a point and the likelihood's power."""

        def log_density(point: Any, power: Any) -> Any:
            weights = {name: power if name in self.likelihood else None for name in terms}
            model = _Weighted(self.source.function, weights, self.all_terms)
            return -potential_energy(model, (dict(self.recipe.rows),), {}, self._unravelled(point))

        return Graph.of(log_density, np.zeros(self.dim), np.float64(1))

    def _values_graph(self, names: Names) -> Graph:
        def values(point: Any) -> Any:
            found = constrain_fn(
                self.source.function, (dict(self.recipe.rows),), {}, self._unravelled(point), True
            )
            return jnp.concatenate([jnp.ravel(found[name]).astype(float) for name in names])

        return Graph.of(values, np.zeros(self.dim))

    def _compile_density(self, terms: Names) -> Callable[[Array], tuple[Array, Array]]:
        graph = self.compiled(self.density_graph, terms)
        batched = _batched(graph, _with_gradient, np.float64(self.recipe.power))
        return lambda points: ((found := batched(points))[:, 0], found[:, 1:])

    def _compile_values(self, names: Names) -> Callable[[Array], Array]:
        return _batched(self._values_graph(names), _plain)

    def _compile_points(self) -> Callable[[Array], Array]:
        layout = self.outline.layout

        def point(values: Any) -> Any:
            given = {name: values[span].reshape(layout[name].shape) for name, span in layout.spans.items()}
            trace = handlers.trace(handlers.substitute(self.source.function, given)).get_trace(
                dict(self.recipe.rows)
            )
            return jnp.concatenate(
                [jnp.ravel(biject_to(trace[n]["fn"].support).inv(given[n])) for n in given]
            )

        return _batched(Graph.of(point, np.zeros(layout.size)), _plain)

    def graph_digest(self, terms: Names, values: Names = ()) -> str:
        with self._blaming_the_function():
            graphs = [
                self.compiled(self.density_graph, terms),
                *([self._values_graph(values)] if values else []),
            ]
        return digest([(graph.key, list(map(np.asarray, graph.constants))) for graph in graphs])


def _plain(function: Callable[..., Any], is_batch: bool) -> Any:
    return jax.jit(
        lambda constants, x, *rest: (jax.vmap if is_batch else lambda f: f)(
            lambda one: function(constants, one, *rest)
        )(x)
    )


def _with_gradient(function: Callable[..., Any], is_batch: bool) -> Any:
    return _plain(lambda *arguments: jnp.append(*jax.value_and_grad(function, 1)(*arguments)), is_batch)


def _batched(graph: Graph, make: Callable[..., Any], *arguments: Any) -> Callable[[Array], Array]:
    """Each size of batch is compiled anew, so there is one, besides single points."""
    size = int(np.clip(_BATCH_VALUES // (1 + sum(own.size for own in graph.constants)), 1, _MOST_BATCH))
    run = partial(compiled_once, graph, make)

    def evaluate(points: Array) -> Array:
        found = []
        for first in range(0, len(points), size):
            if len(some := points[first : first + size]) > 1 + size // 8:
                padded = np.resize(some, (size, some.shape[1]))
                found.append(np.asarray(run(True)(graph.constants, padded, *arguments))[: len(some)])
            else:
                found += [np.asarray(run(False)(graph.constants, one, *arguments))[None] for one in some]
        return np.concatenate(found)

    return evaluate


def build(recipe: Recipe) -> LibraryModel:
    return NumPyroModel(recipe)
