import numpy as np
import pandas as pd
import polars as pl
import pytest

import consensus_bary as cb
from consensus_bary.programs.libraries.rows import FunctionData
from workflows.library_models import numpyro_logistic

TABLE = {"x": np.float32([0.5, 1.5, 2.5]), "k": [1, 2, 3], "s": ["a", "b", "a"]}


@pytest.mark.parametrize(
    "make", [dict, pd.DataFrame, pl.DataFrame, lambda t: pd.DataFrame(t).convert_dtypes()]
)
def test_any_table_becomes_arrays_in_double_precision(make):
    rows = FunctionData.read(make(TABLE), None).take(np.array([2, 0]))
    assert {name: own.tolist() for name, own in rows.items()} == {
        "x": [2.5, 0.5],
        "k": [3, 1],
        "s": ["a", "a"],
    }
    assert (rows["x"].dtype, rows["k"].dtype.kind) == (np.float64, "i")


def test_only_the_rows_are_cut_and_their_number_follows_them():
    data = {"x": np.ones((5, 2)), "y": np.arange(5), "N": 5, "J": 2, "u": np.ones(2), "name": "trial"}
    rows = FunctionData.read(data, None).take(np.array([1, 3, 4]))
    assert (rows["x"].shape, rows["N"], rows["J"], rows["u"].shape, rows["name"]) == (
        (3, 2),
        3,
        2,
        (2,),
        "trial",
    )
    assert FunctionData.read(data | {"grid": np.ones(9)}, ["x", "y"]).count == 5


def test_shards_data_are_joined_and_may_differ_only_in_their_rows():
    parts = [FunctionData.read({"y": np.arange(n), "N": n, "J": 2}, None, f"data {n}") for n in (3, 4)]
    joined = FunctionData.joined(parts).entries
    assert (joined["y"].tolist(), joined["N"], joined["J"]) == ([0, 1, 2, 0, 1, 2, 3], 7, 2)
    with pytest.raises(cb.InputError, match="data 3 and the data differ in `J`"):
        FunctionData.joined([parts[0], FunctionData.read({"y": np.arange(4), "N": 4, "J": 3}, None)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.from_pymc("model"), "takes a function of the rows, not a str"),
        (lambda: cb.run(TABLE, model=numpyro_logistic), r"give model=cb.from_numpyro\(function\)"),
        (
            lambda: cb.run(TABLE, model=cb.from_numpyro(numpyro_logistic), family="poisson"),
            "goes with a table",
        ),
        (lambda: cb.run(TABLE, model=cb.from_numpyro(numpyro_logistic), sampler="cmdstan"), "a Stan program"),
        (lambda: FunctionData.read({"N": 3}, None), "has no rows"),
        (lambda: FunctionData.read(TABLE, ["z"]), "has no array `z`"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()
