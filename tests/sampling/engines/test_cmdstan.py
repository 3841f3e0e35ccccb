"""The CmdStan engine, on a real CmdStan, which compiles two programs, and on stand-ins that fail."""

import json
import os
import re
import shutil
import subprocess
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
from consensus_bary.sampling.engines.compilation import cache_folder, compiled, installed_version
from consensus_bary.sampling.engines.engine import ChainRequest
from tests.support import CONJUGATE_OPTIONS, MODELS, ROOT, cli, conjugate_data, exact_posterior, matrix, noise


def run_chain(model, engine, request):
    return run_chains(model, engine, [request])[0]


def engine_for(sampler, executable=None):
    return choose_engine(sampler, executable, lambda: cmdstan.CmdStanEngine(f"CmdStan {installed_version()}"))


DATA, PROGRAM = conjugate_data(), MODELS / "profiled.stan"
QUICK = {"method": "gaussian", "workers": 1, "out_draws": 2_000}


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split") / "line"
    cb.split(DATA, model=PROGRAM, shards=4, out=folder)
    return folder


@pytest.fixture(scope="module")
def shard_data(split):
    return json.loads((split / "shard-1" / "data.json").read_text())


@pytest.fixture(scope="module")
def model(split, shard_data):
    return StanModel(Program.read(split / "shard.stan"), shard_data)


@pytest.fixture
def executable(real_cmdstan, split):
    """Of the shards' program, with its very text, so that a run finds it in the cache."""
    return compiled(Program("shard.stan", (split / "shard.stan").read_text(), ()))


def is_exact(result):
    error = cb.bw_uvp(matrix(result.posterior, "b"), exact_posterior(DATA), whitened=True)
    return result.verdict == "ok" and error < noise(3, 2_000)


@pytest.mark.slow
def test_both_engines_sample_the_same_posterior(executable, model):
    engines = engine_for("auto", executable), engine_for("embedded")
    requests = [replace(one, warmup=25, tune=True) for one in plan_chains(model, 1_000, seed=0).requests]
    external, embedded = ([run_chain(model, engine, request) for request in requests] for engine in engines)
    points = [np.vstack([chain.points for chain in chains]) for chains in (external, embedded)]
    assert cb.bw_uvp(*points, whitened=True) < 3 * 2 * noise(model.dim, 2_000)
    assert external[0].stats.keys() == embedded[0].stats.keys()
    # A short warm-up must keep the metric that it was given, and draws must come with every digit.
    np.testing.assert_allclose(external[0].resume.inverse_metric, requests[0].inverse_metric, rtol=1e-4)
    assert external[0].stats["n_steps"].mean() < 10
    assert any(float(f"{value:.12g}") != value for value in external[0].values[0])


@pytest.mark.slow
@pytest.mark.parametrize("planned", [True, False], ids=["from the mode", "Stan's own warm-up"])
def test_chains_share_one_process_and_keep_their_draws(executable, model, monkeypatch, planned):
    engine, teams, arguments = engine_for("auto", executable), [], cmdstan._arguments
    requests = [ChainRequest(1, 150, 20, chain=chain) for chain in range(4)]
    requests = plan_chains(model, 20, seed=0).requests if planned else requests
    apart = [run_chain(model, engine, request) for request in requests]
    monkeypatch.setattr(cmdstan, "_arguments", lambda *given: teams.append(given[1]) or arguments(*given))
    together = run_chains(model, engine, requests)
    assert [len(team) for team in teams] == [4] and len({chain.values[0, 0] for chain in together}) == 4
    for first, second in zip(apart, together, strict=True):
        np.testing.assert_array_equal(first.values, second.values)
        np.testing.assert_array_equal(first.resume.inverse_metric, second.resume.inverse_metric)


def test_a_given_step_size_is_kept_when_tuning_is_off(executable, model):
    request = replace(plan_chains(model, 50, seed=0).requests[0], warmup=10, step_size=0.25, tune=False)
    for engine in (engine_for("auto", executable), engine_for("embedded")):
        assert run_chain(model, engine, request).stats["step_size"].tolist() == [0.25] * 50


