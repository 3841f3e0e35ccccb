"""Priors on single parameters, against SciPy's laws in the formula's own units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.regression.priors.prior import Prior
from tests.regressions import assert_same_density, load, random_points, settings, whole_model

LAWS = {
    "normal(1, 2)": stats.norm(1, 2),
    "student_t(4, -1, 3)": stats.t(4, -1, 3),
    "cauchy(0.5, 2)": stats.cauchy(0.5, 2),
    "exponential(0.2)": stats.expon(scale=5),
    "gamma(3, 0.5)": stats.gamma(3, scale=2),
    "lognormal(1, 0.6)": stats.lognorm(0.6, scale=np.e),
    "beta(2, 5)": stats.beta(2, 5),
}
GROUPS = "y ~ x + arm + (1 + x | g)"
CASES = [
    ("gaussian", "y ~ x + arm", "x", "beta[x]", "normal(1, 2)"),
    ("poisson", "y ~ x + arm", "arm", "beta[arm[T.c]]", "student_t(4, -1, 3)"),
    ("gaussian", "y ~ x + arm", "intercept", "intercept", "cauchy(0.5, 2)"),
    ("gaussian", "y ~ x", "sigma", "sigma", "gamma(3, 0.5)"),
    ("student", "y ~ x", "nu", "nu", "lognormal(1, 0.6)"),
    ("negbin", "y ~ x", "phi", "phi", "cauchy(0.5, 2)"),
    ("zero-inflated-poisson", "y ~ x", "zi", "zi", "beta(2, 5)"),
    ("zero-inflated-poisson", "y ~ x", "zi", "zi", "normal(1, 2)"),
    ("gaussian", GROUPS, "sd_g[Intercept]", "sd_g[Intercept]", "exponential(0.2)"),
    ("gaussian", GROUPS, "sd_g[x]", "sd_g[x]", "normal(1, 2)"),
]


def table():
    rng, rows = np.random.default_rng(0), np.arange(60)
    labels = {"arm": np.array(list("abc"))[rows % 3], "g": rows % 7}
    return pd.DataFrame(labels | {"x": rng.normal(40, 9, 60), "y": 3 * rng.poisson(2, 60)})


@pytest.mark.parametrize(("family", "formula", "name", "label", "law"), CASES)
def test_a_parameter_has_its_law_in_the_density_in_stan_and_in_draws(family, formula, name, label, law):
    model = whole_model(table(), formula, family, prior={name: law})
    regression, known = model.regression, LAWS[law]
    column, place = regression.global_layout.labels.index(label), regression.global_labels.index(label)
    assert_same_density(model.density, model.stan.density, random_points(model.dim))

    def values(points):
        return model.constrain(points, regression.global_layout.names)[:, column]

    points = random_points(model.dim, 1) + np.outer([-1, 0, 0.7], step := np.eye(model.dim)[place])
    slopes = (values(points + 1e-6 * step) - values(points - 1e-6 * step)) / 2e-6
    assert np.ptp(model.prior(points)[0] - known.logpdf(values(points)) - np.log(slopes)) < 1e-6

    is_coefficient = place < len(regression.scaling.scale)
    lower, upper = known.cdf([-np.inf if is_coefficient else 0, 1 if name == "zi" else np.inf])
    drawn = values(Prior(regression).draw(2_000, np.random.default_rng(0)))
    assert stats.kstest((known.cdf(drawn) - lower) / (upper - lower), "uniform").pvalue > 1e-3


def test_cutpoints_are_ordered_draws_of_their_law():
    model = whole_model(table().eval("y = y % 4"), "y ~ x", "ordinal", prior="cutpoints ~ normal(1, 2)")
    assert_same_density(model.density, model.stan.density, points := random_points(model.dim))
    points[:, 1] = 0.3
    logs = stats.norm(1, 2).logpdf(model.constrain(points, ["cutpoints"])).sum(1) + points[:, 2:].sum(1)
    assert np.ptp(model.prior(points)[0] - logs) < 1e-9
    drawn = model.constrain(Prior(model.regression).draw(2_000, np.random.default_rng(0)), ["cutpoints"])
    assert stats.kstest(stats.norm(1, 2).cdf(drawn[:, 0]), stats.beta(1, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("family", ["student", "zero-inflated-negbin", "ordinal"])
def test_draws_of_the_default_priors_have_a_score_of_mean_zero_and_unit_slope(family):
    """Stein's identities, which hold only if the draws follow the density."""
    prior = Prior(whole_model(table(), "y ~ x + (1 + x + arm | g)", family).regression)
    points, scores = (drawn := prior.draw(20_000, np.random.default_rng(0))), np.empty(drawn.shape)
    prior(points, scores)
    for moment in (scores, 1 + scores * points):
        assert np.abs(moment.mean(0) / moment.std(0)).max() < 4.5 / 20_000**0.5


