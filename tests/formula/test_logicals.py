"""A logical term is a factor, and text equals a number by its spelling. R's designs are in test_r_habits."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.formula.saved import R_NESTING, SavedFormula
from consensus_bary.output.folder.files import as_saved
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.common_coding import common_coding
from tests.formula.test_r_habits import from_folder
from tests.regressions import encode_again, load, training_of

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ p", ["Intercept", "p"]),
        ("y ~ x * I(z > 1.5)", ["Intercept", "x", "I(z > 1.5)", "x:I(z > 1.5)"]),
        ("y ~ p/x", ["Intercept", "p", "p[False]:x", "p[True]:x"]),
        ("y ~ C(p)", ["Intercept", "C(p)[T.True]"]),
        ("y ~ (p | k)", ["Intercept", "Intercept", "p"]),
        ("y ~ (0 + p | k)", ["Intercept", "p[False]", "p[True]"]),
        ("y ~ 1; sigma ~ 0 + p", ["Intercept", "sigma ~ p[False]", "sigma ~ p[True]"]),
    ],
)
def test_a_contrast_keeps_the_terms_name_and_a_level_adds_its_own(table, formula, columns):
    assert training_of(table, formula)[0].columns == columns


@pytest.mark.parametrize("given", [[False, True], [0, 1], ["FALSE", "true"]])
def test_new_rows_may_spell_a_logical_in_any_way(table, given):
    encoding = training_of(table, "y ~ p/x")[0]
    rows = encode_again(encoding, {"p": given, "x": [2, 3]})[0]
    assert rows.x.tolist() == [[1, 0, 2, 0], [1, 1, 0, 3]]


def test_new_rows_keep_the_type_that_was_fitted(table):
    encoding = training_of(table.astype({"p": int}), "y ~ p:x")[0]
    assert encode_again(encoding, {"p": [False, True], "x": [2, 3]})[0].x.tolist() == [[1, 0], [1, 3]]
    with pytest.raises(cb.InputError, match="p is 2, and the model was fitted to true and false"):
        encode_again(training_of(table, "y ~ p:x")[0], {"p": [2], "x": [1]})


def test_a_logical_with_gaps_is_a_factor_too(table):
    table["p"] = table.p.astype(object).mask(table.k == 1)
    kept = table.dropna()
    x = training_of(table, "y ~ 0 + p:x")[1].x
    np.testing.assert_array_equal(x.T, [kept.x * (kept.p == 0), kept.x * (kept.p == 1)])


def finished(path, table, formula):
    training = load(table, formula).split(1).training
    specification = Specification.from_json(as_saved(training.saved)["model"], training.encoding.family)
    return SimpleNamespace(path=path, encoding=training.encoding, specification=specification)


def test_runs_are_combined_in_the_coding_of_their_repeated_rows(table):
    formula = "y | weights(k) ~ p/scale(x) + I(dose == 'low')"
    common = common_coding([finished("a", table[:80], formula), finished("b", table[80:], formula)])[0]
    repeated = np.repeat(table.x, table.k)
    scaled = (table.x - repeated.mean()) / repeated.std()
    np.testing.assert_allclose(
        encode_again(common, table)[0].x[:, 3:].T, [scaled * ~table.p, scaled * table.p]
    )


@pytest.mark.parametrize("step", [1, -1])
def test_runs_are_not_combined_if_only_one_has_a_slope_for_each_level(table, step):
    fits = [finished("a", table[:80], "y ~ p/x"), finished("b", table[80:].astype({"p": int}), "y ~ p/x")]
    with pytest.raises(cb.InputError, match="p is a logical factor in only one"):
        common_coding(fits[::step])


def test_an_old_formula_keeps_the_meaning_that_it_was_fitted_with(table):
    """Its folder has no record of logicals, and `loo` may load its table again."""
    text = "y | weights(k) ~ p/x + I(k == '2') + scale(z) + C(k, contr.treatment(3)); sigma ~ ."
    text = SavedFormula.of(text, Path("old"), R_NESTING, is_trusted=False)
    table = table[["y", "p", "x", "z", "k"]]
    training = load(table, text).split(1).training
    assert training.saved["syntax"] == R_NESTING
    saved = {name: own for name, own in vars(training.encoding).items() if name in Encoding.__annotations__}
    del saved["logicals"], saved["seen_labels"]
    scaled = (table.z - table.z.mean()) / table.z.std()
    levels = [table.k == k for k in (1, 2, 4, 5)]
    expected = np.array([1 + 0 * table.k, table.p, 0 * table.k, scaled, *levels, table.p * table.x], float).T
    expected = np.c_[expected, np.ones(len(table)), table.p, table.x, table.z]
    np.testing.assert_allclose(next(iter(training.parts()))[1].x, expected)
    np.testing.assert_allclose(encode_again(Encoding(**saved), table)[0].x, expected)


@pytest.mark.parametrize(
    "test",
    ["k.isin(['2'])", "np.isin(k, ['2'])", "k.eq('2')", "I(code == 2)", "code.isin({2})", "I(code == k)"],
)
def test_every_test_of_equality_compares_text_and_numbers_by_their_text(table, test):
    table["code"] = np.where(table.k == 2, "2", "01a")
    assert training_of(table, f"y ~ {test}")[1].x[:, 1].tolist() == (table.k == 2).tolist()


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("I(k == '02')", "spelt 2"),
        ("I(k != '2.0')", "spelt 2"),
        ("I(code == 2)", "compares the text '02' with numbers"),
        ("I(code %in% c(2, 3))", "compares the text '02' with numbers"),
        ("I(p == 'True')", "spelt TRUE"),
        ("C(k, contr.treatment(3))", "write C(g, contr.treatment)"),
        ("C(k, contr.treatment(5, base=2))", "counts the levels"),
        ("C(k, contr.SAS(2 + 3))", "counts the levels"),
        ("C(dose, contr.sum(n=3))", "write C(g, contr.sum)"),
        ("C(dose, contr.poly(3))", "write C(g, contr.poly)"),
        ("relevel(factor(k, levels=c(1, 9, 2, 3, 4, 5)), ref=2)", "no row of the level '9'"),
        ("relevel(interaction(dose, k), 3)", "Name it in quotes"),
        ("x; sigma ~ .", "Write the terms out"),
        ("x; sigma ~ z + . - k", "Write the terms out"),
    ],
)
def test_what_has_two_readings_is_refused(table, terms, cure):
    table["code"] = np.where(table.k == 2, "02", "A")
    with pytest.raises(cb.InputError, match=re.escape(cure)):
        load(table, f"y ~ {terms}")


@pytest.mark.parametrize("loader", [load, from_folder])
@pytest.mark.parametrize("emptied", ["unused", "incomplete"])
def test_a_reference_by_place_is_refused_if_the_column_has_an_empty_level(table, loader, emptied):
    if emptied == "unused":
        table["dose"] = pd.Categorical(table.dose, ["none", "low", "mid", "High"])
    else:
        table["y"] = table.y.mask(table.dose == "High")
    with pytest.raises(cb.InputError, match="Name it in quotes"):
        loader(table, "y ~ relevel(dose, ref=2)")