def test_a_seed_repeats_stans_own_warmup(executable, model):
    engine = engine_for("cmdstan", executable)
    first, again, other = (run_chain(model, engine, ChainRequest(seed, 200, 50)).values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_executable_of_another_program_is_refused(executable, model, shard_data):
    other = StanModel(Program("other.stan", model.program.source.replace("0.2", "0.1"), ()), shard_data)
    with pytest.raises(cb.InputError, match=r"does not compute the log density of other\.stan"):
        run_chain(other, engine_for("auto", executable), ChainRequest(1, 100, 20))


@pytest.mark.slow
def test_a_whole_run_on_a_precompiled_executable(executable, split):
    result = cb.run(DATA, model=split / "shard.stan", shards=2, draws=400, executable=executable, **QUICK)
    assert result.metrics["engine"].startswith("CmdStan (executable")
    assert is_exact(result)


@pytest.mark.slow
def test_an_own_program_is_compiled_once_and_writes_only_to_the_run_folder(executable):
    Path("profile.csv").write_text("mine")
    built = executable.stat().st_mtime_ns
    result = cb.run(DATA, model=PROGRAM, sampler="cmdstan", shards=2, draws=400, out="out", **QUICK)
    assert result.metrics["engine"] == f"CmdStan {installed_version()}"
    assert is_exact(result)
    assert sorted(path.name for path in Path().iterdir()) == ["out", "profile.csv"]
    assert Path("profile.csv").read_text() == "mine"
    assert executable.stat().st_mtime_ns == built
    assert compiled(Program("shard.stan", Path("out/shard.stan").read_text(), ())) == executable


@pytest.mark.slow
def test_the_manuals_job_array(executable, split):
    shutil.copytree(split, "line")
    shutil.copy(executable, "line/shard")
    job = re.search(r"(?s)```sh\n(#!/bin/sh\n#SBATCH.*?)```", (ROOT / "docs/own-shards.md").read_text())[1]
    for task in "1234":
        environment = os.environ | {"SLURM_ARRAY_TASK_ID": task}
        subprocess.run(["sh", "-ec", job], env=environment, check=True, capture_output=True)
    result = cb.combine("line", **QUICK)
    assert [shard.posterior.sizes["chain"] for shard in result.shards] == [4] * 4
    assert is_exact(result)


def test_cmdstans_own_message_reaches_the_user(executable, model, shard_data):
    broken = StanModel(model.program, shard_data | {"K": 0})
    with pytest.raises(cb.RunError, match="K is 0"):
        engine_for("auto", executable).sample(broken, [ChainRequest(1, 100, 20)])


def script(path, body):
    Path(path).write_text(f"#!/bin/sh\n{body}\n")
    Path(path).chmod(0o755)
    return Path(path).resolve()


def answering_info(minor):
    return f'[ "$1" = info ] && printf "stan_version_major = 2\\nstan_version_minor = {minor}\\n" && exit'


def test_a_message_of_any_wording_is_quoted(executable, model):
    request = ChainRequest(1, 10, 10, inverse_metric=np.ones((model.dim, model.dim)) - 2 * np.eye(model.dim))
    with pytest.raises(cb.RunError, match="not positive definite") as failure:
        engine_for("auto", executable).sample(model, [request])
    assert "stdout" not in str(failure.value)  # that file is gone


def test_a_crash_is_reported_with_the_end_of_the_log(model):
    crashing = script("crashing", f"{answering_info(37)}\nseq 1000\necho out of luck >&2\nkill -9 $$")
    with pytest.raises(cb.RunError, match=r"status -9\. Its output ends:\n987\n[\d\n]+out of luck$"):
        engine_for("auto", crashing).sample(model, [ChainRequest(1, 10, 10)])


@pytest.mark.parametrize("warmup", [25, 150], ids=["kept", "learnt"])
def test_a_metric_read_at_six_digits_stays_positive_definite(executable, model, monkeypatch, warmup):
    request = replace(plan_chains(model, 60, seed=0).requests[0], warmup=warmup, tune=True)
    # As for an intercept beside one-hot columns: one direction is far wider than the others.
    wide = np.random.default_rng(0).normal(size=model.dim)
    thin = 1e-4 * np.outer(wide, wide) + 1e-13 * np.eye(model.dim)
    rounded = np.vectorize(lambda value: float(f"{value:.6g}"))(thin)
    assert np.linalg.eigvalsh(rounded)[0] < 0 < np.linalg.eigvalsh(thin)[0]
    monkeypatch.setattr(cmdstanpy.CmdStanMCMC, "inv_metric", rounded[None])
    request = replace(request, inverse_metric=thin) if warmup == 25 else request

    chain = run_chain(model, engine_for("auto", executable), request)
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
def test_metrics_do_not_cross_between_transforms(
    executable, model, shard_data, monkeypatch, declaration, minor, gets_ours
):
    # An array of length zero leaves the executable's density as it is.
    source = model.program.source.replace("vector[K] b;", f"vector[K] b; array[0] {declaration} p;")
    model, engine = StanModel(Program("m.stan", source, ()), shard_data), engine_for("auto", executable)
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


@pytest.mark.slow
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


def failure_of(source):
    with pytest.raises(cb.RunError) as failure:
        compiled(Program("m.stan", source, ()))
    return str(failure.value), Path("calls").read_text().count("called")


def test_a_failed_compile_is_repeated_only_once_its_cause_may_have_changed(fake_cmdstan, monkeypatch):
    fake_cmdstan("2.37.0", "echo undefined reference; exit 2")
    assert failure_of("// a")[1] == 1
    message, calls = failure_of("// a")
    assert calls == 1 and "undefined reference" in message and "conda" not in message
    Path(re.search(r"delete (.*)\.$", message)[1]).unlink()
    assert failure_of("// a")[1] == 2
    monkeypatch.setenv("CXX", "another")
    assert failure_of("// a")[1] == 3
    Path("cmdstan/make").mkdir()
    Path("cmdstan/make/local").write_text("O=1")
    assert failure_of("// a")[1] == 4
    for record in Path("cache").rglob("failure-*"):
        os.utime(record, (0, 0))
    assert failure_of("// a")[1] == 5
    assert failure_of("// b")[1] == 6


def test_a_compiler_that_was_killed_is_tried_again(fake_cmdstan):
    fake_cmdstan("2.37.0", "echo g++: fatal error: Killed signal terminated program cc1plus; exit 2")
    assert [failure_of("// a")[1] for _ in range(2)] == [1, 2]


def test_a_conda_cmdstan_that_is_not_activated_fails_once_for_all_programs(
    fake_cmdstan, monkeypatch, tmp_path
):
    fake_cmdstan("2.37.0", "echo undefined reference; exit 2")
    Path("conda-meta").mkdir()
    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path / "another"))
    for source in ("// a", "// b"):
        message, calls = failure_of(source)
        assert calls == 1 and f"conda activate {tmp_path}`" in message
    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path))
    message, calls = failure_of("// a")
    assert calls == 2 and "conda activate" not in message


