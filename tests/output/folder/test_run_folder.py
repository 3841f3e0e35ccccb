"""Nothing is lost or mixed up, however a run ends."""

import json
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from filelock import FileLock

import consensus_bary as cb
from tests.support import (
    CONJUGATE_OPTIONS,
    cli,
    command,
    conjugate_data,
    flags,
    has_ended,
    long_matrix,
    matrix,
    wait_until,
)

OPTIONS = CONJUGATE_OPTIONS | {"out": "run"}
# The command line, which kills itself on entering a stage or on being about to put a file in place.
DOOMED = """
import os, pathlib, signal, sys, psutil
from consensus_bary import cli
from consensus_bary.output.progress import ProgressDisplay

moment = sys.argv.pop(1)

def dying(function, name_of):
    def guarded(self, *arguments):
        if name_of(*arguments) == moment:
            print(*(child.pid for child in psutil.Process().children(recursive=True)), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        return function(self, *arguments)
    return guarded

ProgressDisplay.stage = dying(ProgressDisplay.stage, lambda name, _: name)
pathlib.Path.replace = dying(pathlib.Path.replace, lambda target: pathlib.Path(target).name)
cli.main()
"""


def assert_resumes(data, whole, **options):
    kept = {path: path.stat().st_mtime_ns for path in Path("run").glob("shards/*.nc")}
    result = cb.run(data, **OPTIONS, **options)
    np.testing.assert_array_equal(matrix(result.posterior), matrix(whole.posterior))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not list(Path("run").rglob("*.partial"))
    return len(kept)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "fewest_kept"),
    long_matrix(
        [
            *(("sample", 0), ("shard-0003.nc", 2), ("merge", 4), ("refine", 4), ("check", 4), ("draw", 4)),
            *(("reference.nc", 4), ("posterior.nc", 4), ("metrics.json", 4), ("report", 4)),
        ],
        always=["shard-0003.nc", "refine", "metrics.json"],
    ),
)
def test_a_run_killed_at_any_stage_resumes(conjugate_json, conjugate_run, moment, fewest_kept):
    arguments = ["run", conjugate_json, *flags(OPTIONS), "--reference-draws", "400", "--workers", "1"]
    killed = subprocess.run(
        [sys.executable, "-c", DOOMED, moment, *arguments], capture_output=True, check=False
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    children = list(map(int, killed.stdout.split()))
    assert children
    wait_until(lambda: all(map(has_ended, children)), "the workers to follow their parent")
    assert assert_resumes(conjugate_json, conjugate_run, reference_draws=400) >= fewest_kept


@pytest.mark.slow
def test_ctrl_c_stops_a_run_and_its_workers_and_a_second_run_is_refused_meanwhile(
    conjugate_json, conjugate_run
):
    endless = command("run", conjugate_json, *flags(OPTIONS), "--reference-draws", 10**7)
    # As in a terminal: a shell's background job, such as a CI run, passes on a SIGINT that is ignored.
    as_in_a_terminal = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    process = subprocess.Popen(endless, stderr=subprocess.PIPE, text=True, **as_in_a_terminal)
    try:
        wait_until(lambda: len(list(Path("run").glob("shards/*.nc"))) == 4, "the shards")
        with pytest.raises(cb.InputError, match="in use by another run"):
            cb.run(conjugate_json, **OPTIONS, force=True)
        children = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert "resume" in errors
    assert children
    assert all(map(has_ended, children))
    assert assert_resumes(conjugate_json, conjugate_run) == 4


@pytest.mark.slow
def test_a_full_disk_is_explained_and_the_run_resumes(conjugate_json, conjugate_run):
    room = (conjugate_run.path / "posterior.nc").stat().st_size - 20_000
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))}
    stopped = cli("run", conjugate_json, *flags(OPTIONS), **limit)
    assert stopped.returncode == 1
    assert "could not be written" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    with pytest.raises(cb.InputError, match="has not finished"):
        cb.load("run")
    assert assert_resumes(conjugate_json, conjugate_run) == 4


@pytest.fixture
def finished(conjugate_run):
    return Path(shutil.copytree(conjugate_run.path, "run"))


@pytest.mark.slow
def test_another_method_reuses_the_shards(finished, conjugate_json):
    result = cb.run(conjugate_json, **OPTIONS | {"method": "swiss"})
    assert (result.metrics["reused_shards"], cb.load(finished).metrics["method"]) == (4, "swiss")


@pytest.mark.slow
def test_a_damaged_shard_is_sampled_again(finished, conjugate_json, conjugate_run):
    (finished / "metrics.json").unlink()
    shard = finished / "shards" / "shard-0002.nc"
    shard.write_bytes(shard.read_bytes()[:5_000])
    result = cb.run(conjugate_json, **OPTIONS)
    assert result.metrics["reused_shards"] == 3
    np.testing.assert_array_equal(matrix(result.posterior), matrix(conjugate_run.posterior))


@pytest.mark.slow
@pytest.mark.parametrize("other", ["data", "model", "seed"])
def test_other_inputs_neither_reuse_nor_overwrite(finished, other):
    Path("m.stan").write_text(OPTIONS["model"].read_text().replace("0.2", "0.3"))
    change = {"data": conjugate_data(seed=1), "model": "m.stan", "seed": 4}
    options = OPTIONS | {"data": conjugate_data(), other: change[other]}
    before = (finished / "posterior.nc").read_bytes()
    with pytest.raises(cb.InputError, match="--force"):
        cb.run(**options)
    assert (finished / "posterior.nc").read_bytes() == before
    (finished / "metrics.json").unlink()
    assert cb.run(**options).metrics["reused_shards"] == 0


@pytest.mark.slow
def test_force_starts_afresh_and_spares_other_files(finished, conjugate_json):
    (finished / "notes.txt").write_text("mine")
    result = cb.run(conjugate_json, **OPTIONS | {"shards": 2}, force=True)
    assert (result.metrics["reused_shards"], len(list(finished.glob("shards/*")))) == (0, 2)
    assert (finished / "notes.txt").read_text() == "mine"


def test_a_strangers_files_are_not_overwritten(conjugate_json):
    Path("run").mkdir()
    Path("run/posterior.nc").write_text("mine")
    with pytest.raises(cb.InputError, match=r"holds posterior\.nc"):
        cb.run(conjugate_json, **OPTIONS)
    assert FileLock("run/.lock", timeout=0).acquire()


def test_a_later_format_asks_for_an_upgrade(finished):
    (finished / "metrics.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(cb.InputError, match="Upgrade"):
        cb.load(finished)
