"""Run folders as earlier releases wrote them. They must open, whole, in every later one."""

import json
import shutil
import warnings
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import consensus_bary as cb
from consensus_bary.cli import app
from consensus_bary.output.folder.run_folder import FORMAT_VERSION
from tests.any_arviz import groups_of
from tests.support import count_table, matrix

FORMATS = Path(__file__).parent / "formats"
FOLDERS = sorted(path.parent for path in FORMATS.glob("v*/*/metrics.json"))
REGRESSIONS = [folder for folder in FOLDERS if (folder / "encoding.json").exists()]


def test_every_format_version_has_folders():
    assert {folder.parent.name for folder in FOLDERS} == {f"v{n}" for n in range(1, FORMAT_VERSION + 1)}


@pytest.mark.slow
@pytest.mark.parametrize("kept", FOLDERS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_an_old_folder_opens_whole(kept):
    shutil.copytree(kept.parent, ".", dirs_exist_ok=True)
    folder = Path(kept.name)
    result, metrics = cb.load(folder), json.loads((folder / "metrics.json").read_text())
    assert (result.verdict, result.reasons) == (metrics["verdict"], metrics["reasons"])

    opened = [result.posterior, result.barycenter, result.reference, *result.shards]
    files = [folder / f"{name}.nc" for name in ("posterior", "barycenter", "reference")]
    for draws, file in zip(opened, [*files, *sorted(folder.glob("shards/*.nc"))], strict=True):
        assert (draws is not None) == file.exists()
        if draws is not None:
            saved = az.from_netcdf(file)
            for group in {"posterior", "sample_stats", "effects", "effects_summary"} & groups_of(saved):
                assert all(draws[group][name].equals(values) for name, values in saved[group].items())

    names = list(result.barycenter.posterior.data_vars)
    old, new = matrix(result.posterior, *names), matrix(cb.redraw(folder, 2_000), *names)
    # A fit's draws have its own moments, and an exact run's have Monte Carlo error.
    is_fit = metrics.get("finish", "fit") == "fit" and "NumPyro" not in str(metrics["engine"])
    error = 0.05 if is_fit else 4 / np.sqrt(len(old))
    assert np.abs((new.mean(0) - old.mean(0)) / old.std(0)).max() < error
    np.testing.assert_allclose(new.std(0), old.std(0), rtol=error)
    if (folder / "encoding.json").exists():
        table = pd.read_csv("table.csv")
        assert cb.loo(folder, table).n_data_points == len(table)

    (folder / "report.html").unlink()
    with warnings.catch_warnings(action="error", category=cb.ConsensusBaryWarning):
        rebuilt = CliRunner().invoke(app, ["report", str(folder)])
    assert (rebuilt.exit_code, rebuilt.stderr) == (0, "")
    assert (folder / "report.html").exists()
    assert f"Verdict: {result.verdict}" in repr(result)


@pytest.mark.parametrize("kept", REGRESSIONS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_an_old_folder_gives_the_predictions_that_it_gave(kept):
    """The expected values are those of the release that wrote the folder, for its table's first rows."""
    expected = pd.read_csv(kept.with_name(f"{kept.name}-predictions.csv"))
    table = pd.read_csv(kept.parent / "table.csv", nrows=len(expected))
    predicted = cb.predict(kept, table, progress=False)
    pd.testing.assert_frame_equal(predicted[expected.columns], expected, rtol=1e-6, atol=0)


def test_effects_that_were_packed_into_16_bits_are_read_as_numbers():
    shutil.copytree(FORMATS / "v3/integrated", "run")
    with h5netcdf.File("run/posterior.nc", "a") as file:
        file["posterior/r_g"][...] = 300
        file["posterior/r_g"].attrs["scale_factor"] = 2.0**-10
    assert (matrix(cb.load("run").posterior, "r_g") == 300 / 1024).all()


@pytest.mark.slow
def test_the_command_of_an_old_multilevel_run_may_be_repeated_in_its_folder():
    shutil.copytree(FORMATS / "v2", ".", dirs_exist_ok=True)
    options = {"formula": "y ~ x + (1 | g)", "family": "poisson", "method": "gaussian", "out": "multilevel"}
    old = matrix(cb.load("multilevel").posterior, "beta", "sd_g")
    with pytest.raises(cb.InputError, match="holds a finished run"):
        cb.run("table.csv", **options, seed=2)
    for new in (
        cb.redraw("multilevel", 400, data="table.csv"),
        cb.run("table.csv", **options, seed=1).posterior,
    ):
        assert np.abs((matrix(new, "beta", "sd_g").mean(0) - old.mean(0)) / old.std(0)).max() < 4 * np.sqrt(
            2 / 400
        )


@pytest.mark.slow
def test_a_folder_of_format_4_can_be_built_on():
    shutil.copytree(FORMATS / "v4", ".", dirs_exist_ok=True)
    options, new = {"method": "gaussian", "progress": False}, count_table(400, seed=1)
    model = {"formula": "y ~ scale(x) + g", "family": "poisson"} | options
    whole = cb.run(pd.concat([pd.read_csv("table.csv"), new]), **model)
    for result in (
        cb.update("table", new, **options),
        cb.combine(["table", cb.run(new, **model)], **options),
    ):
        np.testing.assert_allclose(
            cb.predict(result, new)["mean"], cb.predict(whole, new)["mean"], rtol=0.005
        )
