"""The model that is fitted is the one that was typed, or a message says how it differs."""

import re

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core import InputError
from consensus_bary.core.errors import collecting_warnings
from consensus_bary.formula.parse import parse_formula
from consensus_bary.regression.design.design import Design, drop_incomplete
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.design.variation import check_variation
from consensus_bary.regression.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")


def settle(text, table):
    """The column names, the rows and the warnings."""
    with collecting_warnings() as said:
        formula = parse_formula(text, list(table), "t")
        complete, _ = drop_incomplete(table[formula.columns])
        design, rows = Design.settle(formula, FAMILIES["gaussian"], complete, "t")
        check_variation(design.structure, Summary.of(rows), "t")
    return design.structure.column_names[design.structure.has_intercept :], rows, " ".join(said)


MEANINGS = {
    "k^2": lambda t: t.k * t.k,
    "(x * k)^2": lambda t: t.x * t.x * t.k * t.k,
    "-k^2 + 2 * k^3 / 4": lambda t: t.k * t.k * (t.k / 2 - 1),
    "z^k^2": lambda t: np.exp(np.log(t.z) * t.k * t.k),
    "k^-1": lambda t: 1 / t.k,
    "people**3": lambda t: (1.0 * t.people) ** 3,
    "people * people * people / k": lambda t: (1.0 * t.people) ** 3 / t.k,
    "np.power(people, 3)": lambda t: (1.0 * t.people) ** 3,
    "people.pow(3)": lambda t: (1.0 * t.people) ** 3,
    "10^(k + 17)": lambda t: 1e17 * 10.0**t.k,
    "np.reciprocal(k)": lambda t: 1 / t.k,
    "p + q": lambda t: 1.0 * t.p + t.q,
    "p - q": lambda t: 1.0 * t.p - t.q,
    "-p": lambda t: -1.0 * t.p,
    "p / (q + 1)": lambda t: t.p / (1.0 + t.q),
    "(x > 0) + (z > 1.5)": lambda t: 1.0 * (t.x > 0) + (t.z > 1.5),
    "exp(p)": lambda t: np.where(t.p, np.e, 1),
    "k > 2 & p": lambda t: (t.k > 2) & t.p,
    "!k > 2 | p == TRUE & q": lambda t: (t.k <= 2) | (t.p & t.q),
    "!(k - 1)": lambda t: t.k == 1,
    "3 * k %% 2": lambda t: 3 * (t.k % 2),
    "(3 * k) %% 2": lambda t: t.k % 2,
    "3 * k %/% 2": lambda t: 3 * (t.k // 2),
    "-k %% 3": lambda t: (-t.k) % 3,
    "log(k, 2)": lambda t: np.log2(t.k),
    "exp10(z)": lambda t: 10**t.z,
    "exp(`x`)": lambda t: np.exp(t.x),
    "(dose == 'a^b)') + k": lambda t: t.k,
    "iso >= '2021-07-01'": lambda t: t.when >= pd.Timestamp(2021, 7, 1),
    "iso >= '2021-7-1'": lambda t: t.when >= pd.Timestamp(2021, 7, 1),
    "when >= '2021-07-01'": lambda t: t.when >= pd.Timestamp(2021, 7, 1),
}


@pytest.mark.parametrize("code", MEANINGS)
def test_arithmetic_is_that_of_r_in_predictors_outcomes_and_offsets(table, code):
    expected = np.asarray(MEANINGS[code](table), float)
    _, rows, said = settle(f"y ~ I({code}) + offset({code})", table)
    for values in (rows.x[:, 1], rows.offset, settle(f"{code} ~ 1", table)[1].y):
        np.testing.assert_allclose(values, expected, rtol=1e-12)
    assert not said


def test_integers_do_not_wrap_round_in_polynomials_or_interactions(table):
    for terms in ("poly(people, 3, raw=True)", "people:I(people^2)"):
        np.testing.assert_allclose(settle(f"y ~ {terms}", table)[1].x[:, -1], (1.0 * table.people) ** 3)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("y ~ (x + z)^2", ["x", "z", "x:z"]),
        ("y ~ (x + z)**2 - x:z", ["x", "z"]),
        ("y ~ 0 + x - 1", ["x"]),
        ("y ~ I(k^2) + p", ["I(k ** 2)", "p"]),
        ("y ~ C(k % 2) + C(p * q)", ["C(k % 2)[T.1]", "C(p * q)[T.1]"]),
        ("y ~ I((x>0)&~p)", ["I((x > 0) & ~p)"]),
        ("y - x ~ . - people - dose - when - iso - day", ["z", "k", "p", "q"]),
        ("y ~ C(dose, Treatment('low'))", [f"C(dose, Treatment('low'))[T.{n}]" for n in ("High", "mid")]),
    ],
)
def test_sound_formulas_have_these_names_and_no_warning(table, text, names):
    assert settle(text, table)[::2] == (names, "")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", "write I(x**2)"),
        ("x + x^2", "write I(x**2)"),
        ("log(z)^0.5", "write I(log(z)**0.5)"),
        ("(x - 1)^2", "write I((x - 1)**2)"),
        ("x + x:x", "write I(x*x)"),
        ("x * x", "write I(x*x)"),
        ("2 * x", "write I(2*x)"),
        ("1 / x", "write I(1/x)"),
        ("x + z:(0)", "is not arithmetic"),
        ("k %% 2", "Put arithmetic in I()"),
        ("x - xx", "no column `xx`"),
        ("x - offset(z)", "write + offset(-(z))"),
        ("offset(z):x", "offset(z) in an interaction"),
        ("log(offset(z))", "offset inside log(offset(z))"),
        ("offset(z, x)", "cannot be computed"),
        ("offset(when)", "holds dates"),
        ("I(max(x))", "one value per row"),
        ("C(dose, levels=['low', 'mid'])", "t, line 4: C(dose, levels=['low', 'mid']) does not list 'High'"),
        ("C(dose, levels=['low', 'mid', 'high'])", "does not list 'High'"),
        ("C(dose, 'low')", 'write C(dose, Treatment("low"))'),
        ("C(dose, Treatment('Low'))", "no level 'Low' to be the reference. Did you mean `low`"),
        ("C(dose.map({'low': 1, 'mid': 2}))", "is missing, as `dose` is High"),
        ("I(day >= '01/07/2021')", "t, line 2: I(day >= '01/07/2021') takes '01/01/2021' as a date"),
        ("I(day >= '2021-07-01')", "not an ISO date"),
        ("I(iso >= '01/07/2021')", "not an ISO date"),
        ("I(when >= '01/07/2021')", "not an ISO date"),
        ("I(when == '01/07/2021')", "not an ISO date"),
        ("day.between('01/07/2021', '01/09/2021')", "not an ISO date"),
        ("x^(1/2)", "write I(x**(1 / 2))"),
        ("np.maximum(x, z, k)", "gives maximum 3 arguments"),
        ("I(log(x) > 0)", "has a part that is nan"),
        ("scale(1 / (when.dt.day - 5))", "t, line 4: scale(1 / (when.dt.day - 5)) has a part that is inf"),
        ("I(x * (-8)^0.5)", "not a real number"),
        ("I(z * 1e200)", "too large in 200 rows"),
    ],
)
def test_what_would_fit_another_model_is_refused(table, terms, message):
    with pytest.raises(InputError, match=re.escape(message)):
        settle(f"y ~ {terms}", table)


