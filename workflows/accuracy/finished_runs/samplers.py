"""Each sampler on its usual settings, saving a problem's shards in its own way."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import stanli

import consensus_bary as cb
from workflows.accuracy.finished_runs.problems import Problem

PROGRAM = Path(__file__).resolve().parents[2] / "models" / "sharded_regressions.stan"
_CHAINS, _DRAWS, _WARM_UP = 4, 1_000, 500


def by_embedded_stan(problem: Problem, folder: Path) -> list[Path]:
    paths = [folder / f"shard-{k}.nc" for k in range(problem.shards)]
    for k, path in enumerate(paths):
        model = stanli.Model(
            stan_file=str(PROGRAM), data=json.dumps(problem.data(k), default=np.ndarray.tolist)
        )
        fit = model.sample(chains=_CHAINS, warmup=_WARM_UP, samples=_DRAWS, seed=k + 1, refresh=0)
        cb.read_draws(fit).to_netcdf(path)
    return paths


def by_cmdstan(problem: Problem, folder: Path) -> list[Path]:
    import cmdstanpy

    if not (
        program := folder.parent / PROGRAM.name
    ).exists():  # so that it is compiled outside the repository
        shutil.copy(PROGRAM, program)
    model, paths = (
        cmdstanpy.CmdStanModel(stan_file=program),
        [folder / f"shard-{k}" for k in range(problem.shards)],
    )
    for k, path in enumerate(paths):
        options = {
            "iter_warmup": _WARM_UP,
            "iter_sampling": _DRAWS,
            "parallel_chains": 1,
            "show_progress": False,
        }
        model.sample(problem.data(k), chains=_CHAINS, seed=k, output_dir=path, **options)
    return paths


def by_pymc(problem: Problem, folder: Path) -> list[Path]:
    import pymc as pm

    first, paths = problem.data(0), [folder / f"shard-{k}.nc" for k in range(problem.shards)]
    with pm.Model() as model:
        x, y = pm.Data("x", first["x"]), pm.Data("y", first["y"])
        laws = [("beta", pm.Normal, (0, 5), first["K"]), ("scale", pm.LogNormal, (0, 2), problem.scales)]
        laws += [("share", pm.Beta, (2, 2), problem.shares)]
        own = {name: law(name, *numbers, shape=size) for name, law, numbers, size in laws if size}
        prior = sum(pm.logp(law.dist(*numbers), own[name]).sum() for name, law, numbers, size in laws if size)
        eta, extra = x @ own["beta"], own.get("scale", own.get("share"))
        outcome = {
            "logistic": lambda: pm.Bernoulli.dist(logit_p=eta),
            "Poisson": lambda: pm.Poisson.dist(pm.math.exp(eta)),
            "Gaussian": lambda: pm.Normal.dist(eta, extra),
            "negative binomial": lambda: pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=extra),
            "Student": lambda: pm.StudentT.dist(4, mu=eta, sigma=extra),
            "zero-inflated": lambda: pm.ZeroInflatedPoisson.dist(1 - extra, pm.math.exp(eta)),
        }[problem.family]()
        likelihood = pm.logp(outcome, y.astype(outcome.dtype)).sum()
        pm.Potential("tempered", first["likelihood_power"] * likelihood + (first["prior_power"] - 1) * prior)
    for k, path in enumerate(paths):
        pm.set_data({name: problem.data(k)[name] for name in "xy"}, model)
        options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
        pm.sample(_DRAWS, tune=_WARM_UP, random_seed=k, model=model, **options).to_netcdf(path)
    return paths


def by_numpyro(problem: Problem, folder: Path) -> list[Path]:
    import arviz as az
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.handlers import scale
    from numpyro.infer import MCMC, NUTS

    first, paths = problem.data(0), [folder / f"shard-{k}.nc" for k in range(problem.shards)]

    def model(x: Any, y: Any) -> None:
        laws = [("beta", dist.Normal(0, 5), first["K"]), ("scale", dist.LogNormal(0, 2), problem.scales)]
        laws += [("share", dist.Beta(2, 2), problem.shares)]
        own = {name: numpyro.sample(name, law.expand([size]).mask(False)) for name, law, size in laws if size}
        prior = sum(law.log_prob(own[name]).sum() for name, law, size in laws if size)
        numpyro.factor("prior", first["prior_power"] * prior)
        eta, extra = x @ own["beta"], own.get("scale", own.get("share"))
        outcome = {
            "logistic": lambda: dist.Bernoulli(logits=eta),
            "Poisson": lambda: dist.Poisson(jax.numpy.exp(eta)),
            "Gaussian": lambda: dist.Normal(eta, extra),
            "negative binomial": lambda: dist.NegativeBinomial2(jax.numpy.exp(eta), extra),
            "Student": lambda: dist.StudentT(4, eta, extra),
            "zero-inflated": lambda: dist.ZeroInflatedPoisson(extra, jax.numpy.exp(eta)),
        }[problem.family]()
        with scale(scale=first["likelihood_power"]):
            numpyro.sample("y", outcome, obs=y)

    numpyro.enable_validation(False)  # A rate may underflow at a start, which is then drawn again.
    # In single precision, as NumPyro runs by default.
    chains = MCMC(
        NUTS(model),
        num_warmup=_WARM_UP,
        num_samples=_CHAINS * _DRAWS,
        progress_bar=False,
        jit_model_args=True,
    )
    for k, path in enumerate(paths):
        chains.run(
            jax.random.key(k), *(problem.data(k)[name] for name in "xy"), extra_fields=["potential_energy"]
        )
        az.from_numpyro(chains, log_likelihood=False).to_netcdf(path)
    return paths


SAMPLERS = {"CmdStan": by_cmdstan, "PyMC": by_pymc, "NumPyro": by_numpyro}
