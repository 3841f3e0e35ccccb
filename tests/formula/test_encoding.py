"""New rows are encoded as the training rows were, from what JSON keeps."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.formula.design.matching import fingerprint
from consensus_bary.output.folder.files import as_saved
from consensus_bary.readers.tables.labels import level_places
from consensus_bary.readers.tables.read import read_table
from consensus_bary.regression.design.encoding import Encoding
from tests.regressions import load

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")


def trained(table, formula):
    training = load(table, formula).split(2).training
    return Encoding(**as_saved(training.saved)["encoding"]), next(iter(training.parts()))[1]


def encoded(encoding, table):
    return encoding.rows(encoding.conformed(table[encoding.predictor_columns], "new"), "new", False)[0]


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5) + cr(z, df=4, constraints='center') + cc(people, df=3)",
        "poly(k, 3) + scale(x):dose + center(log(z)) + standardize(people) + poly(scale(z), 2)",
        "I(x - x.mean()) + I(z / np.max(z)) + I(k > np.median(k)) + offset(log(z / z[x > 0].sum()))",
        "bs(x - min(x), knots=np.quantile(x - min(x), [0.3, 0.6])) + np.clip(z, z.quantile(0.1), None)",
        "C(k, Treatment(3)) * p + C(dose, contr.sum) + C(x > x.mean()) + hashed(iso, levels=3)",
        "0 + C(dose, levels=['mid', 'low', 'High']) + C(k, contr.poly) + rank + I(rank > 'low') + code",
        "I((when - when.min()).dt.days) + I(iso >= '2021-03-01') + C(when.dt.month) + C(month)",
        ". - when - iso - day - month",
        "x + (scale(x) + dose || k) + (0 + z | month) + (1 | dose/p) + (1 | I(x > x.mean()))",
    ],
)
def test_a_few_rows_from_a_text_file_get_their_training_values(table, terms):
    rank = pd.Categorical(table.dose.sample(frac=1, random_state=0), ["low", "mid", "High"], ordered=True)
    month = table.when.dt.to_period("M").dt.to_timestamp()
    table = table.assign(rank=rank, month=month, code=np.resize(["01", "02", "02", "01", "A"], len(table)))
    encoding, rows = trained(table, f"y ~ {terms}")
    for picked in ([7], [151, 3, 3, 60]):
        table.iloc[picked].drop(columns="y").to_csv("new.csv", index=False)
        ours, theirs = encoded(encoding, read_table(Path("new.csv"))), rows.take(picked)
        for part in ("x", "terms", "codes", *["offset"] * (rows.offset is not None)):
            np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "np.cumsum(x)",
        "np.arange(len(x))",
        "I(x - x.groupby(k).transform('mean'))",
        "scale(lag(x).fillna(0))",
        "I(x * np.linspace(0, 1, x.size))",
        "x.where(x > 0, 2 * x[x <= 0])",
    ],
)
def test_a_term_that_cannot_be_frozen_is_refused_by_name(table, term):
    encoding, _ = trained(table, f"y ~ {term}")
    assert not encoding.is_row_wise and len(str(encoding.learnt)) < 300
    with pytest.raises(cb.InputError, match=f"{re.escape(term)} looks across rows"):
        encoded(encoding, table)


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        (
            "dose",
            {"dose": "huge"},
            "line 2: dose is 'huge', which the model was not fitted to. It knows 'High'",
        ),
        ("C(k)", {"k": 9}, r"line 2: C\(k\) is 9, which"),
        ("x + (dose | k)", {"dose": "huge"}, "dose is 'huge'"),
        (
            "bs(z, df=4)",
            {"z": 2.5},
            r"line 2: bs\(z, df=4\) was fitted from 1.0\d+ to 1.9\d+, and is given 2.5",
        ),
        ("I(k == 3)", {"k": "three"}, "`k` held numbers"),
    ],
)
def test_a_value_that_the_model_cannot_take_is_named(table, terms, change, message):
    with pytest.raises(cb.InputError, match=message):
        encoded(trained(table, f"y ~ {terms}")[0], table.assign(**change))


def test_labels_match_across_types_only_where_that_is_unambiguous():
    values = pd.Series([7.0, 2**53 + 1, "1.0", "b"], dtype=object)
    assert level_places(values, ["007", 2**53, "1", "01", "B"]).tolist() == [0, -1, 2, -1]


def test_a_fingerprint_ignores_order_and_sees_a_swap(table):
    assert fingerprint(table) == fingerprint(table.iloc[::-1, ::-1].astype({"dose": "category", "k": float}))
    assert fingerprint(table) != fingerprint(table.assign(y=np.roll(table.y, 1)))
