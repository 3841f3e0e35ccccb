"""A factor's default prior, which must not depend on how the factor is coded."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.core.settings import RunSettings
from consensus_bary.output.folder.files import as_saved
from consensus_bary.output.folder.run_folder import read_folder
from consensus_bary.postprocess.redraw import reload_model
from consensus_bary.regression.priors.prior import Prior
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.finished import FinishedFit
from consensus_bary.regression.update.new_rows import load_update
from tests.regressions import Here, assert_same_density, load, random_points, whole_model

FORMATS = Path(__file__).parents[2] / "output" / "formats"
QUICK = {"method": "gaussian", "workers": 1, "shards": 2, "draws": 200, "out_draws": 2_000}
CODINGS = ["relevel({}, ref=2)", "C({}, contr.sum)", "C({}, contr.poly)", "C({}, contr.helmert)"]


def table(rows=120):
    rng = np.random.default_rng(0)
    a = rng.choice(list("pqrs"), rows, p=[0.1, 0.2, 0.3, 0.4])
    b = rng.choice(list("uvw"), rows)
    numbers = {"x": rng.normal(40, 9, rows), "z": rng.normal(size=rows), "y": 1 + rng.poisson(2, rows)}
    return pd.DataFrame({"a": a, "b": b} | numbers)


def covariance_of(model):
    """Of the standardised coefficients, from the gradient of the prior's density alone."""
    width = model.regression.width
    gradients = model.prior(np.eye(width + 1, model.dim, -1))[1][:, :width]
    return np.linalg.inv(gradients[0] - gradients[1:])


def covariances_of_predictors(rows, formula, family="gaussian", **options):
    """For each linear predictor, its prior covariance between every two rows."""
    sharded = load(rows, formula, family, **options).split(1)
    model = sharded.builder(None)()
    x = model.regression.scaling.standardise(next(iter(sharded.training.parts()))[1]).x
    covariance = covariance_of(model)
    return [
        x[:, one.columns] @ covariance[one.coefficients, one.coefficients] @ x[:, one.columns].T
        for one in model.regression.predictors
    ]


@pytest.mark.filterwarnings("ignore:.*(collinear|no variation)")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + {a}",
        "y ~ {a} * {b}",
        "y ~ {a}:{b}",
        "y ~ {a} * x",
        "y ~ {a} / x",
        "y ~ x + x:{a}",
        "y ~ 0 + {a} + {b} + x",
        "y ~ poly(x, 2) * {b} * poly(z, 3) + {a}",
        "y ~ {a} * {b} * z",
        "y ~ {b}; sigma ~ {a} * z",
    ],
)
def test_the_prior_of_every_prediction_is_the_same_under_any_coding(formula):
    expected = covariances_of_predictors(table(), formula.format(a="a", b="b"))
    for first, second in zip(CODINGS[:2], CODINGS[:1:-1], strict=True):
        found = covariances_of_predictors(table(), formula.format(a=first.format("a"), b=second.format("b")))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize("term", ["a:bs(x, df=4, include_intercept=True)", "C(a, [[1], [2], [3], [5]]) * b"])
def test_a_basis_or_scores_beside_a_factor_have_a_proper_prior(term):
    assert np.linalg.eigvalsh(covariance_of(whole_model(table(), f"y ~ {term}"))).min() > 0


def test_it_does_not_matter_where_a_slope_that_varies_by_level_has_its_zero():
    years = table().eval("x = x + 2000")
    found = covariances_of_predictors(years, "y ~ a * x")
    np.testing.assert_allclose(found, covariances_of_predictors(table(), "y ~ a * x"), rtol=1e-5, atol=1e-5)


def test_the_contrasts_are_those_of_independent_effects_in_the_density_and_in_draws():
    model = whole_model(table(), "y ~ a", "poisson")
    expected = 2.5**2 * (np.eye(3) + 1) / 2
    np.testing.assert_allclose(covariance_of(model)[1:, 1:], expected)
    drawn = Prior(model.regression).draw(20_000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(drawn[:, 1:].T), expected, atol=4 * 2.5**2 * np.sqrt(2 / 20_000))


def test_any_two_classes_differ_by_the_same_prior():
    model = whole_model(table(), "a ~ x + b", "categorical")
    by_class = np.pad(covariance_of(model).reshape(3, 4, 3, 4), [(1, 0), (0, 0), (1, 0), (0, 0)])
    for j, k in [(0, 2), (1, 2), (2, 3)]:
        difference = by_class[j, :, j] + by_class[k, :, k] - by_class[j, :, k] - by_class[k, :, j]
        np.testing.assert_allclose(difference, by_class[1, :, 1], atol=1e-9)


