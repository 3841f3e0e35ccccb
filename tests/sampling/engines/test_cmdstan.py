"""The CmdStan engine, on the real executable in the prophet wheel, and on a full CmdStan if there is one."""

import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest

import consensus_bary as cb
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.output.folder.run_folder import read_folder
from consensus_bary.sampling.chains import plan_chains, retune, run_chains
from consensus_bary.sampling.engines import cmdstan
from consensus_bary.sampling.engines.choice import choose_engine
from consensus_bary.sampling.engines.engine import ChainRequest
from consensus_bary.sampling.engines.installation import cache_folder, compiled, installed_version
from tests.support import CONJUGATE_OPTIONS, MODELS, ROOT, matrix, noise


def run_chain(model, engine, request):
    return run_chains(model, engine, [request])[0]


def engine_for(sampler, executable=None):
    return choose_engine(sampler, executable, lambda: cmdstan.CmdStanEngine(f"CmdStan {installed_version()}"))


with warnings.catch_warnings(action="ignore"):
    needs_full_cmdstan = pytest.mark.skipif(
        "embedded" in engine_for("auto").name, reason="needs a full CmdStan"
    )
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
    return StanModel(Program.read(prophet / "prophet.stan"), series)


def test_both_engines_sample_the_same_posterior(prophet, model):
    engines = engine_for("auto", prophet / "prophet"), engine_for("embedded")
    requests = plan_chains(model, 1_000, seed=0).requests
    external, embedded = ([run_chain(model, engine, request) for request in requests] for engine in engines)
    points = [np.vstack([chain.points for chain in chains]) for chains in (external, embedded)]
    assert cb.bw_uvp(*points, whitened=True) < 3 * 2 * noise(model.dim, 2_000)
    assert external[0].stats.keys() == embedded[0].stats.keys()
    # A short warm-up must keep the metric that it was given, and draws must come with every digit.
    np.testing.assert_allclose(external[0].resume.inverse_metric, requests[0].inverse_metric, rtol=1e-4)
    assert external[0].stats["n_steps"].mean() < 10
    assert any(float(f"{value:.12g}") != value for value in external[0].values[0])


@pytest.mark.parametrize("planned", [True, False], ids=["from the mode", "Stan's own warm-up"])
def test_chains_share_one_process_and_keep_their_draws(prophet, model, monkeypatch, planned):
    engine, teams, arguments = engine_for("auto", prophet / "prophet"), [], cmdstan._arguments
    requests = [ChainRequest(1, 150, 20, chain=chain) for chain in range(4)]
    requests = plan_chains(model, 20, seed=0).requests if planned else requests
    apart = [run_chain(model, engine, request) for request in requests]
    monkeypatch.setattr(cmdstan, "_arguments", lambda *given: teams.append(given[1]) or arguments(*given))
    together = run_chains(model, engine, requests)
    assert teams == [requests] and len({chain.values[0, 0] for chain in together}) == 4
    for first, second in zip(apart, together, strict=True):
        np.testing.assert_array_equal(first.values, second.values)
        np.testing.assert_array_equal(first.resume.inverse_metric, second.resume.inverse_metric)


def test_a_given_step_size_is_kept_when_tuning_is_off(prophet, model):
    request = replace(plan_chains(model, 50, seed=0).requests[0], warmup=10, step_size=0.25, tune=False)
    for engine in (engine_for("auto", prophet / "prophet"), engine_for("embedded")):
        assert run_chain(model, engine, request).stats["step_size"].tolist() == [0.25] * 50


