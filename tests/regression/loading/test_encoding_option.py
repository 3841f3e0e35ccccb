"""--encoding reaches every command that reads a table."""

import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import consensus_bary as cb
from consensus_bary.cli import app
from tests.support import count_table

CITIES = ["Gdańsk", "Wrocław", "Łódź"]
QUICK = {"method": "gaussian", "workers": 1, "progress": False, "out_draws": 1_000}


def save_polish_table(name, seed):
    table = count_table(300, seed)
    table["g"] = table.g.map(dict(zip("abc", CITIES, strict=True)))
    table.to_csv(name, index=False, encoding="cp1250")
    return table


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*is not Unicode")
def test_polish_labels_come_through_every_command():
    table = save_polish_table("first.csv", 0)
    save_polish_table("second.csv", 1)
    result = cb.run("first.csv", formula="y ~ x + g", family="poisson", encoding="cp1250", out="run", **QUICK)
    names = ["x", "g[T.Wrocław]", "g[T.Łódź]"]
    assert list(result.posterior.posterior.coef) == names
    assert list(cb.update(result, "second.csv", encoding="cp1250", **QUICK).posterior.posterior.coef) == names
    pd.testing.assert_frame_equal(
        cb.predict(result, "first.csv", encoding="cp1250").reset_index(drop=True), cb.predict(result, table)
    )
    assert cb.loo(result).n_data_points == 300  # The run's own table is read as the run read it.
    for words in (["predict", "run"], ["average", "--by", "g", "run"], ["loo", "run", "--data"]):
        done = CliRunner().invoke(app, [*words, "first.csv", "--encoding", "cp1250"])
        assert done.exit_code == 0, done.exception
        assert "Łódź" in done.stdout or words[0] != "average"


def test_a_site_names_its_own_encoding():
    save_polish_table("site.csv", 0)
    cb.study("study", formula="y ~ g", family="poisson", sites="a,b", progress=False)
    cb.answer("study", "site.csv", site="a", out="a.json", encoding="cp1250")
    assert json.loads(Path("a.json").read_bytes())["levels"]["g"]["present"] == CITIES


def test_it_is_refused_where_there_is_no_text_to_decode():
    with pytest.raises(cb.InputError, match="--encoding goes with the path of a text file"):
        cb.run(count_table(), formula="y ~ x", family="poisson", encoding="cp1250")
