"""Formulas for a family's parameters, and an outcome's classes: names, priors and refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.regression.priors.prior import Prior
from tests.regressions import assert_same_density, load, random_points, training_of, whole_model


def test_the_formulas_may_come_in_any_order_and_have_their_own_names(table):
    table = table.assign(shape=table.z * table.p)
    model = load(table, ["zi ~ p", "`shape` ~ x", "shape ~ 0 + dose"], "hurdle-gamma").split(1)
    assert model.layout.names == ["intercept", "beta", "shape_beta", "zi_intercept", "zi_beta"]
    assert [axis.name for axis in model.layout["shape_beta"].axes] == ["shape_coef"]
    assert load(table, "shape ~ x; zi ~ 1;", "hurdle-gamma").split(1).labels[-2:] == ["zi_intercept", "shape"]
    assert load(table, 'y ~ I(dose == "a;b") + x', "gaussian").split(1).labels[-1] == "sigma"


@pytest.mark.parametrize(
    ("formulas", "family", "message"),
    [
        (["y ~ x", "sigma ~ offset(z)"], "gaussian", "takes no offset"),
        (["y ~ x", "sigma ~ 0"], "gaussian", "needs an intercept or predictors"),
        (["y ~ x", "sigma ~ u"], "gaussian", "has no column `u`"),
        (
            ["y ~ x", "phi ~ z"],
            "gaussian",
            "formula for phi, which the family gaussian lacks. .* one for sigma",
        ),
        (["k ~ x", "zi ~ z"], "poisson", "which the family poisson lacks. Leave it out"),
        (["k ~ x", "hu ~ z", "zi ~ x"], "hurdle-poisson", "two formulas for zi"),
        (["y ~ x", "z ~ x"], "gaussian", "Fit one outcome at a time"),
        (["y ~ x", "sigma ~ x", "sigma ~ z"], "gaussian", "two formulas for sigma"),
        ("people ~ x", "categorical", "levels of the outcome: 200 is over the limit of 50"),
        ("I(k > 0) ~ x", "categorical", "is the same in every row"),
        ("I(people % 30) ~ x + (x | p)", "categorical", "over all classes: 58 is over the limit"),
        ("y ~ x", "hurdle-gamma", "takes numbers of 0 or more"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, formulas, family, message):
    with pytest.raises(cb.InputError, match=message):
        load(table, formulas, family)


def test_each_formula_is_checked_for_collinearity_by_itself(table, recwarn):
    load(table, ["y ~ x", "sigma ~ x"])
    assert not recwarn.list
    with pytest.warns(cb.ConsensusBaryWarning, match=r"sigma ~ x and sigma ~ I\(2 \* x\) are collinear"):
        load(table, ["y ~ x", "sigma ~ x + I(2 * x)"])


@pytest.mark.parametrize("right", ["dose", "0 + dose", "0 + z"])
def test_sigmas_coefficients_are_in_the_outcomes_units(table, right):
    table["y"] *= 1e4
    model = whole_model(table, ["y ~ x", f"sigma ~ {right}"])
    points = random_points(model.dim) + model.regression.priors["prior_location"]
    values, rows = model.constrain(points), training_of(table, f"y ~ {right}")[1]
    mean, log_sd = values[:, :1] + values[:, 1:2] * table.x.to_numpy(), values[:, 2:] @ rows.x.T
    expected = stats.norm.logpdf(table.y, mean, np.exp(log_sd)).sum(1)
    np.testing.assert_allclose(np.diff(model.density(points)[0] - model.prior(points)[0]), np.diff(expected))
    assert_same_density(model.density, model.stan.density, points)
    if "dose" in right:  # with or without an intercept, the prior is centred on the outcome's spread
        centre = model.constrain(model.regression.priors["prior_location"][None])[0, 2:]
        np.testing.assert_allclose(rows.x @ centre, np.log(table.y.std()), atol=0.02)


@pytest.mark.parametrize(
    ("values", "left", "options", "levels"),
    [
        (["b", "a", "c"], "c", {}, ["a", "b", "c"]),
        ([10, 9, 2], "c", {}, [2, 9, 10]),
        (["250.10", "250.1", "007"], "c", {}, ["007", "250.1", "250.10"]),
        (pd.Categorical(["b", "a", "c"], ["c", "unused", "a", "b"]), "c", {}, ["c", "a", "b"]),
        (["b", "a", "c"], 'relevel(c, ref="b")', {}, ["b", "a", "c"]),
        (["b", "a", "c"], "c", {"levels": "c,b,a"}, ["c", "b", "a"]),
        ([True, False, True], "c", {}, ["False", "True"]),
    ],
)
def test_classes_are_labels_and_the_first_is_the_reference(table, tmp_path, values, left, options, levels):
    table = table[["x"]].assign(c=pd.Series(values).array.take(np.arange(200) % 3))
    sources = [table]
    if not isinstance(values, pd.Categorical):
        table.to_csv(tmp_path / "rows.csv", index=False)
        (tmp_path / "rows").mkdir()
        for number in range(3):  # each has one class
            table[number::3].to_parquet(tmp_path / "rows" / f"{number}.parquet", index=False)
        sources += [tmp_path / "rows.csv", tmp_path / "rows"]
    for source in sources:
        encoding, rows, _ = training_of(source, f"{left} ~ x", "categorical", **options)
        assert encoding.outcome_levels == levels
        assert {
            str(levels[int(y) - 1]) for y in rows.y[rows.x[:, 1].round(9) == table.x.iloc[0].round(9)]
        } == {str(values[0])}
    layout = load(table, f"{left} ~ x", "categorical", **options).split(1).layout
    assert [(axis.name, list(axis.labels)) for axis in layout["beta"].axes] == [
        ("coef", ["x"]),
        ("outcome", levels[1:]),
    ]


@pytest.mark.parametrize(
    ("formula", "family", "prior", "covered"),
    [
        ("dose ~ x + z", "categorical", "x", ["beta[x, low]", "beta[x, mid]"]),
        ("dose ~ x + z", "categorical", "beta[z, mid]", ["beta[z, mid]"]),
        ("dose ~ x + z", "categorical", "intercept", ["intercept[low]", "intercept[mid]"]),
        ("dose ~ x + z", "categorical", "intercept[mid]", ["intercept[mid]"]),
        ("y ~ z; sigma ~ z + dose", "gaussian", "z", ["beta[z]"]),
        ("y ~ z; sigma ~ z + dose", "gaussian", "sigma_intercept", ["sigma_intercept"]),
        ("y ~ z; sigma ~ z + dose", "gaussian", "sigma_beta[z]", ["sigma_beta[z]"]),
        (
            "y ~ z; sigma ~ z + dose",
            "gaussian",
            "sigma_beta[dose]",
            ["sigma_beta[dose[T.low]]", "sigma_beta[dose[T.mid]]"],
        ),
        ("k ~ z; zi ~ z + x", "hurdle-negbin", "zi_beta", ["zi_beta[z]", "zi_beta[x]"]),
    ],
)
def test_a_stated_prior_covers_what_it_names_in_the_formulas_units(table, formula, family, prior, covered):
    model = whole_model(table.assign(y=50 * table.y), formula, family, prior={prior: "normal(0.7, 0.01)"})
    assert_same_density(model.density, model.stan.density, random_points(model.dim))
    points = Prior(model.regression).draw(4_000, np.random.default_rng(0))
    drawn = pd.DataFrame(model.constrain(points), columns=model.regression.layout.labels)
    assert list(drawn.columns[drawn.std() < 0.02]) == covered
    np.testing.assert_allclose(drawn[covered].agg(["mean", "std"]).T, [[0.7, 0.01]] * len(covered), atol=7e-4)
    # Stein's identity ties those draws to the density.
    np.testing.assert_allclose(
        (model.prior(points)[1] * (points - points.mean(0))).sum(1).mean(), -model.dim, rtol=0.5
    )


def test_a_parameter_with_a_formula_has_no_prior_of_its_own(table):
    with pytest.raises(cb.InputError, match="Its formula has `sigma_intercept` and `sigma_beta`"):
        load(table, ["y ~ x", "sigma ~ x"], prior={"sigma": "exponential(1)"})
