"""A Stan program bound to its data: log density, transforms and derived quantities, whichever engine samples.

stanli is not safe off the main thread, so this class is used only inside worker processes.
"""

import math
import re
import warnings
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import orjson

from consensus_bary.core import InputError
from consensus_bary.core.draws import Layout
from consensus_bary.core.draws.column_names import parse_columns
from consensus_bary.core.numerics import Array, Indices, derive_seed
from consensus_bary.models.model import Model
from consensus_bary.models.stan.data_json import to_json
from consensus_bary.models.stan.plain_parameters import PlainParameters
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.saved_draws import onto_constraints

StanData = Mapping[str, Any]
POWER = "likelihood_power"
_MANY_PARAMETERS = 40


class StanBackedModel(Model):
    """A model that also offers its density as a Stan program, so that Stan's engines can sample it."""

    @property
    @abstractmethod
    def stan(self) -> "StanModel": ...

    @property
    def as_sampled(self) -> "StanModel":
        """As the engine sees it, which may be untempered."""
        return self.stan

    @property
    def writes_quantities(self) -> bool:
        """Whether the engine's rows have more than the parameters."""
        return self.stan.program.derives_quantities

    @abstractmethod
    def read_draws(self, stan_rows: Array) -> tuple[Array, Array]:
        """The parameters' values, and the points, of rows that an engine wrote."""


