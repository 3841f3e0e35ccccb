"""One chain of NumPyro's NUTS."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.models.libraries.numpyro_model import NumPyroModel, compiled_once
from consensus_bary.sampling.engines.engine import ChainRequest, EngineOutput, first_point


def run_chain(model: NumPyroModel, request: ChainRequest) -> EngineOutput:
    graph = model.compiled(model.density_graph, model.all_terms)
    metric = np.ones(model.dim) if request.inverse_metric is None else request.inverse_metric
    options = (
        request.warmup * request.adapts,
        request.adapts_metric,
        metric.ndim == 2,
        request.target_acceptance,
    )
    start, step = compiled_once(graph, _kernel, *options)
    data, key = (
        (graph.constants, np.float64(model.recipe.power)),
        np.array(divmod(request.own_seed, 2**32), np.uint32),
    )
    (value,), (gradient,) = model.density((point := first_point(model, request))[None])
    state = start(data, ParamInfo(point, -value, -gradient), metric, np.float64(request.step_size), key)
    kept = []
    for iteration in range(request.warmup + request.draws):
        state = step(state, data)
        kept += [state] * (iteration >= request.warmup)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(one, name) for one in kept])

    columns = {name: column(name) for name in ("diverging", "energy", "num_steps", "accept_prob")}
    columns |= {"lp": -column("potential_energy"), "tree_depth": np.ceil(np.log2(columns["num_steps"] + 1))}
    adapted = state.adapt_state
    return EngineOutput(
        column("z"), columns, float(adapted.step_size), np.asarray(adapted.inverse_mass_matrix)
    )


def _kernel(
    log_density: Callable[..., Any], warmup: int, adapts_metric: bool, is_dense: bool, acceptance: float
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    initial, transition = hmc(
        potential_fn_gen=lambda constants, power: lambda x: -log_density(constants, x, power)
    )

    def start(data: Any, point: Any, metric: Any, step_size: Any, key: Any) -> Any:
        tuning = {"adapt_step_size": warmup > 0, "adapt_mass_matrix": adapts_metric, "dense_mass": is_dense}
        limits = {
            "target_accept_prob": acceptance,
            "max_tree_depth": MAX_TREE_DEPTH,
            "trajectory_length": None,
        }
        return initial(point, warmup, step_size, metric, **tuning, **limits, model_args=data, rng_key=key)

    return jax.jit(start, compiler_options=_quick_compiling()), jax.jit(
        transition, compiler_options=_quick_compiling()
    )


@cache
def _quick_compiling() -> dict[str, Any]:
    """A shard's chains are short, so compiling is most of their time. These halve it, in an XLA that has
    them.
    """
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
