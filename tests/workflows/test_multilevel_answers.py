"""The multilevel problems' answers, against NUTS on their Stan programs and against brute force."""

import itertools
import json
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats
from scipy.special import softmax

from workflows import harness
from workflows.accuracy import verdicts
from workflows.accuracy.known_multilevel import KINDS, grid, kind_of, problem
from workflows.accuracy.known_multilevel.marginal import Marginal

FAMILIES = {family.__name__: kind for kind, families in KINDS.items() for family in families}
made = cache(problem)


def first_of(family, such=lambda known: True):
    problems = (made(seed) for seed in itertools.count() if kind_of(seed) == FAMILIES[family])
    return next(known for known in problems if known.family == family and such(known))


def is_balanced(known):
    name, value = known.boundary
    return 0.2 < known.answer[name].below(value) < 0.8


def is_right(known, draws):
    errors = known.errors(draws)
    return all(errors[name] < limit for name, limit in verdicts.LIMITS.items())


def stan_model(program, data):
    Path("model.stan").write_text(program)
    return stanli.Model(stan_file="model.stan", data=json.dumps(data, default=lambda value: value.tolist()))


def nuts(model, draws):
    """One chain, with the study's names."""
    fit = model.sample(chains=1, samples=draws, delta=0.9, refresh=0, seed=1)
    parts = [name.replace("[", ".").rstrip("]").partition(".") for name in fit.names]
    names = [f"{stem}[{int(index) - 1}]" if index else stem for stem, _, index in parts]
    return pd.DataFrame(np.vstack(fit.draws()), columns=names)


def assert_average(values, expected):
    values = np.asarray(values, float)[None]
    assert az.ess(values, method="mean") > 50
    assert values.mean() == pytest.approx(expected, abs=4 * az.mcse(values).item())


def assert_moments(known, draws):
    for name, true in known.answer.items():
        assert_average(draws[name], true.mean)
        assert_average((draws[name] - true.mean) ** 2, true.sd**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "centred"),
    [
        ("intercepts", True),
        ("slopes", True),
        ("nested", True),
        ("alike_crossed", False),
        ("three_intercepts", True),
        ("gaussian_outlier", True),
        ("counts", True),
        ("binary", False),
        ("alike_discrete", False),
    ],
)
def test_nuts_agrees(family, centred):
    known = first_of(family, lambda known: known.model.sd_freedom > 1)
    assert_moments(known, nuts(stan_model(known.model.program(centred), known.model.data), 3_000))


@pytest.mark.slow
def test_nuts_agrees_on_correlated_slopes():
    known = first_of("correlated_slopes")
    given_intercepts = "r_g_x ~ normal(cor_g * sd_g_x / sd_g * r_g, sd_g_x * sqrt(1 - cor_g^2))"
    program = known.model.program(centred=True).replace("r_g_x ~ normal(0, sd_g_x)", given_intercepts)
    program = program.replace("real beta;", "real beta; real<lower=-1, upper=1> cor_g;")
    assert_moments(known, nuts(stan_model(program, known.model.data), 3_000))


@pytest.mark.release
def test_nuts_agrees_on_an_outlying_group_whose_modes_are_close_enough_for_it():
    known = first_of(
        "student_outlier", lambda known: sum(known.model.table.g == 0) == 2 and is_balanced(known)
    )
    draws, (name, value) = (
        nuts(stan_model(known.model.program(True), known.model.data), 20_000),
        known.boundary,
    )
    assert_moments(known, draws)
    assert_average(draws[name] < value, known.answer[name].below(value))


@pytest.mark.slow
def test_nuts_and_its_mirror_image_agree_on_the_items():
    known = first_of("mirrored_items", lambda known: known.model.lean and is_balanced(known))
    draws = nuts(stan_model(known.model.program(True), known.model.data), 4_000)
    loadings, expected = draws.filter(like="loading[").to_numpy(), known.model.data["expected"]
    priors = [stats.norm.logpdf(sign * loadings, expected, draws[["sd_loading"]]).sum(1) for sign in (1, -1)]
    kept, mirrored = softmax(priors, axis=0)
    # Either mode has only its own draws, so each is weighed to stand for the pair.
    weights = 1 / kept / np.mean(1 / kept)
    for name, true in known.answer.items():
        signed = draws[name] * (kept - mirrored if "[" in name else 1)
        assert_average(weights * (signed - true.mean), 0)
        assert_average(weights * (draws[name] ** 2 - true.mean**2 - true.sd**2), 0)
    negative = np.where(loadings[:, 0] < 0, kept, mirrored)
    assert_average(weights * (negative - known.answer["loading[0]"].below(0)), 0)