def test_a_seed_repeats_stans_own_warmup(prophet, model):
    engine = engine_for("cmdstan", prophet / "prophet")
    first, again, other = (run_chain(model, engine, ChainRequest(seed, 200, 50)).values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_executable_of_another_program_is_refused(prophet, series):
    Path("other.stan").write_text(
        (prophet / "prophet.stan").read_text().replace("k ~ normal(0, 5)", "k ~ normal(0, 0.1)")
    )
    other = StanModel(Program.read(Path("other.stan")), series)
    with pytest.raises(cb.InputError, match=r"does not compute the log density of other\.stan"):
        run_chain(other, engine_for("auto", prophet / "prophet"), ChainRequest(1, 100, 20))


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
    broken = StanModel(Program.read(prophet / "prophet.stan"), series | {"K": 0})
    with pytest.raises(cb.RunError, match="K is 0"):
        engine_for("auto", prophet / "prophet").sample(broken, [ChainRequest(1, 100, 20)])


def script(path, body):
    Path(path).write_text(f"#!/bin/sh\n{body}\n")
    Path(path).chmod(0o755)
    return Path(path).resolve()


def answering_info(minor):
    return f'[ "$1" = info ] && printf "stan_version_major = 2\\nstan_version_minor = {minor}\\n" && exit'


def test_a_message_of_any_wording_is_quoted(prophet, model):
    request = ChainRequest(1, 10, 10, inverse_metric=np.ones((model.dim, model.dim)) - 2 * np.eye(model.dim))
    with pytest.raises(cb.RunError, match="not positive definite") as failure:
        engine_for("auto", prophet / "prophet").sample(model, [request])
    assert "stdout" not in str(failure.value)  # that file is gone


def test_a_crash_is_reported_with_the_end_of_the_log(model):
    crashing = script("crashing", f"{answering_info(37)}\nseq 1000\necho out of luck >&2\nkill -9 $$")
    with pytest.raises(cb.RunError, match=r"status -9\. Its output ends:\n987\n[\d\n]+out of luck$"):
        engine_for("auto", crashing).sample(model, [ChainRequest(1, 10, 10)])


@pytest.mark.parametrize("warmup", [25, 150], ids=["kept", "learnt"])
def test_a_metric_read_at_six_digits_stays_positive_definite(prophet, model, monkeypatch, warmup):
    request = replace(plan_chains(model, 60, seed=0).requests[0], warmup=warmup)
    # As for an intercept beside one-hot columns: one direction is far wider than the others.
    wide = np.random.default_rng(0).normal(size=model.dim)
    thin = 1e-4 * np.outer(wide, wide) + 1e-13 * np.eye(model.dim)
    rounded = np.vectorize(lambda value: float(f"{value:.6g}"))(thin)
    assert np.linalg.eigvalsh(rounded)[0] < 0 < np.linalg.eigvalsh(thin)[0]
    monkeypatch.setattr(cmdstanpy.CmdStanMCMC, "inv_metric", rounded[None])
    request = replace(request, inverse_metric=thin) if warmup == 25 else request

    chain = run_chain(model, engine_for("auto", prophet / "prophet"), request)
    assert len(chain.values) == 60  # the program has transformed parameters, so the chain was continued
    np.testing.assert_allclose(chain.resume.inverse_metric, thin, rtol=0 if warmup == 25 else 1e-4)


@pytest.mark.parametrize(
    ("declaration", "minor", "gets_ours"),
    [
        ("simplex[3]", 36, False),
        ("simplex[3]", 37, True),
        ("ordered[3] /* no simplex */", 35, True),
    ],
)
def test_metrics_do_not_cross_between_transforms(prophet, series, monkeypatch, declaration, minor, gets_ours):
    # An array of length zero leaves the executable's density as it is.
    source = (prophet / "prophet.stan").read_text().replace("real k; ", f"real k; array[0] {declaration} p;")
    Path("m.stan").write_text(source)
    model, engine = (
        StanModel(Program.read(Path("m.stan")), series),
        engine_for("auto", prophet / "prophet"),
    )
    sent, arguments = [], cmdstan._arguments
    monkeypatch.setattr(cmdstan, "_version", lambda _: (2, minor))
    monkeypatch.setattr(cmdstan, "_arguments", lambda *given: sent.extend(given[1]) or arguments(*given))

    chain = run_chain(model, engine, plan_chains(model, 40, seed=0).requests[0])
    run_chain(model, engine, retune([chain], 20, seed=1)[0])
    first, continued, retuned = sent
    assert [request.inverse_metric is not None for request in (first, retuned)] == [gets_ours] * 2
    assert [request.warmup < 150 for request in (first, retuned)] == [gets_ours] * 2
    assert continued.inverse_metric.ndim == (2 if gets_ours else 1)


@pytest.mark.parametrize("kind", ["row_stochastic_matrix", "column_stochastic_matrix"])
def test_stochastic_matrices_changed_with_the_simplex(kind):
    program = Program("m", f"parameters {{ real<lower=0> s; {kind}[2, 3] p; }}", ())
    request = ChainRequest(1, 25, 10, inverse_metric=np.eye(5))
    assert cmdstan._in_its_coordinates(request, program, (2, 36)).inverse_metric is None
    assert cmdstan._in_its_coordinates(request, program, (2, 37)) is request


@pytest.fixture
def fake_cmdstan(monkeypatch, tmp_path):
    """A CmdStan folder whose `make` runs the given shell line, with the executable to build as $target."""

    def install(version, make):
        home = tmp_path / "cmdstan"
        (home / "src" / "cmdstan").mkdir(parents=True)
        (home / "bin").mkdir()
        script(home / "bin" / "stanc", "echo {}")
        (home / "makefile").write_text(f"CMDSTAN_VERSION := {version}\n")
        make = script("make", f"for target; do :; done\necho called >> {tmp_path}/calls\n{make}")
        for name, value in {
            "CMDSTAN": home,
            "MAKE": make,
            "CONSENSUS_BARY_CACHE": tmp_path / "cache",
        }.items():
            monkeypatch.setenv(name, str(value))

    return install


def test_auto_tries_to_compile_once_and_falls_back(fake_cmdstan, conjugate_json, conjugate_run):
    fake_cmdstan("2.37.0", "echo g++: not found; exit 2")
    with pytest.warns(cb.ConsensusBaryWarning, match=r"(?s)instead of CmdStan.*g\+\+: not found"):
        result = cb.run(conjugate_json, **CONJUGATE_OPTIONS | {"sampler": "auto"}, workers=1, out="out")
    assert Path("calls").read_text() == "called\n"
    np.testing.assert_array_equal(matrix(result.posterior), matrix(conjugate_run.posterior))
    saved = read_folder("out")
    assert saved.metrics["engine"] == conjugate_run.metrics["engine"]
    assert saved.record["inputs_key"] == read_folder(conjugate_run.path).record["inputs_key"]


def test_a_cmdstan_that_was_asked_for_is_not_replaced(fake_cmdstan, conjugate_json):
    fake_cmdstan("2.37.0", "echo g++: not found; exit 2")
    with pytest.raises(cb.RunError, match=r"(?s)could not compile.*g\+\+: not found.*--sampler embedded"):
        cb.run(conjugate_json, **CONJUGATE_OPTIONS | {"sampler": "cmdstan"}, workers=1)
    assert Path("calls").read_text() == "called\n"


def test_a_build_that_does_not_start_is_no_engine(fake_cmdstan):
    broken = script("broken", "echo libtbb.so.2: cannot open >&2; exit 127")
    fake_cmdstan("2.37.0", f'cp {broken} "$target"')
    with pytest.raises(cb.InputError, match="libtbb"):
        cmdstan.build_engine(Program("unstartable", "", ()))


def test_the_engine_is_named_after_the_workers_cmdstan(fake_cmdstan, prophet, model):
    fake_cmdstan("2.38.0", f'ln -s {prophet}/prophet "$target"')
    engine = cmdstan.build_engine(model.sampling_program)
    assert engine.name == "CmdStan 2.37"
    assert len(engine.sample(model, [ChainRequest(1, 10, 5)])[0].rows) == 5
    with pytest.raises(cb.RunError, match=r"uses CmdStan 2\.38, but one of its workers has CmdStan 2\.37"):
        engine_for("auto").sample(model, [ChainRequest(1, 10, 5)])
    compiled.cache_clear()


@pytest.mark.parametrize(
    ("driver", "found", "needed"), [("1.3.0", "2.34", "2.35"), ("2.0.0", "2.36", "2.37")]
)
def test_a_cmdstan_that_is_too_old_is_named(fake_cmdstan, monkeypatch, driver, found, needed):
    fake_cmdstan(f"{found}.1", "exit 2")
    monkeypatch.setattr(cmdstanpy, "__version__", driver)
    message = f"CmdStan {found}, and CmdStanPy {driver} needs {needed} or later"
    with pytest.raises(cb.InputError, match=message):
        engine_for("cmdstan")
    with pytest.warns(cb.ConsensusBaryWarning, match=message):
        assert engine_for("auto").name.startswith("embedded")


@pytest.mark.skipif(cmdstanpy.__version__.startswith("1."), reason="CmdStanPy 1 takes any executable")
def test_an_executable_that_is_too_old_is_named(model):
    with pytest.raises(cb.InputError, match=r"built by CmdStan 2\.35, and .* needs 2\.37"):
        engine_for("auto", script("old", answering_info(35))).sample(model, [ChainRequest(1, 10, 5)])


def test_without_a_usable_cmdstan(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert engine_for("auto").name.startswith("embedded")
    with pytest.raises(cb.InputError, match="install_cmdstan"):
        engine_for("cmdstan")


def test_the_cache_is_keyed_by_content_with_includes(monkeypatch, tmp_path):
    monkeypatch.delenv("CONSENSUS_BARY_CACHE", raising=False)
    shutil.copytree(MODELS, "copy")
    paths = MODELS / "constrained.stan", Path("copy/constrained.stan")
    original, copied = (cache_folder(Program.read(path), "2.37") for path in paths)
    Path("copy/squared.stanfunctions").write_text("real squared(real x) { return x ^ 2; }")
    assert original == copied != cache_folder(Program.read(paths[1]), "2.37")
    assert ROOT not in original.parents


@needs_full_cmdstan
def test_a_program_is_compiled_once(monkeypatch, tmp_path):
    monkeypatch.setenv("CONSENSUS_BARY_CACHE", str(tmp_path))
    program = Program.read(MODELS / "conjugate.stan")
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