def test_a_build_that_does_not_start_is_no_engine(fake_cmdstan):
    broken = script("broken", "echo libtbb.so.2: cannot open >&2; exit 127")
    fake_cmdstan("2.37.0", f'cp {broken} "$target"')
    with pytest.raises(cb.InputError, match="libtbb"):
        cmdstan.build_engine(Program("unstartable", "", ()))


def test_the_engine_is_named_after_the_workers_cmdstan(fake_cmdstan, executable, model):
    real = installed_version()
    fake_cmdstan("2.99.0", f'ln -s {executable} "$target"')
    engine = cmdstan.build_engine(model.sampling_program)
    assert engine.name == f"CmdStan {real}"
    assert len(engine.sample(model, [ChainRequest(1, 10, 5)])[0].rows) == 5
    with pytest.raises(cb.RunError, match=rf"uses CmdStan 2\.99, but one of its workers has CmdStan {real}"):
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


def test_bike_runs_on_cmdstan(real_cmdstan, bike):
    done = cli("run", "bike", "--sampler", "cmdstan", "--no-reference", "--out", "out")
    assert done.returncode == 0, done.stderr
    result = cb.load("out")
    assert result.metrics["engine"] == f"CmdStan {installed_version()}"
    assert result.verdict == "ok"
    assert cb.compare(result, bike)["whitened"] < 0.01
