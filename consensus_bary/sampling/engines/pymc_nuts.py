"""One chain of PyMC's NUTS."""

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.exceptions import SamplingError
from pymc.step_methods.hmc.quadpotential import quad_potential

from consensus_bary.core import RunError
from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.models.libraries.pymc_model import PyMCModel
from consensus_bary.sampling.engines.engine import ChainRequest, EngineOutput, first_point

_STATS = "diverging", "energy", "depth", "tree_size", "mean_tree_accept"


def run_chain(model: PyMCModel, request: ChainRequest) -> EngineOutput:
    metric = np.ones(model.dim) if request.inverse_metric is None else request.inverse_metric
    step_rng, momentum_rng = np.random.default_rng(request.own_seed).spawn(2)
    sampler = pm.NUTS(
        model.value_variables,
        model=model.model,
        logp_dlogp_func=model.compiled(model.density_function, model.all_terms),
        initial_point=model.origin,
        potential=None if request.adapts_metric else quad_potential(metric, is_cov=True, rng=momentum_rng),
        step_scale=request.step_size * model.dim**0.25,
        target_accept=request.target_acceptance,
        max_treedepth=MAX_TREE_DEPTH,
        rng=step_rng,
    )
    position = RaveledVars(first_point(model, request), DictToArrayBijection.map(model.origin).point_map_info)
    points, stats = [], []
    try:
        for iteration in range(request.warmup + request.draws):
            sampler.tune = request.adapts and iteration < request.warmup
            position, (found,) = sampler.astep(position)
            points.append(position.data)
            stats.append(found)
    except (SamplingError, np.linalg.LinAlgError) as error:
        raise RunError(str(error).splitlines()[0]) from None
    columns = {
        name: np.array([one[name] for one in stats[request.warmup :]]) for name in (*_STATS, "model_logp")
    }
    columns["lp"] = columns.pop("model_logp")
    metric = sampler.potential.velocity(np.ones(model.dim)) if request.adapts_metric else metric
    return EngineOutput(np.array(points[request.warmup :]), columns, float(sampler.step_size), metric)