@pytest.mark.parametrize(
    ("terms", "width", "message"),
    [
        ("x - z", 1, "`- z` has no effect"),
        ("x - 10", 1, "`- 10` has no effect"),
        ("x + (z - 1)", 2, "the intercept is kept"),
        ("x + y", 1, "the outcome y is also among the predictors"),
        ("x + offset(z) + offset(z)", 1, "offset(z) is there 2 times"),
        ("x + C(k > 0)", 1, "C(k > 0) is left out"),
        ("C(dose, levels=['low', 'mid', 'High', 'top'])", 3, "lists 'top', which no row has"),
        ("I(dose > 'low')", 1, "compares text letter by letter"),
        ("0 + x + I(1 * (k > 9))", 2, "no variation in I(1 * (k > 9))"),
        ("x + k + z + I(x - 2 * z + 1e4)", 4, "columns x, z and I(x - 2 * z + 10000.0) are collinear"),
        ("0 + dose + I(k > 0)", 4, "are collinear"),
    ],
)
def test_what_has_no_effect_is_named(table, terms, width, message):
    names, _, said = settle(f"y ~ {terms}", table)
    assert message in said
    assert len(names) == width


def test_an_empty_cell_is_collinear_and_a_rare_one_is_not(table):
    in_cell = (table.dose == "High") & ~table.p
    assert "are collinear" in settle("y ~ dose * C(p)", table[~in_cell])[2]
    assert not settle("y ~ dose * C(p)", table[~in_cell | (in_cell.cumsum() == 1)])[2]


def test_a_bad_value_is_named_by_its_place_and_the_advice_does_not_bias(table):
    table.loc[3, "x"], table.loc[9, "z"] = np.nan, 0.0
    with pytest.raises(InputError) as offset:
        settle("y ~ x + offset(log(z))", table)
    assert str(offset.value) == (
        "t, line 9: offset(log(z)) is -inf, as `z` is 0.0. It is not finite in 1 row in all. "
        "Remove those rows from the table."
    )
    with pytest.raises(InputError, match=r"line 9: the outcome y / z is -?inf, as .*`z` is 0") as outcome:
        settle("y / z ~ x", table)
    assert "remove" not in str(outcome.value)


def test_places_may_repeat(table):
    _, rows, _ = settle("y - z ~ I(x * k) + C(dose)", table.set_axis([7] * len(table)))
    np.testing.assert_array_equal(rows.x[:, 1], table.x * table.k)


@pytest.mark.parametrize(
    "retype", [lambda t: t, lambda t: t.dt.tz_localize("Asia/Tokyo"), lambda t: t - t.min()]
)
def test_the_cures_for_dates_and_durations_work(table, retype):
    table = table.assign(when=retype(table.when))
    with pytest.raises(InputError, match=r"when holds (dates|durations)") as refusal:
        settle("y ~ when", table)
    levels, days = re.findall(r"write (.*?\))\.(?: |$)", str(refusal.value))
    assert len(settle(f"y ~ {levels}", table[:5])[0]) == 4
    np.testing.assert_allclose(settle(f"y ~ {days}", table)[1].x[:, 1], 2 * np.arange(len(table)))


def test_a_column_named_like_an_interaction_is_fitted_beside_it():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=["y", "a", "b", "a:b"])
    rows = settle("y ~ `a:b` + a:b", table)[1]
    assert np.allclose(rows.x[:, 1:], np.column_stack([table["a:b"], table.a * table.b]))