class StanModel(StanBackedModel):
    def __init__(self, program: Program, data: StanData) -> None:
        self.program = program
        # Generated quantities of a shard mean nothing, and may be as large as its data.
        self.sampling_program = program.without_generated_quantities()
        self.data_json = to_json(data)
        self._empty_parameters: dict[str, list[float]] = {}
        self._outputs: dict[tuple[bool, bool], _Outputs] = {}

    @cached_property
    def interpreter(self) -> Any:
        import stanli

        interpreter = self._build(stanli.Model, self.sampling_program)
        if interpreter.n_unconstrained == 0:
            raise InputError(f"{self.program.name} has no parameters, so it has no posterior. Declare some.")
        return interpreter

    @cached_property
    def _bridge(self) -> Any:
        """Without the generated quantities: stanli runs them even if they are not asked for."""
        return self._bridge_to(self.sampling_program)

    @cached_property
    def _whole_bridge(self) -> Any:
        is_same = self.program.source == self.sampling_program.source
        return self._bridge if is_same else self._bridge_to(self.program)

    def _bridge_to(self, program: Program) -> Any:
        import stanli

        # Ten times slower to build than the interpreter, and the only way to the constrained scale.
        return self._build(stanli.bridgestan_model, program)

    def _build(self, constructor: Callable[..., Any], program: Program) -> Any:
        mir = compile_program(program)
        try:
            with warnings.catch_warnings(action="ignore"):
                return constructor(mir=mir, data=self.data_json)
        except RuntimeError as error:
            raise InputError(_explain(program, str(error))) from None

    @property
    def stan(self) -> "StanModel":
        return self

    @property
    def dim(self) -> int:
        return self.interpreter.n_unconstrained

    @cached_property
    def _columns(self) -> tuple[Layout, Indices]:
        return parse_columns(self.interpreter.constrained_names)

    @property
    def layout(self) -> Layout:
        return self._columns[0]

    def free_sizes(self) -> Counter[str]:
        """How many unconstrained coordinates each parameter has."""
        return Counter(name.partition(".")[0] for name in self._bridge.param_unc_names())

    @property
    def coordinates(self) -> dict[str, Indices]:
        """Each parameter's places in a point: in its shape, or for a simplex and such (array..., free)."""
        shapes = {v.name: v.shape for v in self.layout}
        kinds = self.program.tree.declared("parameters")
        sizes = {v.name: v.size for v in self.layout} if self.dim == self.layout.size else self.free_sizes()
        places = {}
        start = 0
        for name, size in sizes.items():
            own = np.arange(start, start + size)
            start = start + size
            shape = shapes[name]
            if size != math.prod(shape):
                places[name] = own.reshape(*shape[: len(kinds[name].array_sizes)], -1)
            elif kinds[name].element == "matrix":  # arrays are laid out by rows, and matrices by columns
                places[name] = own.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
            else:
                places[name] = own.reshape(shape)
        return places

    def with_indices(self, change: Callable[[Indices], Indices], names: Sequence[str]) -> "StanModel":
        data = orjson.loads(self.data_json)
        return StanModel(
            self.program,
            data | {n: change(np.array(data[n])) for n in names if isinstance(data.get(n), list)},
        )

    def unconstrain_saved(self, values: Array) -> Array:
        return self.unconstrain(
            self.to_stan_order(onto_constraints(values, self.layout, self.program.declared("parameters")))
        )

    def in_layout_order(self, stan_rows: Array) -> Array:
        return stan_rows[:, self._columns[1]]

    def density(self, points: Array) -> tuple[Array, Array]:
        """Log density and gradient at unconstrained points: −∞ and zero where Stan rejects one."""
        values = np.empty(len(points))
        gradients = np.empty(points.shape)
        for row in range(len(points)):
            try:
                value, gradient = self.interpreter.log_prob_grad(points[row])
            except RuntimeError:
                value = math.nan
            is_finite = math.isfinite(value) and math.isfinite(gradient.sum())
            values[row], gradients[row] = (value, gradient) if is_finite else (-math.inf, 0.0)
        return values, gradients

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self._without_likelihood.density(points)

    @cached_property
    def _without_likelihood(self) -> "StanModel":
        return StanModel(self.program, orjson.loads(self.data_json) | {POWER: 0.0})

    def read_draws(self, stan_rows: Array) -> tuple[Array, Array]:
        return self.in_layout_order(stan_rows), self.unconstrain(stan_rows)

    def unconstrain(self, stan_rows: Array) -> Array:
        """The unconstrained point of each row in Stan's column order; NaN if it is outside the support."""
        points = np.full((len(stan_rows), self.dim), np.nan)
        if self.dim >= _MANY_PARAMETERS and self._shortcut:
            return self._shortcut.unconstrain(stan_rows)
        for index, row in enumerate(stan_rows):
            points[index] = self._unconstrain({name: row[span] for name, span in self._stan_spans.items()})
        return points

    @cached_property
    def _shortcut(self) -> PlainParameters | None:
        return PlainParameters.of(self, StanModel)

    def _unconstrain(self, values: StanData) -> Array | float:
        try:
            return self.interpreter.unconstrain(to_json({**values, **self._empty_parameters}))
        except ValueError as error:
            # Parameters of size zero have no column, yet stanli wants a value for each.
            wanted = re.search(r"no starting value for parameter (\w+)", str(error))
            if not wanted or wanted[1] in self._empty_parameters:
                return np.nan
            self._empty_parameters[wanted[1]] = []
            return self._unconstrain(values)

    def to_stan_order(self, rows: Array) -> Array:
        return rows[:, np.argsort(self._columns[1])]

    @cached_property
    def _stan_spans(self) -> dict[str, slice | int]:
        spans = self.layout.spans
        return {v.name: spans[v.name] if v.axes else spans[v.name].start for v in self.layout}

    def _outputs_with(self, transformed: bool, generated: bool) -> "_Outputs":
        if (transformed, generated) not in self._outputs:
            bridge = self._whole_bridge if generated else self._bridge
            self._outputs[transformed, generated] = _Outputs(bridge, transformed, generated)
        return self._outputs[transformed, generated]

    def output_layout(self, transformed: bool, generated: bool) -> tuple[Layout, Indices]:
        outputs = self._outputs_with(transformed, generated)
        return outputs.layout, outputs.order

    def derived_layout(self) -> Layout | None:
        import stanli

        layout = self.output_layout(True, True)[0]
        if derived := [name for name in layout.names if name not in self.layout.names]:
            return layout.select(derived)
        # They may all have size zero. If stanli has given up on them, it says so only in a warning.
        with warnings.catch_warnings(record=True, action="always") as raised:
            stanli.Model(mir=compile_program(self.program), data=self.data_json)
        return None if any("unavailable" in str(warning.message) for warning in raised) else Layout()

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        """The named variables at unconstrained points: the parameters, unless others are asked for.

        A variable is NaN at a point where the program fails to compute it.
        """
        parameters = self.output_layout(False, False)[0].names
        names = parameters if names is None else names
        transformed = not set(names) <= set(parameters)
        generated = transformed and not set(names) <= set(self.output_layout(True, False)[0].names)
        rows, failed = self._outputs_with(transformed, generated).at(points, names, seed)
        if generated and failed.any():
            rows[failed] = self._salvage(points[failed], names, derive_seed(seed, "salvage"))
        return rows

    def _salvage(self, points: Array, names: list[str], seed: int) -> Array:
        """Add the generated quantities one by one, and at each point skip those that fail.

        A point's values all come from its last run that succeeded, so random ones agree with one another.
        """
        from consensus_bary.models.stan.rewrite.quantities import BLOCK, generating_only

        layout = self.output_layout(True, True)[0].select(names)
        tree = self.program.tree
        generated = [name for name in tree.declared(BLOCK) if name in names]
        others = [name for name in names if name not in generated]
        rows = np.full((len(points), layout.size), np.nan)
        if others:
            rows[:, layout.columns(others)] = self._outputs_with(True, False).at(points, others, seed)[0]
        computable: list[tuple[str, ...]] = [()] * len(points)
        for name in generated:
            attempts = defaultdict(list)
            for index, known in enumerate(computable):
                attempts[*known, name].append(index)
            for tried, indices in attempts.items():
                program = replace(self.program, source=generating_only(tree, tried).source)
                outputs = _Outputs(self._bridge_to(program), transformed=True, generated=True)
                values, failed = outputs.at(points[indices], [*tried], derive_seed(seed, *tried))
                succeeded = np.array(indices)[~failed]
                rows[np.ix_(succeeded, layout.columns([*tried]))] = values[~failed]
                for index in succeeded:
                    computable[index] = tried
        return rows

    def generated(self) -> Array:
        """The generated quantities of a program that has no parameters, in Stan's order."""
        bridge = self._whole_bridge
        try:
            return bridge.param_constrain(np.zeros(0), include_gq=True, rng=bridge.new_rng(0))
        except RuntimeError as error:
            raise InputError(_explain(self.program, str(error))) from None

    def named_values(self, point: Array) -> dict[str, Array]:
        row = self.constrain(point[None])[0]
        spans = self.layout.spans
        return {variable.name: row[spans[variable.name]].reshape(variable.shape) for variable in self.layout}