def in_words(formula, family="gaussian", **options):
    described = load(table(), formula, family, **options).split(2).training.specification["in_words"]
    return {row["parameter"]: row["law"] for row in described}


def test_the_defaults_are_stated_in_the_formulas_units():
    found, (x, y) = in_words("y ~ x + arm + (1 | g)"), table()[["x", "y"]].std()
    assert found == {
        "intercept": f"normal({table().y.mean():.1f}, {5 * y:.3g})",
        "x": f"normal(0, {2.5 * y / x:.3g})",
        "arm": f"normal(0, {2.5 * y:.3g})",
        "sigma": f"exponential({1 / y:.3g})",
        "sd_g[Intercept]": f"student_t(3, 0, {2.5 * y:.3g})",
    }


@pytest.mark.parametrize(
    ("formula", "name", "columns"),
    [
        ("y ~ x * arm", "arm:x", ["x:arm[T.b]", "x:arm[T.c]"]),
        ("y ~ x + C(g)", "g", [f"C(g)[T.{k}]" for k in range(1, 7)]),
        ("y ~ poly(x, 2) + arm", "poly(x,2)", ["poly(x, 2)[1]", "poly(x, 2)[2]"]),
        ("y ~ x + I(x^2)", "I(x^2)", ["I(x ** 2)"]),
        ("y ~ x + arm", "beta[arm[T.c]]", ["arm[T.c]"]),
        ("y ~ x + arm", "beta", ["x", "arm[T.b]", "arm[T.c]"]),
    ],
)
def test_the_ways_to_name_coefficients(formula, name, columns):
    regression = whole_model(table(), formula, prior=[f"{name} ~ Normal(0,1)"]).regression
    assert [regression.global_labels[k] for k in regression.stated[0].places] == [
        f"beta[{one}]" for one in columns
    ]


def test_the_narrower_name_wins_in_either_order():
    laws = {"arm[T.b]": "normal(0, 1)", "arm": "normal(0, 2)", "beta": "normal(0, 3)"}
    for prior in (laws, dict(reversed(laws.items()))):
        stated = whole_model(table(), "y ~ x + arm", prior=prior).regression.stated
        assert {one.name: one.places.tolist() for one in stated} == {"beta": [1], "arm[T.b]": [2], "arm": [3]}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("amr ~ normal(0, 1)", "no such parameter. Did you mean `arm`"),
        ("sd_h ~ normal(0, 1)", "Did you mean `sd_g`"),
        ("cor_g ~ normal(0, 1)", "--cor-prior"),
        ("x ~ nromal(0, 1)", "Did you mean `normal`"),
        ("x ~ normal(0, 0)", "Its sd must be finite and above 0"),
        ("x ~ normal(nan, 1)", "Its mean must be finite"),
        ("x ~ student_t(0, 1)", r"Write student_t\(df, location, scale\)"),
        ("x ~ gamma(1, 1)", "allows no negative value"),
        ("sigma ~ beta(1, 1)", "is for a share"),
        ("normal(0, 1)", "Give a name and a law"),
        ({"x": "__import__('os').getcwd()"}, "Write a law and its numbers"),
        (["x ~ normal(0, 1)", "x ~ normal(0, 2)"], "two priors"),
        (["x ~ normal(0, 1)", "beta[x] ~ normal(0, 2)"], "the same parameter"),
    ],
)
def test_a_prior_that_cannot_be_is_refused(prior, message):
    with pytest.raises(cb.InputError, match=message):
        load(table(), GROUPS, prior=prior)


def test_other_priors_make_another_run_and_need_no_other_program():
    first, second = (load(table(), "y ~ x", prior={"x": f"normal(0, {sd})"}).split(2).hashes for sd in (1, 2))
    assert first["model"] == second["model"] and first["data"] != second["data"]
    assert settings("y ~ x", prior="x~Student-T(3,0,1.0)").prior == {"x": "student_t(3, 0, 1)"}
