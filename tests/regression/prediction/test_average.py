"""Averages of the expected outcome, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import consensus_bary as cb
from consensus_bary.output.predictions import write_predictions
from tests.oracles import converged
from tests.regression.prediction.runs import run_at, run_with

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=900), "t": RNG.integers(2, size=900), "g": np.arange(900) % 30})
TABLE = TABLE.assign(y=RNG.binomial(1, expit(TABLE.x + TABLE.t - 0.5)), n=RNG.uniform(0, 5, 900))
TABLE = TABLE.assign(month=np.array([10, 2, 1])[TABLE.index % 3], arm=np.array(["=a", "b"])[TABLE.t])
POINT = {"intercept": 0.2, "beta": [0.5, -1.0]}


def test_marginal_effects_and_their_intervals_are_statsmodels():
    fit = converged(smf.logit("y ~ x + t", TABLE).fit(disp=0))
    draws = np.random.default_rng(1).multivariate_normal(fit.params, fit.cov_params(), 4_000)
    result = run_with(
        {"intercept": draws[:, 0], "beta": draws[:, 1:]}, TABLE, "y ~ x + t", family="bernoulli"
    )
    theirs, ours = fit.get_margeff(dummy=True), cb.average(result, TABLE.drop(columns="t"), at={"t": [0, 1]})
    assert list(ours) == ["t", "mean", "lower", "upper", "diff", "diff_lower", "diff_upper"]
    expected = [theirs.margeff[1], *theirs.conf_int(0.1)[1]]
    np.testing.assert_allclose(ours.iloc[1, -3:], expected, atol=0.15 * theirs.margeff_se[1])
    assert not ours.iloc[0, -3:].any()


def test_settings_levels_and_weights_in_pieces(monkeypatch):
    monkeypatch.setattr("consensus_bary.postprocess.prediction_data._PIECE_VALUES", 600)
    TABLE.to_csv("t.csv", index=False)
    result = run_at(POINT, TABLE, "y ~ x + arm", family="poisson")
    found = cb.average(result, "t.csv", at=["arm==a,b", "x=0,1.5"], by="month", weights="n")
    assert found.iloc[:4, :3].to_numpy().tolist() == [
        ["=a", 0, 1],
        ["=a", 0, 2],
        ["=a", 0, 10],
        ["=a", 1.5, 1],
    ]
    np.testing.assert_allclose(found["mean"], np.exp(0.2 + 0.5 * found.x - (found.arm == "b")))
    found = cb.average(result, TABLE, at={"arm": ["b", "=a"]}, by=["month"], weights="n")
    own = TABLE.assign(rate=TABLE.n * np.exp(0.2 + 0.5 * TABLE.x)).groupby("month")[["rate", "n"]].sum()
    np.testing.assert_allclose(found["diff"][3:], own.rate / own.n * (1 - np.exp(-1)))


def test_a_label_that_looks_like_a_formula_stays_text_in_a_spreadsheet(capsys):
    write_predictions(cb.average(run_at(POINT, TABLE, "y ~ x + t", family="poisson"), TABLE, by="arm"), None)
    assert capsys.readouterr().out.splitlines()[1].startswith('"\'=a",')


def test_each_levels_share_of_an_ordered_outcome():
    table = TABLE.assign(y=np.array([1, 2, 5])[TABLE.g % 3])
    found = cb.average(run_at({"beta": [0.5], "cutpoints": [-1, 1]}, table, "y ~ x", family="ordinal"), table)
    shares = np.diff(expit(np.array([-np.inf, -1, 1, np.inf]) - 0.5 * table[["x"]].to_numpy())).mean(0)
    np.testing.assert_allclose(found[["p(1)", "p(2)", "p(5)", "mean"]].iloc[0], [*shares, shares @ [1, 2, 5]])


def test_own_typical_and_new_groups():
    effects, rates = np.linspace(-1, 2, 30)[:, None], np.exp(0.2 + 0.5 * TABLE.x)
    point = {"intercept": 0.2, "beta": [0.5], "sd_g": [0.6], "r_g": effects}
    result = run_at(point, TABLE, "y ~ x + (1 | g)", 2_000, family="poisson")
    assert cb.average(result, TABLE)["mean"][0] == pytest.approx(np.mean(rates * np.exp(effects[TABLE.g, 0])))
    assert cb.average(result, TABLE[["x"]], groups="none")["mean"][0] == pytest.approx(rates.mean())
    np.testing.assert_allclose(cb.predict(result, TABLE[["x"]], groups="none")["mean"], rates)
    by_id, by_row = (
        cb.average(result, TABLE[columns], groups="new").iloc[0] for columns in (["x", "g"], ["x"])
    )
    assert [by_id["mean"], by_row["mean"]] == pytest.approx([rates.mean() * np.exp(0.18)] * 2, rel=0.015)
    assert 4 < (by_id.upper - by_id.lower) / (by_row.upper - by_row.lower) < 6  # 30 groups, against 900


def test_draws_of_a_prediction_have_the_expected_and_the_observed_outcomes():
    result, new = run_at(POINT, TABLE, "y ~ x + t", family="poisson"), TABLE[:4].assign(y=[3, None, 0, 1])
    found = cb.predict(result, new, draws=5)
    np.testing.assert_allclose(found.predictions["mean"][0, 2], np.exp(0.2 + 0.5 * new.x - new.t))
    np.testing.assert_array_equal(found.observed_data.y, new.y)
    for other in (new.drop(columns="y"), new.assign(y="to come")):
        assert not hasattr(cb.predict(result, other, draws=5), "observed_data")


def test_incomplete_rows_are_left_out_with_a_warning():
    result = run_at(POINT, TABLE, "y ~ x + t", family="poisson")
    with pytest.warns(cb.ConsensusBaryWarning, match="left out 1 of 2 rows"):
        found = cb.average(result, pd.DataFrame({"x": [1, None], "t": 0}))
    assert found["mean"][0] == pytest.approx(np.exp(0.7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"xx": [0]}}, "Did you mean `x`"),
        ({"at": "x"}, "as in x=0,1"),
        ({"at": {"x": []}}, "no value for `x`"),
        ({"at": {"x": ["high"]}}, "held numbers"),
        ({"at": {"x": [None]}}, "missing value"),
        ({"at": {"arm": "z"}}, "was not fitted to"),
        ({"at": {"x": 0}, "by": "x"}, "in both"),
        ({"by": "moth"}, "Did you mean `month`"),
        ({"weights": "x"}, "row 1: the weight `x` is -"),
        ({"groups": "all"}, "own, none, new"),
    ],
)
def test_what_cannot_be_averaged_is_refused(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.average(run_at(POINT, TABLE, "y ~ x + arm", family="poisson"), TABLE, **options)
