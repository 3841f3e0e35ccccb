"""What the pipeline asks of a worker that holds a model. Timed tasks also return their seconds."""

import time
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

from consensus_bary.core.arrays import Array
from consensus_bary.stan.chains import Chain, Launch, plan_chains, run_chain
from consensus_bary.stan.checks import Parameters, check_same_parameters
from consensus_bary.stan.engine import ChainRequest, Engine
from consensus_bary.stan.model import Model

P = ParamSpec("P")
T = TypeVar("T")


def _timed(function: Callable[P, T]) -> Callable[P, tuple[T, float]]:
    @wraps(function)
    def timed(*arguments: P.args, **options: P.kwargs) -> tuple[T, float]:
        started = time.perf_counter()
        return function(*arguments, **options), time.perf_counter() - started

    return timed


def get_ready() -> None:
    import_module("stanli")
    import_module("scipy.optimize")


@_timed
def plan(model: Model, expected: Parameters | None, draws_per_chain: int, seed: int) -> Launch:
    if expected:
        check_same_parameters(model, expected)
    # The built-in regressions have one mode. A user's program may have any number, anywhere.
    return plan_chains(model, draws_per_chain, seed, search_far=expected is not None)


@_timed
def chain(model: Model, engine: Engine, request: ChainRequest) -> Chain:
    return run_chain(model, engine, request)


@_timed
def density(model: Model, points: Array) -> tuple[Array, Array]:
    return model.density(points)
