"""A conjugate regression, whose posterior is known exactly, and other things that many tests share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from workflows.harness import matrix  # noqa: F401

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "tests" / "programs"
PRIOR_SD = 0.2  # tight enough that counting the prior twice would show
CONJUGATE_OPTIONS = {
    "model": MODELS / "conjugate.stan",
    "split": "x,y",
    "size": "N",
    "shards": 4,
    "draws": 800,
    "method": "gaussian",
    "sampler": "embedded",
    "seed": 3,
}
EXACT_OPTIONS = CONJUGATE_OPTIONS | {"finish": "exact", "out_draws": 2_000}
MULTILEVEL_OPTIONS = {
    "formula": "y ~ x + (1 | site)",
    "family": "poisson",
    "method": "gaussian",
    "draws": 100,
    "finish": "exact",
    "out_draws": 4_000,
}


def conjugate_data(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3)) @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 3]]
    return {"N": rows, "K": 3, "x": x, "y": x @ [1.0, -0.5, 0.2] + rng.normal(size=rows)}


def exact_posterior(data, rows=slice(None), likelihood_power=1.0, prior_power=1.0):
    x, y = data["x"][rows], data["y"][rows]
    cov = np.linalg.inv(likelihood_power * x.T @ x + prior_power * np.eye(x.shape[1]) / PRIOR_SD**2)
    return cov @ (likelihood_power * x.T @ y), cov


def exact_shards(data, sizes, tempering, draws, seed=0):
    rng, shards = np.random.default_rng(seed), []
    for rows in np.split(np.arange(data["N"]), np.cumsum(sizes)[:-1]):
        powers = (data["N"] / len(rows), 1) if tempering == "likelihood" else (1, 1 / len(sizes))
        shards.append(rng.multivariate_normal(*exact_posterior(data, rows, *powers), draws))
    return shards


def noise(dim, draws):
    """The whitened BW-UVP, in percent, that so many independent draws score on average."""
    return 100 * (1 + (dim + 1) / 4) / draws


def count_table(rows=1_000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.choice(["a", "b", "c"], rows)})
    return table.assign(y=rng.poisson(np.exp(1 + 0.3 * table.x + 0.4 * (table.g == "b"))))


def grouped_table():
    """And its true effects. One site has half the rows, and several have one."""
    rng = np.random.default_rng(0)
    truth = pd.Series(rng.normal(0, 0.8, 40), [f"<site {number}>" for number in rng.permutation(40)])
    sites = truth.index[np.r_[np.zeros(200, int), np.arange(40), rng.integers(30, size=160)]]
    table = pd.DataFrame({"site": sites, "x": rng.normal(size=400)})
    return table.assign(y=rng.poisson(np.exp(1 + 0.3 * table.x + truth[sites].to_numpy()))), truth


def write_json(path, data):
    Path(path).write_text(json.dumps(data, default=lambda value: value.tolist()))
    return path


def flags(options):
    return [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", str(value))]


def command(*arguments):
    return [sys.executable, "-m", "consensus_bary", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, check=False, **options)


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def own_program(parameters, prior, mean):
    Path("m.stan").write_text(
        "data { int N; vector[N] x; vector[N] y; real likelihood_power; }\n"
        f"parameters {{ {parameters} }}\n"
        f"model {{ {prior} target += likelihood_power * normal_lpdf(y | {mean}, 1); }}"
    )
    x, error = np.random.default_rng(0).normal(size=(2, 1_000))
    return Path("m.stan").resolve(), {"N": 1_000, "x": x, "y": x + error}


def shorten_chains(monkeypatch, draws):
    """Let each chain stop at so many draws, if the result asks for no more, and start no second attempt."""
    monkeypatch.setattr("consensus_bary.finish.mcmc.run.FEWEST_DRAWS", draws)
    monkeypatch.setattr("consensus_bary.finish.mcmc.driver._MOST_GRADIENTS", 0)


def long_matrix(cases, always):
    """Return the cases as parameters. Those not named in `always` run only in the release tier."""
    cases = list(cases)
    assert set(always) <= set(map(_first_name, cases))
    return [
        pytest.param(*_as_tuple(case), marks=() if _first_name(case) in always else pytest.mark.release)
        for case in cases
    ]


def _as_tuple(case):
    return case if type(case) is tuple else (case,)


def _first_name(case):
    return str(_as_tuple(case)[0])
