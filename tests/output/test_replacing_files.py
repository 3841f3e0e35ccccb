"""No command replaces an input, or without --force a file that it did not write. Every write is atomic."""

import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import consensus_bary as cb
from consensus_bary.cli import app
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.settings import CombineSettings, RunSettings
from consensus_bary.output.folder.claim import claim_folder
from consensus_bary.output.folder.fit_file import Fit
from consensus_bary.output.folder.record import new_record
from tests.support import MODELS, conjugate_data, count_table

KEPT = Path(__file__).parent / "formats" / "v4"
ANY_FORCE = pytest.mark.parametrize("force", [False, True])


def invoke(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def every_file():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.name != ".lock"}


@contextmanager
def refused(message, error=cb.InputError):
    before = every_file()
    with pytest.raises(error, match=message):
        yield
    assert every_file() == before


@contextmanager
def full_disk(room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def fitted():
    """A run in `table`, its training table, and new rows as a file and as a folder."""
    shutil.copytree(KEPT, ".", dirs_exist_ok=True)
    count_table(60).to_csv("new.csv", index=False)
    Path("parts").mkdir()
    count_table(60).to_parquet("parts/0.parquet")


@pytest.mark.usefixtures("fitted")
@pytest.mark.parametrize("command", ["predict", "average"])
class TestTables:
    def test_the_training_table_is_replaced_only_by_force(self, command):
        with refused("--force"):
            invoke(command, "table", "new.csv", "--out", "table.csv")
        invoke(command, "table", "new.csv", "--out", "table.csv", "--force")
        assert "mean" in pd.read_csv("table.csv")

    @pytest.mark.parametrize(
        ("table", "out"),
        [
            *(("new.csv", name) for name in ("new.csv", "soft.csv", "hard.csv", "draws.csv")),
            *(("parts", name) for name in ("parts/0.parquet", "parts/more.parquet", "linked.parquet")),
        ],
    )
    def test_no_input_is_replaced(self, command, table, out):
        Path("soft.csv").symlink_to("new.csv")
        Path("hard.csv").hardlink_to("new.csv")
        Path("draws.csv").symlink_to("table/posterior.nc")
        shutil.copy("parts/0.parquet", "linked.parquet")
        Path("parts/1.parquet").symlink_to("../linked.parquet")
        with refused("this command's input"):
            invoke(command, "table", table, "--out", out, "--force")

    @pytest.mark.parametrize("out", ["out.csv", "table/out.parquet"])
    def test_its_own_output_is_replaced_until_it_is_edited(self, command, out):
        words = command, "table", "new.csv", "--out", out
        Path(f"{out}.partial").write_text("mine")
        invoke(*words)
        first = Path(out).read_bytes()
        Path(out).chmod(0o600)
        invoke(*words, "--prob", "0.5")
        assert Path(out).read_bytes() != first
        assert Path(out).stat().st_mode & 0o777 == 0o600
        assert Path(f"{out}.partial").read_text() == "mine"
        with refused("--force"):
            invoke("average" if command == "predict" else "predict", *words[1:])
        Path(out).write_bytes(first + b"1,2,3,4,5\n")
        with refused("--force"):
            invoke(*words)

    @pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
    def test_a_full_disk_leaves_the_good_file(self, command, out):
        invoke(command, "table", "new.csv", "--out", out)
        with refused("could not be written", cb.RunError), full_disk(40):
            invoke(command, "table", "new.csv", "--out", out, "--prob", "0.5")


@pytest.mark.usefixtures("fitted")
def test_a_link_to_the_output_stays_a_link():
    Path("latest.csv").symlink_to("today.csv")
    for _ in range(2):
        invoke("predict", "table", "new.csv", "--out", "latest.csv")
    assert Path("latest.csv").is_symlink() and len(pd.read_csv("today.csv")) == 60


@pytest.mark.usefixtures("fitted")
def test_report_replaces_only_a_report():
    invoke("report", "table")
    Path("table/report.html").write_text("<p>My own write-up</p>")
    with refused("--force"):
        invoke("report", "table")
    invoke("report", "table", "--force")
    assert "Repeat this run" in Path("table/report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("fitted")
def test_a_waiting_study_and_a_sites_files(monkeypatch):
    model = {"formula": "y ~ x", "family": "poisson", "method": "gaussian"}
    cb.study("trial", **model, sites="a,b")
    with refused("holds a study"):
        cb.run("new.csv", **model, out="trial", workers=1)
    with refused("force"):
        cb.answer("trial", "new.csv", site="a", out="table.csv")
    for table, out in (("new.csv", "new.csv"), ("parts", "parts/0.parquet"), ("parts", "trial/request.json")):
        with refused("this command's input"):
            cb.answer("trial", table, site="a", out=out, force=True)
    cb.answer("trial", "new.csv", site="a", out="table.csv", force=True)
    monkeypatch.setenv("CONSENSUS_BARY_CACHE", "elsewhere")  # an answer is known without a receipt
    cb.answer("trial", "new.csv", site="a", out="table.csv")


@pytest.mark.slow
@pytest.mark.usefixtures("fitted")
def test_combine_and_update_never_erase_an_input_run():
    options = {"method": "gaussian", "workers": 1, "out_draws": 400}
    cb.run("new.csv", formula="y ~ scale(x) + g", family="poisson", out="feb", **options)
    with refused("this command's input"):
        cb.combine(["table", "feb"], out="table", force=True, **options)
    with refused("this command's input"):
        cb.update("table", "new.csv", out="table", force=True, **options)


def take(table, rows="rows", out=None, force=False, command="run", is_finished=True, **settings):
    """Claim a folder as a run of this table would, and return its name."""
    sources = {"sites": ["a", "b"]} if command == "study" else {"data": table}
    record = new_record(command, sources, RunSettings(**settings), {"data": rows, "model": "m"}, None)
    with claim_folder(out and Path(out), "data", record, force) as folder:
        if is_finished:
            folder.mark_finished({}, Fit(Mixture.empty(1), None))
    return folder.path.name


def test_force_takes_the_default_folder_of_its_own_table():
    assert [take("a/data.csv", "a"), take("b/data.csv", "b")] == ["data", "data-2"]
    first = Path("runs/data/run.json").read_bytes()
    assert take("b/data.csv", "b", force=True) == "data-2"
    assert take("b/data.csv", "b, corrected", force=True) == "data-2"
    assert take("c/data.csv", "c", force=True) == "data-3"
    assert take("a/data.csv", "a's other sheet", force=True, sheet="2") == "data-4"
    assert [take(None, "in Python"), take(None, "others in Python", force=True)] == ["data-5", "data-6"]
    assert take(None, "in Python", force=True, seed=1) == "data-5"
    assert take("a/data.csv", "a", seed=1) == take("a/data.csv", "a", seed=1, force=True) == "data-7"
    assert Path("runs/data/run.json").read_bytes() == first


@ANY_FORCE
@pytest.mark.parametrize("command", ["study", "run"])
def test_a_default_folder_is_never_a_waiting_study_or_another_tables_unfinished_run(command, force):
    take("other.csv", "other", out="runs/data", command=command, is_finished=False)
    assert take("data.csv", force=force) == "data-2"


@pytest.mark.parametrize("name", ["report.html", "shard.stan", "shards/shard-0001.nc", ".lock"])
def test_a_strangers_file_is_not_in_the_way_of_a_default_folder(name):
    (file := Path("runs/data", name)).parent.mkdir(parents=True)
    file.write_text("mine")
    with refused("--force"):
        take("data.csv", out="runs/data")
    assert take("data.csv", force=True) == "data-2"
    assert file.read_text() == "mine"


@pytest.mark.parametrize("name", ["report.html", "reference.nc"])
def test_a_file_that_was_put_beside_a_run_stops_its_repeat(name):
    take("data.csv", out="run")
    Path("run", name).write_text("mine")
    with refused(name):
        take("data.csv", out="run")


@ANY_FORCE
@pytest.mark.parametrize("source", ["", "/posterior.nc", "/shards", "/shards/*.nc"])
def test_no_spelling_of_an_input_run_is_erased(source, force):
    shutil.copytree(KEPT / "table", "runs/combined")
    Path("link").symlink_to("runs/combined")
    record = new_record("combine", {"shards": [f"link{source}", "b"]}, CombineSettings(), {"draws": ""}, None)
    with refused("this command's input"), claim_folder(Path("runs/combined"), "combined", record, force):
        pass
    with claim_folder(None, "combined", record, force) as folder:
        assert folder.path.name == "combined-2"


def test_a_run_does_not_replace_its_program_and_a_preset_is_no_folder():
    Path("program.stan").write_text("// mine")
    with refused("this command's input"):
        take("data.json", out=".", force=True, model="program.stan")
    assert take("bike", out="bike") == take("bike", out="bike") == "bike"


@pytest.mark.slow
def test_split_may_be_repeated_but_replaces_no_edited_file():
    options = {"model": MODELS / "conjugate.stan", "shards": 2, "out": "parts"}
    cb.split(conjugate_data(), **options)
    Path("parts/shard-2/data.json").unlink()
    cb.split(conjugate_data(), **options)
    assert Path("parts/shard-2/data.json").exists()
    Path("parts/shard.stan").write_text("// tuned by hand")
    with refused("has changed"):
        cb.split(conjugate_data(), **options)


def test_a_barycenter_replaces_only_a_barycenter_and_only_whole():
    fit = cb.barycenter(list(np.random.default_rng(0).normal(size=(2, 50, 2))), method="gaussian")
    np.savez("mine.npz", x=np.ones(3))
    with refused("force"):
        fit.save("mine.npz")
    fit.save("mine.npz", force=True)
    fit.save(shutil.copy("mine.npz", "copy.npz"))
    with refused("could not be written"), full_disk(200):
        fit.save("mine.npz")