class _Outputs:
    """What a program writes for a draw: its parameters, and perhaps what it derives from them."""

    def __init__(self, bridge: Any, transformed: bool, generated: bool) -> None:
        self._bridge = bridge
        self._blocks = {"include_tp": transformed, "include_gq": generated}
        self.layout, self.order = parse_columns(bridge.param_names(**self._blocks))

    def at(self, points: Array, names: list[str], seed: int) -> tuple[Array, np.ndarray]:
        """The named variables, and the points at which the program fails. Their rows are NaN."""
        wanted = self.order[self.layout.columns(names)]
        rng = self._bridge.new_rng(seed)
        rows = np.full((len(points), len(wanted)), np.nan)
        failed = np.zeros(len(points), bool)
        for index, point in enumerate(np.ascontiguousarray(points)):
            try:
                rows[index] = self._bridge.param_constrain(point, **self._blocks, rng=rng)[wanted]
            except RuntimeError:
                failed[index] = True
        return rows, failed


def generate(program: Program, data: StanData) -> Array:
    return StanModel(program, data).generated()


@cache
def compile_program(program: Program) -> str:
    import stanli

    try:
        mir = stanli.stan_to_mir(program.source)
    except RuntimeError as error:
        raise InputError(f"{program.name} does not compile.\n{program.locate(str(error))}") from None
    if re.search(r"\bjacobian\s*\+=|\bqr_thin_", program.source):
        from consensus_bary.models.stan.rewrite.supplement import supplemented

        for through_target in (True, False):
            with suppress(RuntimeError):
                return stanli.stan_to_mir(supplemented(program.tree, through_target).source)
    return mir


def _explain(program: Program, message: str) -> str:
    from consensus_bary.models.stan.unsupported import describe_unsupported, is_unsupported

    message = program.locate(message)
    if is_unsupported(message):
        return describe_unsupported(program, message)
    message = message.replace("unknown data variable", "the data have no variable")
    return f"The data do not fit the `data` block of {program.name}: {message}. Correct one or the other."
