import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.sampling.engines.compilation import installed_version
from tests.oracles import mixed
from tests.support import (
    CONJUGATE_OPTIONS,
    EXACT_OPTIONS,
    MULTILEVEL_OPTIONS,
    conjugate_data,
    grouped_table,
    write_json,
)

# Skips that even a complete CI machine may need.
_EXCUSED = ("CUDA", "CONSENSUS_BARY_CORPUS", "only ArviZ 0.23")
_SLOW_FIXTURES = {"bike", "exact_run", "multilevel_run", "real_cmdstan"}

gc.set_threshold(100_000)  # as the command does: imports leave many objects to search for garbage


def pytest_configure(config):
    # xdist fills the cores. Threads that then spin, waiting for each other, make torch 30 times slower.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _SLOW_FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("release"):
            item.add_marker(pytest.mark.slow)
        if "executable" in item.fixturenames:  # or a second process would wait for the first to compile it
            item.add_marker(pytest.mark.xdist_group("executable"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    unexcused = report.skipped and not any(word in str(report.longrepr) for word in _EXCUSED)
    if unexcused and os.environ.get("CONSENSUS_BARY_NO_SKIPS"):
        report.outcome = "failed"
    return report


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _with_an_empty_record(tmp_path_factory, monkeypatch):
    """A site refuses what would reveal a row beside an earlier answer, even one of another test."""
    monkeypatch.setenv("CONSENSUS_BARY_RECORD", str(tmp_path_factory.mktemp("record")))


@pytest.fixture(scope="session", autouse=True)
def _messages_with_flags():
    """Tests quote a message as it is written. test_python_words.py has what a caller in Python reads."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("consensus_bary.core.python_words.keeps_flags", True)
        yield


@pytest.fixture(scope="session", autouse=True)
def _hidden_cmdstan(tmp_path_factory):
    """`--sampler auto` would compile every test's program. Yields the CMDSTAN variable as it was."""
    with pytest.MonkeyPatch.context() as patch:
        installed, shared = os.environ.get("CMDSTAN", ""), tmp_path_factory.getbasetemp()
        patch.setenv("CMDSTAN", str(shared / "no-cmdstan"))
        if not os.environ.get("CONSENSUS_BARY_CACHE"):
            shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
            patch.setenv("CONSENSUS_BARY_CACHE", str(shared / "compiled"))
        yield installed


@pytest.fixture
def real_cmdstan(_hidden_cmdstan, monkeypatch):
    monkeypatch.setenv("CMDSTAN", _hidden_cmdstan)
    if not _hidden_cmdstan:
        monkeypatch.delenv("CMDSTAN")
    if not installed_version():
        pytest.skip("install CmdStan, and activate its environment if it is conda's")


@pytest.fixture(scope="session")
def corpus():
    folder = os.environ.get("CONSENSUS_BARY_CORPUS")
    if not folder:
        pytest.skip("set CONSENSUS_BARY_CORPUS to the folder of public test files")
    return Path(folder)


@pytest.fixture(scope="session")
def bike(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "bike"
    result = cb.run("bike", seed=1, draws=1_000, reference_draws=4_000, out=out, sampler="embedded")
    mixed(result.reference.posterior)
    return result


@pytest.fixture(scope="session")
def conjugate_json(tmp_path_factory):
    return write_json(tmp_path_factory.mktemp("data") / "data.json", conjugate_data())


@pytest.fixture(scope="session")
def conjugate_run(tmp_path_factory, conjugate_json):
    """An undisturbed local run, which interrupted and distributed ones must equal."""
    return cb.run(
        conjugate_json, **CONJUGATE_OPTIONS, out=tmp_path_factory.mktemp("runs") / "whole", workers=1
    )


@pytest.fixture(scope="session")
def exact_run(tmp_path_factory, conjugate_json):
    return cb.run(conjugate_json, **EXACT_OPTIONS, out=tmp_path_factory.mktemp("runs") / "exact", workers=1)


@pytest.fixture(scope="session")
def multilevel_run(tmp_path_factory):
    return cb.run(
        grouped_table()[0], **MULTILEVEL_OPTIONS, out=tmp_path_factory.mktemp("runs") / "groups", workers=1
    )


@pytest.fixture
def table():
    """Indexed as a text file is, by lines."""
    rng, count = np.random.default_rng(0), 200
    columns = {
        "y": rng.normal(size=count),
        "x": rng.normal(size=count),
        "z": rng.uniform(1, 2, count),
        "k": rng.integers(1, 6, count),
        "people": rng.integers(3_000_000, 9_000_000, count),
        "p": rng.random(count) < 0.5,
        "q": rng.random(count) < 0.5,
        "dose": np.resize(["low", "mid", "High"], count),
        "when": pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(count) * 2, "D"),
    }
    table = pd.DataFrame(columns).set_axis(pd.RangeIndex(2, count + 2, name="line"))
    return table.assign(iso=table.when.dt.strftime("%Y-%m-%d"), day=table.when.dt.strftime("%d/%m/%Y"))
