"""What every family must do. A new one needs an entry in LAWS."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import consensus_bary as cb
from consensus_bary.models.regression.families import FAMILIES
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.model import RegressionModel
from tests.predictive.runs import run_at
from tests.regressions import assert_same_density, load, random_points, whole_model, with_effects

TRIALS = 7


class Table:
    """A law on the whole numbers, from each one's chance: (numbers, ...)."""

    def __init__(self, chances):
        self.chances = chances

    def logpmf(self, y):
        return np.log(np.take_along_axis(self.chances, np.broadcast_to(y, self.chances[:1].shape), 0)[0])

    def mean(self):
        return np.tensordot(np.arange(len(self.chances)), self.chances, 1)

    def cdf(self, y):
        return self.chances[: int(y) + 1].sum(0)


def inflated(law, zi):
    counts = np.arange(300)[:, None, None]
    return Table((1 - zi) * law.pmf(counts) + zi * (counts == 0))


def negbin(eta, phi):
    return stats.nbinom(phi, phi / (phi + np.exp(eta)))


def ordered(eta, cutpoints):
    below = stats.logistic.cdf(cutpoints.T[:, :, None], eta)
    return Table(np.diff([0 * eta, 0 * eta, *below, 1 + 0 * eta], axis=0))


LAWS = {
    "poisson": (lambda eta: stats.poisson(np.exp(eta)), {}),
    "negbin": (negbin, {"phi": [2.0]}),
    "bernoulli": (lambda eta: stats.bernoulli(expit(eta)), {}),
    "gaussian": (stats.norm, {"sigma": [3.0]}),
    "binomial": (lambda eta: stats.binom(TRIALS, expit(eta)), {}),
    "ordinal": (ordered, {"cutpoints": [-1.0, 0.5, 2.0]}),
    "student": (lambda eta, sigma, nu: stats.t(nu, eta, sigma), {"sigma": [2.0], "nu": [3.0]}),
    "lognormal": (lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)), {"sigma": [0.5]}),
    "gamma": (lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape), {"shape": [3.0]}),
    "beta": (lambda eta, phi: stats.beta(phi * expit(eta), phi * expit(-eta)), {"phi": [8.0]}),
    "zero-inflated-poisson": (lambda eta, zi: inflated(stats.poisson(np.exp(eta)), zi), {"zi": [0.3]}),
    "zero-inflated-negbin": (
        lambda eta, phi, zi: inflated(negbin(eta, phi), zi),
        {"phi": [4.0], "zi": [0.3]},
    ),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


def log_likelihood(name, y, eta, extras):
    law = LAWS[name][0](eta, *extras)
    return law.logpmf(y) if FAMILIES[name].outcome.is_discrete else law.logpdf(y)