def test_a_prior_on_one_level_leaves_the_others_as_they_were():
    model = whole_model(table(), "y ~ a", "poisson", prior={"a[T.r]": "normal(0, 0.1)"})
    expected = [[6.25, 0, 3.125], [0, 0.01, 0], [3.125, 0, 6.25]]
    np.testing.assert_allclose(covariance_of(model)[1:, 1:], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "family", "prior"),
    [
        ("y ~ a * z", "gaussian", None),
        ("y ~ a + (1 | b)", "poisson", "a[T.r] ~ cauchy(0, 1)"),
        ("y ~ 0 + a + b", "poisson", "beta ~ normal(0, 1)"),
        ("b ~ a", "categorical", None),
    ],
)
def test_stan_has_the_same_prior(formula, family, prior):
    model = whole_model(table(), formula, family, prior=prior)
    assert_same_density(model.density, model.stan.density, random_points(model.dim))


def test_the_table_of_priors_has_each_coefficients_own_spread():
    saved = load(table(), "y ~ a * b", "poisson").split(1).training.specification
    rows = {row["parameter"]: row for row in saved["in_words"]}
    # At the reference of b, a difference in a has its main effects and two cells of the interaction.
    assert rows["a"]["law"] == f"normal(0, {2.5 * np.sqrt(1.5):.3g})"
    assert rows["a:b"]["law"] == "normal(0, 2.5)"
    assert rows["a"]["note"].startswith("correlated")


def panel(units=150):
    """Within a unit, x varies little beside its spread between units, whose effects follow it."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(units), 4)
    means = rng.normal(size=units)
    effects = 0.4 * means + 0.1 * rng.normal(size=units)
    effects[0] = -1
    x = means[unit] + 0.1 * rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "x": x, "y": effects[unit] + 0.3 * rng.normal(size=len(unit))})


def test_many_levels_give_the_result_of_least_squares():
    rows = panel()
    model = whole_model(rows, "y ~ x + factor(unit)")
    fit = laplace_approximation(model.density, np.zeros(model.dim))
    x = np.c_[np.ones(len(rows)), rows.x, pd.get_dummies(rows.unit, drop_first=True)]
    best, (squares,), *_ = np.linalg.lstsq(x, rows.y)
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(x) - len(best)))
    assert np.abs((model.constrain(fit.mean[None])[0, :-1] - best) / errors).max() < 0.25


def test_a_saved_prior_is_restored_and_a_damaged_one_is_not():
    sharded = load(table(), "y ~ C(a, contr.sum) * x + b", "poisson").split(1)
    saved = as_saved(sharded.training.specification)
    family = sharded.training.encoding.family
    restored = Specification.from_json(saved, family).regression
    np.testing.assert_allclose(restored.whitening, sharded.builder(None)().regression.whitening)
    saved["structure"]["products"].pop()
    with pytest.raises(ValueError, match="do not match"):
        Specification.from_json(saved, family)


@pytest.mark.slow
def test_a_new_level_is_expected_among_the_known_ones():
    rows = table(400)
    first = cb.run(rows[rows.a != "s"], formula="y ~ a", family="poisson", out="first", **QUICK)
    with pytest.warns(cb.ConsensusBaryWarning, match="which the earlier rows never were"):
        update = load_update(FinishedFit.read(first.path), rows[rows.a == "s"], RunSettings())
    points = np.tile([1.0, 0.3, -0.9, 0.0], (3, 1))
    points[:, 3] = [-2, 0, 1]
    # Three known effects fix their common mean but for a third of an effect's variance.
    expected = stats.norm((0.3 - 0.9) / 3, 2.5 * np.sqrt((1 + 1 / 3) / 2)).logpdf(points[:, 3])
    assert np.ptp(Prior(update.regression)(points, np.empty(points.shape)) - expected) < 1e-9


def test_an_old_folder_keeps_its_independent_priors(tmp_path):
    shutil.copytree(FORMATS / "v5", tmp_path, dirs_exist_ok=True)
    folder = Path("classes")
    reloaded = reload_model(folder, read_folder(folder), "table.csv", Here()).builder(None)()
    np.testing.assert_allclose(covariance_of(reloaded), np.diag([25, 6.25, 25, 6.25]))
    new = pd.read_csv("table.csv").eval("x = x + 0.5")
    saved = load_update(FinishedFit.read(folder), new, RunSettings()).unsplit.split(2).training
    assert (
        Specification.from_json(as_saved(saved.specification), saved.encoding.family).regression.whitening
        is None
    )
