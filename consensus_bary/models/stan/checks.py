"""Whether a program can be sharded: every shard must have the same parameters."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.draws import Layout
from consensus_bary.core.limits import MAX_PARAMETERS, check_limit
from consensus_bary.core.numerics import Array
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.models.stan.model import POWER, StanModel
from consensus_bary.models.stan.program import Program

TWO_LINES = (
    f"  in the data block:   real<lower=0> {POWER};\n"
    f"  in the model block:  target += {POWER} * normal_lpdf(y | mu, sigma);  // in place of your y ~ ..."
)


class UnshardableError(InputError):
    """The program is sound, but cannot be cut into shards. `clause` says why in brief."""

    def __init__(self, message: str, clause: str = "it cannot be cut into shards") -> None:
        super().__init__(message)
        self.clause = clause


class UnsharedParameterError(InputError):
    """The shards would not have the same parameters."""


@dataclass(frozen=True)
class Parameters:
    """A model's parameters, with a point on both scales by which to recognise its transforms."""

    layout: Layout
    moves: list[int]  # for each unconstrained coordinate, the column of the layout that it moves most
    point: Array
    stan_row: Array


def check_program(program: Program) -> None:
    if POWER in program.declared("data") and any(
        w.endswith("_rng") for w in program.words("transformed data")
    ):
        raise InputError(
            f"{program.name} draws random numbers in `transformed data`, so each shard would get another "
            "model. Draw them beforehand, and pass them as data."
        )
    for name, kind in program.declared("parameters").items():
        if kind == "unit_vector":
            raise InputError(
                f"{program.name}: `{name}` is a unit_vector, which Stan samples with a hidden length that "
                "its draws do not keep, so they cannot be merged. Declare angles, and compute it from "
                "those."
            )


def check_dimension(model: StanModel) -> None:
    cure = "Sharding needs a full covariance matrix, so it suits models with fewer."
    check_limit(model.dim, MAX_PARAMETERS, f"{model.program.name}: parameters", cure)


def describe(model: StanModel) -> Parameters:
    point = np.random.default_rng(0).uniform(-1, 1, (1, model.dim))
    row = model.constrain(point)
    moves = np.abs(model.constrain(point + 1e-3 * np.eye(model.dim)) - row).round(12).argmax(1)
    stan_row = model.to_stan_order(row)
    return Parameters(model.layout, moves.tolist(), point[0], stan_row)


def check_same_parameters(model: StanModel, expected: Parameters) -> None:
    shapes, expected_shapes = (
        {v.name: v.shape for v in layout} for layout in (model.layout, expected.layout)
    )
    for name in shapes | expected_shapes:
        if shapes.get(name) != expected_shapes.get(name):
            raise UnsharedParameterError(
                f"{model.program.name}: the parameter `{name}` changes size with the shard, so the shards "
                "share no posterior to merge. Integrate per-row parameters out, and pass the number of "
                "groups as data that is not split."
            )
    if not np.allclose(model.unconstrain(expected.stan_row)[0], expected.point, atol=1e-9, equal_nan=True):
        moved = model.constrain(expected.point[None]) != model.in_layout_order(expected.stan_row)
        raise UnsharedParameterError(
            f"{model.program.name}: the bounds, offset or multiplier of "
            f"`{model.layout.labels[moved.argmax()]}` depend on the rows in a shard. Compute them on all "
            "rows, and pass them as data."
        )


def why_not_additive(model: ShardedModel, pool: Pool, points: Array, failure: str) -> InputError:
    if model.is_rewritten:
        return InputError(f"{failure} If its rows are independent, declare `{POWER}` yourself:\n{TWO_LINES}")
    whole = model.resident(None)
    prior, density = (
        np.column_stack(pool.submit(whole, ask, one, points).result()) for one in ("prior", "density")
    )
    if np.array_equal(prior, density):
        return InputError(
            f"{model.name} declares `{POWER}` but its log density does not use it. "
            f"Both of these lines are needed:\n{TWO_LINES}"
        )
    return InputError(
        f"{failure} Multiply every term of the likelihood by `{POWER}`, and no prior. Compute anything that "
        "looks across rows, such as a mean, a scale or a lag, beforehand, and pass it as data."
    )
