"""As a user would run them: a function in a cell, the library's own shards, and a Dask cluster."""

import subprocess
import sys

import numpy as np
import pytest
from distributed import Client

import consensus_bary as cb
from tests.programs.libraries.test_agreement import QUICK

pytestmark = pytest.mark.slow

CELLS = """
import sys, warnings
import numpy as np
import consensus_bary as cb

model = cb.from_numpyro(print), cb.from_pymc(print)
assert not {"jax", "numpyro", "pymc", "pytensor"} & set(sys.modules)

import jax, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
import scale_of_prior

warnings.filterwarnings("error", message=".*fork.*")
y = 1e8 + np.random.default_rng(0).normal(size=400)  # single precision would lose its spread

def model(rows):
    with numpyro.plate("side", 2):
        shift = numpyro.sample("shift", dist.Normal(0, scale_of_prior.scale()))
    numpyro.deterministic("total", shift.sum())
    numpyro.sample("y", dist.Normal(1e8 + shift[0], 1), obs=rows["y"])

def run():
    function = cb.from_numpyro(model, coords={"side": ["left", "right"]})
    return cb.run({"y": y}, model=function, shards=2, draws=400, method="gaussian", workers=1)

jax.numpy.ones(2).block_until_ready()  # JAX now has threads
first = run()
scale_of_prior.scale = lambda: 3.0  # in this process alone, as after an edit and a reload
second = run()
for result, scale in ((first, 1), (second, 3)):
    shift = result.posterior.posterior["shift"]
    assert abs(shift.sel(side="right").std() / scale - 1) < 0.03, "the earlier result was served"
    assert abs(shift.sel(side="left").mean() - (y - 1e8).mean()) < 0.005
    assert np.allclose(result.posterior.posterior.total, shift.sum("side"))
assert not jax.config.jax_enable_x64
assert "model=cb.from_numpyro(model)" in (second.path / "report.html").read_text()
assert not [file for file in second.path.rglob("*.*") if b"cloudpickle" in file.read_bytes()]

mcmc = MCMC(NUTS(model), num_warmup=20, num_samples=30, progress_bar=False)
mcmc.run(jax.random.key(0), {"y": y})
assert cb.read_draws(mcmc).posterior["shift"].shape == (1, 30, 2)
"""


def test_a_function_in_a_cell_runs_in_double_precision_and_is_never_served_an_earlier_result(tmp_path):
    (tmp_path / "scale_of_prior.py").write_text("def scale():\n    return 1.0\n")
    done = subprocess.run([sys.executable, "-c", CELLS], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    result = cb.load("runs/model-2")
    with pytest.warns(cb.ConsensusBaryWarning, match="does not keep its model's function"):
        assert cb.redraw(result, 10).posterior.total.shape == (1, 10)
    with pytest.raises(cb.InputError, match="Give the model a deterministic of that name"):
        cb.loo(result)
    assert cb.to_arviz(result).posterior.sizes["chain"] == 4


def schools(rows):
    import pymc as pm

    with pm.Model(coords={"school": [f"school {k}" for k in range(rows["J"])]}) as model:
        mean, tau = pm.Normal("mean", 0, 5), pm.HalfNormal("tau", 2)
        effects = pm.Deterministic("effects", tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", mean + effects[rows["school"]], 1, observed=rows["y"])
    return model


def test_a_multilevel_pymc_model_on_dask_keeps_its_labels_and_is_right():
    rng, school = np.random.default_rng(0), np.arange(200) // 5
    y = rng.normal(1 + rng.normal(0, 0.8, 40)[school])
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        options = QUICK | {"scheduler": client, "out_draws": 2_000}
        result = cb.run({"y": y, "school": school, "J": 40}, model=cb.from_pymc(schools), **options)
    assert (result.verdict, result.metrics["groups"]["factors"]) == ("ok", {"school": 40})
    # With the effects integrated out, the posterior is on a grid.
    mean, tau = np.meshgrid(np.linspace(0, 2, 200), np.linspace(0.01, 2, 200))
    averages, variance = y.reshape(40, 5).mean(1)[:, None, None], tau**2 + 1 / 5
    logs = -(((averages - mean) ** 2 / variance + np.log(variance)).sum(0) + mean**2 / 25 + tau**2 / 4) / 2
    weights, posterior = np.exp(logs - logs.max()), result.posterior.posterior
    first = (averages[0] - mean) * tau**2 / variance
    for draws, exact in (
        (posterior["mean"], mean),
        (posterior.tau, tau),
        (posterior.effects.sel(school="school 0"), first),
    ):
        assert abs(draws.mean() - np.average(exact, weights=weights)) < 4 * draws.std() / np.sqrt(400)