def simulate(name, rows):
    """A table, and the options that it needs."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(2, 1.5, rows), "o": rng.normal(0, 0.3, rows), "n": TRIALS})
    eta = (0.3 + 0.4 * table.x + table.o).to_numpy()
    y = FAMILIES[name].random(rng, eta, *map(np.array, LAWS[name][1].values()), trials=TRIALS)
    table = table.assign(y=y, g=rng.integers(5, size=rows), w=rng.integers(4, size=rows))
    return table, {"family": name} | ({"trials": "n"} if FAMILIES[name].has_trials else {})


@every_family
def test_likelihood_mean_and_random_outcomes_are_scipys(name):
    family, (table, _), rng = FAMILIES[name], simulate(name, 20_000), np.random.default_rng(2)
    eta, y = rng.normal(0.5, 0.5, (2, 30)), table.y.to_numpy()[:30]
    extras = [np.outer([1, 1.2], value) for value in LAWS[name][1].values()]
    law, trials = LAWS[name][0](eta, *extras), np.full(30, 1.0 * TRIALS)
    ours = family.log_likelihood(Observed(1.0 * y, trials), eta, *extras)
    np.testing.assert_allclose(ours, log_likelihood(name, y, eta, extras), atol=1e-5)
    np.testing.assert_allclose(family.mean(eta, *extras, trials=trials), law.mean(), rtol=1e-8)
    drawn = family.random(rng, np.repeat(eta[:, :1], 20_000, 1), *extras, trials=TRIALS)
    for cut in np.quantile(table.y, [0.1, 0.4, 0.7], method="lower"):
        np.testing.assert_allclose((drawn <= cut).mean(1), law.cdf(cut)[:, 0], atol=4 * 0.5 / 20_000**0.5)


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_density_is_stans_and_the_results_are_in_the_users_units(name, weights, monkeypatch):
    table, options = simulate(name, 80)
    loaded = load(table, "y ~ x + offset(o) + (1 + x | g)", **options, weights=weights, noise_prior_scale=0.7)
    model = with_effects(loaded.split(1)).builder(None)()
    points = random_points(model.dim)
    assert_same_density(model.density, model.stan.density, points)
    monkeypatch.setattr(RegressionModel, "_usable", lambda *_: "cpu")  # torch, as on a GPU
    assert_same_density(with_effects(loaded.split(1)).builder(None)().density, model.density, points)

    def values(variable):
        return model.constrain(points, [variable])

    effects, x = values("r_g").reshape(4, 5, 2)[:, table.g], table.x.to_numpy()
    eta = effects[..., 0] + (values("beta") + effects[..., 1]) * x + table.o.to_numpy()
    eta += 0 if FAMILIES[name].is_ordered else values("intercept")
    pointwise = log_likelihood(name, table.y.to_numpy(), eta, list(map(values, LAWS[name][1])))
    gaps = (
        model.density(points)[0] - model.prior(points)[0] - pointwise @ (table.w if weights else np.ones(80))
    )
    assert np.ptp(gaps) < 1e-3


@every_family
@pytest.mark.parametrize("weights", [None, "w"])
def test_batches_equal_stan_in_numpy_in_torch_and_in_single_precision(name, weights, monkeypatch):
    monkeypatch.setattr("consensus_bary.models.regression.density._BLOCK_VALUES", 1_000)
    monkeypatch.setattr("consensus_bary.models.regression.single_precision._WORTH_SINGLE", 0)
    table, options = simulate(name, 200)
    build = load(table, "y ~ x + offset(o)", **options, weights=weights).split(2).builder(0)
    model, points = build(), random_points(build().dim, 50)
    assert_same_density(model.density, model.stan.density, points)
    (values, gradients), (rough, slopes) = model.density(points), model.rough_density(points)
    assert 0 < np.abs(rough - values).max() < 0.01
    np.testing.assert_allclose(slopes, gradients, atol=1e-4 * np.abs(gradients).max())
    monkeypatch.setattr(RegressionModel, "_usable", lambda *_: "cpu")
    assert_same_density(build().density, model.density, points)


def test_single_precision_is_given_up_where_it_would_show():
    x = np.random.default_rng(0).normal(size=20_000)
    model = whole_model(
        {"x": x, "y": np.random.default_rng(1).poisson(np.exp(14 + 0.1 * x))}, "y ~ x", "poisson"
    )
    points = [14, 0.1] + 1e-5 * random_points(2, 128)
    np.testing.assert_array_equal(model.rough_density(points)[0], model.density(points)[0])


def counts_model(rows, family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    return whole_model({"x": x, "y": rng.poisson(np.exp(1 + 0.3 * x))}, "y ~ x", family)


def test_single_precision_loses_its_bias_on_many_rows():
    model, points = counts_model(1_000_000, "poisson"), [1, 0.3] + 5e-4 * random_points(2, 20)
    assert 0 < np.abs(model.rough_density(points)[0] - model.density(points)[0]).max() < 0.005


def test_single_precision_serves_negbin_without_overdispersion():
    model, points = counts_model(30_000, "negbin"), [1, 0.3, 0] + 3e-3 * random_points(3, 64)
    points[:, 2] = np.linspace(5, 20, 64)
    (values, gradients), (rough, slopes) = model.density(points), model.rough_density(points)
    assert 0 < np.abs(rough - values).max() < 0.01
    np.testing.assert_allclose(slopes, gradients, atol=0.02)


def test_one_point_that_single_precision_gets_wrong_is_noticed():
    model, points = counts_model(30_000, "gaussian"), 0.01 * random_points(3, 64)
    points[17, 2] = -7  # a tiny sigma, whose large terms round coarsely
    np.testing.assert_array_equal(model.rough_density(points)[0], model.density(points)[0])


def test_a_worker_without_the_gpu_uses_its_processor():
    table, _ = simulate("poisson", 80)
    asked, plain = (whole_model(table, "y ~ (1 | g)", "poisson", device=name) for name in ("cuda:99", "cpu"))
    assert_same_density(asked.density, plain.density, random_points(plain.dim))


@every_family
def test_weights_count_as_repeated_rows(name):
    table, options = simulate(name, 80)
    weighted, repeated = (
        load(rows, "y ~ x + offset(o)", **options, weights=weights).split(1).builder(None)()
        for rows, weights in ((table, "w"), (table.loc[table.index.repeat(table.w)], None))
    )
    points = random_points(weighted.dim)
    assert_same_density(weighted.density, repeated.density, points)
    np.testing.assert_allclose(weighted.constrain(points), repeated.constrain(points))


@pytest.mark.slow
@every_family
def test_it_predicts_replicates_and_leaves_rows_out(name):
    table, options = simulate(name, 2_000)
    truth = {"intercept": 0.3, "beta": [0.4], "sd_g": [0.01], "r_g": np.zeros((5, 1))} | LAWS[name][1]
    if FAMILIES[name].is_ordered:
        truth["cutpoints"] = np.subtract(truth["cutpoints"], truth.pop("intercept"))
    result = run_at(truth, table, "y ~ x + offset(o) + (1 | g)", **options)
    eta, extras = (
        (0.3 + 0.4 * table.x + table.o).to_numpy()[None],
        [np.array([v]) for v in LAWS[name][1].values()],
    )
    predicted = cb.predict(result, table.drop(columns="y"), prob=0.8, progress=False)
    np.testing.assert_allclose(predicted["mean"], LAWS[name][0](eta, *extras).mean()[0], rtol=1e-3)
    assert table.y.between(predicted.y_lower, predicted.y_upper).mean() > 0.77
    assert table.y.between(predicted.y_lower, predicted.y_upper, "neither").mean() < 0.83
    expected = log_likelihood(name, table.y.to_numpy()[None], eta, extras)[0]
    np.testing.assert_allclose(cb.loo(result, table, progress=False).loo_i, expected, atol=1e-4)
    checks = result.metrics["predictive_checks"]
    assert checks["misfit"] is None
    bands = checks["calibration"]
    assert np.mean(np.clip(bands["observed"], bands["lower"], bands["upper"]) == bands["observed"]) >= 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", list(FAMILIES)[4:])  # the first four have whole runs of their own
def test_a_run_agrees_with_nuts_on_all_the_rows(name):
    table, options = simulate(name, 600)
    quick = {"shards": 2, "draws": 400, "reference_draws": 1_000, "method": "gaussian", "workers": 1}
    result = cb.run(table, formula="y ~ x + offset(o)", **options, **quick, out_draws=2_000, progress=False)
    assert result.verdict == "ok"
    for variable, truth in result.reference.posterior.items():
        mean, sd = truth.mean(("chain", "draw")), truth.std(("chain", "draw"))
        draws = result.posterior.posterior[variable]
        assert (abs(draws.mean(("chain", "draw")) - mean) < 0.2 * sd).all()
        assert (abs(draws.std(("chain", "draw")) / sd - 1) < 0.2).all()
    if name == "ordinal":
        cutpoints = cb.redraw(result, 2_000).posterior.cutpoints
        assert list(cutpoints.cut) == ["1|2", "2|3", "3|4"]
        np.testing.assert_allclose(cutpoints.mean(("chain", "draw")), mean, atol=0.05)


@pytest.mark.parametrize(
    ("name", "digest"),
    {"poisson": "82d48fa2", "negbin": "31c9f337", "bernoulli": "5e9062dd", "gaussian": "7ab2555c"}.items(),
)
def test_released_programs_keep_the_text_by_which_their_folders_are_known(name, digest):
    table, options = simulate(name, 30)
    assert load(table, "y ~ x", **options).split(2).stan.whole.digest.startswith(digest)
