"""A PyMC function on some rows. Importing this sets PyTensor to double precision, so only a worker may."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.core import ValueGradFunction
from pymc.pytensorf import join_nonshared_inputs, replace_vars_in_graphs
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from consensus_bary.core import InputError
from consensus_bary.core.draws import Layout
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

pytensor.config.floatX = "float64"
logging.getLogger("pymc").setLevel(logging.ERROR)
# For what is computed once or twice: compiling it to C would take far longer.
_INTERPRETED = "FAST_COMPILE"


class PyMCModel(LibraryModel):
    def _read_outline(self) -> Outline:
        self.model = model = self.source.function(dict(self.recipe.rows))
        if not isinstance(model, pm.Model):
            raise InputError(
                f"The function `{self.source.name}` returns a {type(model).__name__}. End it with `return "
                "model`, after `with pm.Model() as model:`."
            )
        for rv in model.free_RVs:
            if model.rvs_to_values[rv] in model.discrete_value_vars:
                raise refuse_discrete(self.source.name, rv.name)
        self.value_variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        kinds: dict[Any, Any] = {
            "parameter": model.free_RVs,
            "observed": model.observed_RVs,
            "factor": model.potentials,
        }
        named = [*model.free_RVs, *model.deterministics, *model.observed_RVs]
        own = [self._transformed(rv, rv) for rv in model.free_RVs]
        # As in the model's own eval_rv_shapes, these need no random draw.
        outputs = [pt.as_tensor(one, allow_xtensor_conversion=True).shape for one in (*named, *own)]
        found = pytensor.function(
            [], outputs, mode=pytensor.compile.get_mode(_INTERPRETED).including("ShapeOpt", "canonicalize")
        )()
        sizes = [tuple(shape.tolist()) for shape in found]
        shapes = {rv.name: shape for rv, shape in zip(named, sizes, strict=False)}

        def layout(variables: Sequence[Any]) -> Layout:
            dims = model.named_vars_to_dims
            return Layout(
                tuple(
                    variable_of(v.name, shapes[v.name], dims.get(v.name, ()), model.coords) for v in variables
                )
            )

        free_shapes = {rv.name: shape for rv, shape in zip(model.free_RVs, sizes[len(named) :], strict=True)}
        terms = tuple(
            Term(v.name, kind, shapes.get(v.name, ())) for kind, some in kinds.items() for v in some
        )
        return Outline(layout(model.free_RVs), free_shapes, terms, layout(model.deterministics))

    def _transformed(self, rv: Any, value: Any) -> Any:
        transform = self.model.rvs_to_transforms.get(rv)
        return value if transform is None else transform.forward(value, *rv.owner.inputs)

    @property
    def origin(self) -> dict[str, Array]:
        """A point of zeros, as PyMC holds one."""
        shapes = self.outline.free_shapes.values()
        return {v.name: np.zeros(shape) for v, shape in zip(self.value_variables, shapes, strict=True)}

    def _log_densities(self, terms: Names) -> list[Any]:
        """That of the prior, and that of the likelihood. They are built anew, as compiling rewrites them."""
        found = self.model.logp([self.model[name] for name in self.all_terms], sum=False)
        totals = [pt.constant(0.0, dtype="float64")] * 2
        for name, term in zip(self.all_terms, found, strict=True):
            if name in terms:
                totals[name in self.likelihood] += pt.as_tensor(term, allow_xtensor_conversion=True).sum()
        return totals

    def _compile_density(self, terms: Names) -> Callable[[Array], tuple[Array, Array]]:
        with self.model:
            options = {"ravel_inputs": True, "initial_point": self.origin, "on_unused_input": "ignore"}
            function = ValueGradFunction(self._log_densities(terms), self.value_variables, **options)
        function.set_weights(np.array([self.recipe.power]))
        function.set_extra_values({})

        def density(points: Array) -> tuple[Array, Array]:
            values = np.empty(len(points))
            gradients = np.empty(points.shape)
            for row, point in enumerate(points):
                try:
                    values[row], gradients[row] = function([point])
                except np.linalg.LinAlgError:
                    values[row] = -np.inf
            return values, gradients

        return density

    def _values(self, names: Names) -> Any:
        return _joined(self.model.replace_rvs_by_values([self.model[name] for name in names]))

    def _compile_values(self, names: Names) -> Callable[[Array], Array]:
        (values,), point = join_nonshared_inputs(self.origin, [self._values(names)], self.value_variables)
        return self._for_each_row(point, values)

    def _compile_points(self) -> Callable[[Array], Array]:
        layout = self.outline.layout
        values = pt.vector()
        given = {
            rv: rv.type.filter_variable(values[layout.spans[rv.name]].reshape(layout[rv.name].shape))
            for rv in self.model.free_RVs
        }
        points = replace_vars_in_graphs([self._transformed(rv, value) for rv, value in given.items()], given)
        return self._for_each_row(values, _joined(points))

    def _for_each_row(self, row: Any, output: Any) -> Callable[[Array], Array]:
        function = self.model.compile_fn(output, inputs=[row], point_fn=False, on_unused_input="ignore")
        return lambda rows: np.array([function(one) for one in rows])

    def graph_digest(self, terms: Names, values: Names = ()) -> str:
        with self._blaming_the_function():
            outputs = [*self._log_densities(terms), *([self._values(values)] if values else [])]
            return digest(pytensor.dprint(outputs, file="str"), list(_constants(outputs)))


def _joined(parts: Sequence[Any]) -> Any:
    return pt.concatenate(
        [pt.as_tensor(one, allow_xtensor_conversion=True).ravel().astype("float64") for one in parts]
    )


def _constants(outputs: Sequence[Any]) -> Iterator[Any]:
    """In full, as a printed graph abridges them."""
    for variable in ancestors(outputs):
        if isinstance(variable, Constant | SharedVariable):
            value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
            parts = (value.data, value.indices, value.indptr) if hasattr(value, "indptr") else (value,)
            yield from (part for part in parts if isinstance(part, np.ndarray | np.generic))
        elif variable.owner and hasattr(variable.owner.op, "inner_outputs"):
            yield from _constants(variable.owner.op.inner_outputs)


def build(recipe: Recipe) -> LibraryModel:
    return PyMCModel(recipe)