@pytest.mark.slow
def test_brute_force_agrees_on_the_two_slopes():
    known = first_of("within_between", is_balanced)
    table, unit = known.model.table, known.model.table.y.std()
    x, y = (
        column.to_numpy().reshape(table.g.nunique(), -1) for column in (table.x, table.y - table.y.mean())
    )
    slopes = np.linspace(-0.3, 2.3, 500) * known.boundary[1]
    sds, sigmas = unit * np.geomspace(1e-4, 3, 120), unit * np.geomspace(0.03, 1, 80)
    # Means and deviations from them are independent, and so is the overall mean, where the intercept is.
    residuals, (groups, size) = y - slopes[:, None, None] * x, y.shape
    within, between = residuals.var(2).sum(1) * size, residuals.mean(2).var(1) * groups
    slope, sd, sigma = np.ix_(slopes, sds, sigmas)
    variance = sd**2 + sigma**2 / size
    log_density = -within[:, None, None] / (2 * sigma**2) - groups * (size - 1) * np.log(sigma)
    log_density = log_density - between[:, None, None] / (2 * variance) - (groups - 1) / 2 * np.log(variance)
    log_density += stats.norm.logpdf(0, 0, np.sqrt(25 * unit**2 + variance / groups))
    log_density += stats.norm.logpdf(slope, 0, 2.5 * unit / table.x.std()) + np.log(sd * sigma)
    log_density += stats.t.logpdf(sd, known.model.sd_freedom, scale=2.5 * unit) - sigma / unit
    masses = softmax(log_density)
    for name, values in {"beta": slope, "sd_g": sd, "sigma": sigma}.items():
        brute, true = Marginal.of(masses, values), known.answer[name]
        assert (brute.mean, brute.sd) == pytest.approx((true.mean, true.sd), abs=0.01 * true.sd)
    lower = masses[slopes < known.boundary[1]].sum()
    assert known.answer["beta"].below(known.boundary[1]) == pytest.approx(lower, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["within_between", "alike_intercepts", "three_nested", "three_counts", "student_outlier"]
)
def test_a_dense_grid_that_is_not_cropped_gives_the_same_answer(family):
    known = first_of(family)
    denser = 2 if family == "student_outlier" else 4
    axes = [replace(axis, cells=denser * axis.cells) for axis in known.oracle.axes]
    masses, answer = grid.weigh(known.oracle, axes, 1)
    assert grid.gap(answer(masses), known.answer) < 0.01


def test_a_grid_that_does_not_converge_is_refused():
    class Comb:
        axes = (grid.real_axis(0, 10, 3, 10),)

        def on_grid(self, nodes, fineness):
            return 50 * np.sin(1e4 * nodes[0]), lambda masses: grid.on_axes(masses, ["x"], nodes)

    with pytest.raises(ArithmeticError, match="not converged"), np.errstate(all="ignore"):
        grid.solve(Comb())


@pytest.mark.parametrize("family", ["three_intercepts", "within_between", "student_outlier"])
def test_exact_draws_are_right_and_shifted_or_narrowed_ones_are_not(family):
    known, rng = first_of(family, lambda known: not known.about["far tails"]), np.random.default_rng(0)
    draws = {name: true.draw(10_000, rng) for name, true in known.answer.items()}
    assert is_right(known, draws)
    for name, true in known.answer.items():
        assert not is_right(known, draws | {name: draws[name] + 0.25 * true.sd})
        assert not is_right(known, draws | {name: true.mean + 0.7 * (draws[name] - true.mean)})
        assert not is_right(known, draws | {name: draws[name] * np.nan})


@pytest.mark.slow
def test_a_lost_mode_is_an_error_of_its_mass():
    known, rng = first_of("mirrored_items", lambda known: not known.model.lean), np.random.default_rng(0)
    draws = {name: abs(true.draw(10_000, rng)) for name, true in known.answer.items()}
    assert known.errors(draws)["mass error"] == pytest.approx(0.5)


def test_a_far_tail_is_reported_and_excuses_nothing():
    def with_far_mode(mass):
        return Marginal.of(np.array([1 - mass, mass]), np.array([0, 100]), 1)

    rng, limit = np.random.default_rng(0), verdicts.LIMITS["sd error"]
    assert [with_far_mode(mass).has_far_tail for mass in (0, 1e-4, 3e-3, 0.02)] == [False, True, True, False]
    assert with_far_mode(1e-4).sd_error(rng.normal(0, 1, 10_000)) > limit
    assert with_far_mode(3e-3).sd_error(rng.normal(0, 1, 10_000)) > limit
    assert with_far_mode(1e-4).sd_error(with_far_mode(8e-3).draw(10_000, rng)) > limit


@pytest.mark.slow
def test_any_hundred_seeds_have_equal_shares_of_the_kinds_and_forms():
    problems = [(kind_of(seed), made(seed)) for seed in range(3, 103)]
    counts = Counter((kind, known.form) for kind, known in problems)
    assert counts == {
        (kind, form): count
        for kind in KINDS
        for form, count in {"formula": 10, "centred": 5, "non-centred": 5}.items()
    }
    assert max(known.model.data["N"] for _, known in problems) <= 420
    assert np.array_equal(problem(7).model.data["y"], made(7).model.data["y"])


@pytest.mark.release
@pytest.mark.parametrize(("family", "form"), [("correlated_slopes", "formula"), ("intercepts", "centred")])
def test_the_study_reads_the_results_of_formulas_and_programs(family, form, monkeypatch):
    known = replace(first_of(family), form=form)
    monkeypatch.setattr(verdicts.known_multilevel, "problem", lambda seed: known)
    monkeypatch.setitem(verdicts.SETTINGS, "default", {"out_draws": 4_000, "method": "gaussian"})
    verdicts.main(["--problems", "multilevel", "--quick", "--out", "out"])
    (run,) = verdicts.scored(pd.read_csv(harness.cache_folder(Path("out")) / "multilevel.csv")).itertuples()
    assert (run.form, run.right) == (form, True)
