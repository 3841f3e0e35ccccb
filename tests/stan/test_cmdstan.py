"""The CmdStan engine, on the real executable in the prophet wheel, and on a full CmdStan if there is one."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import consensus_bary as cb
from consensus_bary.inputs.files.text import read_text
from consensus_bary.stan.chains import plan_chains, run_chain
from consensus_bary.stan.choice import choose_engine
from consensus_bary.stan.cmdstan import cache_folder, compiled, installed_version
from consensus_bary.stan.engine import ChainRequest
from consensus_bary.stan.model import Model
from consensus_bary.stan.program import Program
from tests.support import MODELS, ROOT, matrix, noise

needs_full_cmdstan = pytest.mark.skipif(not installed_version(), reason="needs a full CmdStan")
ROWS = 200


@pytest.fixture(scope="module")
def prophet():
    folder = os.environ.get("CONSENSUS_BARY_PROPHET")
    if not folder:
        pytest.skip("set CONSENSUS_BARY_PROPHET to the unzipped prophet 1.5.0 wheel")
    folder = Path(folder, "prophet", "stan_model")
    (folder / "prophet").chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def series():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, ROWS)
    x = rng.normal(size=(ROWS, 2))
    rows = {"t": t, "cap": np.ones(ROWS), "X": x, "y": 0.5 * t + x @ [0.2, -0.1] + rng.normal(0, 0.01, ROWS)}
    fixed = {"S": 1, "t_change": np.array([0.5]), "sigmas": np.ones(2), "tau": 1.0, "trend_indicator": 0}
    return {"T": ROWS, "K": 2, "s_a": np.ones(2), "s_m": np.zeros(2), **rows, **fixed}


@pytest.fixture(scope="module")
def model(prophet, series):
    return Model(Program.read(prophet / "prophet.stan", read_text), series)


def test_both_engines_sample_the_same_posterior(prophet, model):
    engines = choose_engine("auto", prophet / "prophet"), choose_engine("embedded")
    requests = plan_chains(model, 1_000, seed=0).requests
    external, embedded = ([run_chain(model, engine, request) for request in requests] for engine in engines)
    points = [np.vstack([chain.points for chain in chains]) for chains in (external, embedded)]
    assert cb.bw_uvp(*points, whitened=True) < 3 * 2 * noise(model.dim, 2_000)
    assert external[0].stats.keys() == embedded[0].stats.keys()
    # A short warm-up must keep the metric that it was given, and draws must come with every digit.
    np.testing.assert_allclose(external[0].resume.inverse_metric, requests[0].inverse_metric, rtol=1e-4)
    assert external[0].stats["n_steps"].mean() < 10
    assert any(float(f"{value:.12g}") != value for value in external[0].values[0])


def test_a_given_step_size_is_kept_when_tuning_is_off(prophet, model):
    request = replace(plan_chains(model, 50, seed=0).requests[0], warmup=10, step_size=0.25, tune=False)
    for engine in (choose_engine("auto", prophet / "prophet"), choose_engine("embedded")):
        assert run_chain(model, engine, request).stats["step_size"].tolist() == [0.25] * 50


def test_a_seed_repeats_stans_own_warmup(prophet, model):
    engine = choose_engine("cmdstan", prophet / "prophet")
    first, again, other = (run_chain(model, engine, ChainRequest(seed, 200, 50)).values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_executable_of_another_program_is_refused(prophet, series):
    Path("other.stan").write_text(
        (prophet / "prophet.stan").read_text().replace("k ~ normal(0, 5)", "k ~ normal(0, 0.1)")
    )
    other = Model(Program.read(Path("other.stan"), read_text), series)
    with pytest.raises(cb.InputError, match=r"does not compute the log density of other\.stan"):
        run_chain(other, choose_engine("auto", prophet / "prophet"), ChainRequest(1, 100, 20))


@pytest.mark.usefixtures("no_report")
def test_a_whole_run_on_a_precompiled_executable(prophet, series):
    # The executable has no likelihood_power, so it can serve only where that is 1: a single shard.
    source = (prophet / "prophet.stan").read_text().replace("int T;", "int T; real likelihood_power;")
    Path("m.stan").write_text(source)
    options = {
        "model": "m.stan",
        "split": "t,cap,y,X",
        "size": "T",
        "shards": 1,
        "draws": 800,
        "out_draws": 500,
    }
    result = cb.run(series, **options, method="gaussian", executable=prophet / "prophet")
    assert result.verdict == "ok"
    assert result.metrics["engine"].startswith("CmdStan")
    np.testing.assert_allclose(matrix(result.posterior, "beta").mean(0), [0.2, -0.1], atol=0.003)


def test_cmdstans_own_message_reaches_the_user(prophet, series):
    broken = Model(Program.read(prophet / "prophet.stan", read_text), series | {"K": 0})
    with pytest.raises(cb.RunError, match="K is 0"):
        choose_engine("auto", prophet / "prophet").sample(broken, ChainRequest(1, 100, 20))


def test_without_a_usable_cmdstan(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert choose_engine("auto").name.startswith("embedded")
    with pytest.raises(cb.InputError, match="install_cmdstan"):
        choose_engine("cmdstan")


def test_the_cache_is_keyed_by_content_with_includes(monkeypatch, tmp_path):
    monkeypatch.delenv("CONSENSUS_BARY_CACHE", raising=False)
    shutil.copytree(MODELS, "copy")
    paths = MODELS / "constrained.stan", Path("copy/constrained.stan")
    original, copied = (cache_folder(Program.read(path, read_text), "2.37") for path in paths)
    Path("copy/squared.stanfunctions").write_text("real squared(real x) { return x ^ 2; }")
    assert original == copied != cache_folder(Program.read(paths[1], read_text), "2.37")
    assert ROOT not in original.parents


@needs_full_cmdstan
def test_a_program_is_compiled_once(monkeypatch, tmp_path):
    monkeypatch.setenv("CONSENSUS_BARY_CACHE", str(tmp_path))
    program = Program.read(MODELS / "conjugate.stan", read_text)
    built = compiled(program).stat().st_mtime_ns
    compiled.cache_clear()
    assert tmp_path in compiled(program).parents
    assert compiled(program).stat().st_mtime_ns == built


@needs_full_cmdstan
def test_bike_runs_on_cmdstan(bike):
    result = cb.run("bike", reference=False)
    assert result.metrics["engine"].startswith("CmdStan")
    assert result.verdict == "ok"
    assert cb.compare(result, bike)["whitened"] < 0.01
