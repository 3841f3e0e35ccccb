"""In a Stata file, the codes are the values, and the labels name them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from consensus_bary.core import InputError
from tests.regressions import encode_again, training_of

LABELS = {
    "died": {0: "alive", 1: "dead"},
    "health": {1: "poor", 2: "fair", 5: "good", 9: "unused"},
    "smokes": {1: "no", 2: "yes"},
    "job": {1: "clerk", 2: "other", 3: "other"},
}


def saved(table, name="t.dta", labels=LABELS):
    table.to_stata(name, value_labels={n: own for n, own in labels.items() if n in table}, write_index=False)
    return Path(name)


@pytest.fixture
def codes():
    rng = np.random.default_rng(0)
    columns = {name: rng.choice(list(own)[:3], 60) for name, own in LABELS.items()}
    return pd.DataFrame(columns | {"y": rng.normal(size=60), "x": rng.normal(size=60)})


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("died ~ x", "bernoulli", {}),
        ("health ~ x", "ordinal", {}),
        ("health ~ x", "ordinal", {"levels": ["5", "2", "1"]}),
        ("health ~ x + offset(job)", "gaussian", {"weights": "smokes"}),
        ("died ~ x", "binomial", {"trials": "health"}),
        ("I(health > 1) ~ I(died == 1) + I(2 != job) + log(health) + scale(smokes)", "bernoulli", {}),
        ("y ~ health.isin([1, 5]) + np.where(died, 'a', 'b') + I(died & smokes == 2)", "gaussian", {}),
        ("y ~ C(health, Treatment(5)) + C(job, levels=[3, 1, 2]):x + (1 | job:died)", "gaussian", {}),
    ],
)
def test_a_labelled_file_gives_what_its_codes_give(codes, formula, family, options):
    path, expected = saved(codes), training_of(codes, formula, family, **options)[1]
    encoding, rows, fingerprint = training_of(path, formula, family, **options)
    again = [encode_again(encoding, data, observed=True) for data in (path, codes)]
    assert [found[2] for found in again] == [fingerprint] * 2
    one = encode_again(encoding, saved(codes[7:8], "one.dta"), observed=True)[0]
    for part in ("x", "y", "offset", "trials", "weights", "codes"):
        for found in (rows, again[0][0], again[1][0]):
            np.testing.assert_array_equal(getattr(found, part), getattr(expected, part))
        np.testing.assert_array_equal(getattr(one, part), getattr(expected.take([7]), part))


def test_labels_name_the_levels_in_the_order_of_their_codes(codes):
    encoding = training_of(saved(codes), "health ~ died + (1 | job)", "ordinal")[0]
    assert encoding.outcome_levels == ["poor", "fair", "good"] and "died[T.dead]" in encoding.columns
    assert encoding.groups == {"job": [["clerk", "other (2)", "other (3)"]]}
    Path("new.csv").write_text("died,job\ndead,3\n0,clerk\n1,4\n")
    rows, new, _ = encode_again(encoding, Path("new.csv"))
    assert (rows.x[:, 1].tolist(), rows.codes[:, 0].tolist(), new) == ([1, 0, 1], [2, 0, 3], ["4"])


def test_labels_still_serve_as_text(codes):
    formula = "smokes ~ I(died == 'dead') + health.isin(['poor']) + job.str.startswith('o')"
    encoding, rows, _ = training_of(saved(codes), formula, "bernoulli")
    expected = np.transpose([codes.smokes == 2, codes.died == 1, codes.health == 1, codes.job > 1])
    np.testing.assert_array_equal(np.c_[rows.y, rows.x[:, 1:]], expected)
    only_no = saved(codes[codes.smokes == 1], "no.dta")
    assert not encode_again(encoding, only_no, observed=True)[0].y.any()
    backwards = training_of(saved(codes), "health ~ x", "ordinal", levels=["good", "fair", "poor"])[1]
    np.testing.assert_array_equal(backwards.y, codes.health.map({5: 1, 2: 2, 1: 3}))


def test_another_file_is_matched_by_its_labels_whatever_their_codes(codes):
    other = saved(pd.DataFrame({"health": [1, 2]}), "new.dta", {"health": {1: "good", 2: "superb"}})
    rows, new, _ = encode_again(training_of(saved(codes), "y ~ (1 | health)")[0], other)
    assert rows.codes[:, 0].tolist() == [2, 3] and new == ["superb"]
    with pytest.raises(InputError, match="'superb', which the model was not fitted to"):
        encode_again(training_of(saved(codes), "y ~ health")[0], other)


def test_a_partly_labelled_column_stays_numbers_in_rows_that_all_have_labels(codes):
    ends = {"health": {1: "poor", 5: "good"}}
    encoding = training_of(saved(codes, labels=ends), "y ~ health + (1 | health)")[0]
    rows = encode_again(encoding, saved(pd.DataFrame({"health": [5, 1]}), "new.dta", ends))[0]
    assert rows.x[:, 1].tolist() == [5, 1] and rows.codes[:, 0].tolist() == [2, 0]


def with_code(code, label, program, **options):
    table = pd.DataFrame({"kids": [0, 1, 2, 3, 4] * 4 + [code], "y": np.arange(21) % 7 + 0.5})
    if program == "Stata":
        return saved(table, labels={"kids": {code: label}})
    pyreadstat.write_sav(table, "t.sav", variable_value_labels={"kids": {code: label}}, **options)
    return Path("t.sav")


@pytest.mark.parametrize("program", ["Stata", "SPSS"])
@pytest.mark.parametrize(("code", "label"), [(99, "refused"), (-1, "keine Angabe"), (5, "Don't know")])
def test_a_code_for_no_answer_is_fitted_only_on_request(program, code, label):
    path = with_code(code, label, program)
    for formula in ("y ~ kids", "kids ~ y", "y ~ I(kids > 2)", "y ~ kids + (1 | kids)"):
        with pytest.raises(InputError, match=rf"{code} is .{label}.*To drop.*as\.numeric\(kids\)"):
            training_of(path, formula)
    assert training_of(path, "y ~ as.numeric(kids)")[1].x[-1, 1] == code
    assert training_of(path, "y ~ factor(kids)")[1].x.shape == (21, 6)


def test_a_code_that_the_file_declares_missing_is_dropped():
    with pytest.warns(UserWarning, match="dropped 1 of 21"):
        rows = training_of(with_code(99, "refused", "SPSS", missing_ranges={"kids": [99]}), "y ~ kids")[1]
    assert rows.x[:, 1].max() == 4


def test_a_named_end_of_a_scale_is_a_number():
    assert training_of(with_code(5, "five or more", "Stata"), "y ~ kids")[1].x[-1, 1] == 5


def test_a_refusal_is_a_level_of_a_factor_but_no_amount(codes):
    path = saved(codes, labels={"health": {1: "poor", 2: "good", 5: "refused"}})
    assert "health[T.refused]" in training_of(path, "y ~ health")[0].columns
    with pytest.raises(InputError, match="5 is 'refused'"):
        training_of(path, "health ~ x", "ordinal")


def test_a_model_that_took_a_code_for_a_number_still_predicts():
    path = with_code(99, "refused", "Stata")
    encoding = training_of(pd.read_stata(path, convert_categoricals=False), "y ~ kids")[0]
    with pytest.warns(UserWarning, match="99 is 'refused'"):
        assert encode_again(encoding, path)[0].x[-1, 1] == 99
