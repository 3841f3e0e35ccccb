"""Whole runs that end with the exact sampler."""

import subprocess
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.finish.mcmc.runner import Runner
from tests.support import (
    CONJUGATE_OPTIONS,
    EXACT_OPTIONS,
    command,
    conjugate_data,
    count_table,
    exact_posterior,
    flags,
    matrix,
    noise,
    own_program,
    wait_until,
)

QUICK = {"split": "x,y", "size": "N", "method": "gaussian", "out_draws": 4_000}


def run_own(parameters, prior, mean, **options):
    program, data = own_program(parameters, prior, mean)
    return cb.run(data, model=program, **QUICK | options, draws=400), data


def mass_above(cut, log_prior, mean, data, grid):
    heights = log_prior(grid) - np.sum((data["y"] - np.outer(mean(grid), data["x"])) ** 2, axis=1) / 2
    weights = np.exp(heights - heights.max())
    return weights[grid > cut].sum() / weights.sum()


def test_the_result_is_real_chains_of_the_exact_posterior(exact_run):
    draws = exact_run.posterior
    assert (exact_run.verdict, exact_run.metrics["finish"]) == ("ok", "exact")
    assert draws.posterior.b.shape == (4, 500, 3)
    assert cb.bw_uvp(matrix(draws), exact_posterior(conjugate_data()), whitened=True) < 5 * noise(3, 2_000)
    assert float(az.rhat(draws).b.max()) < 1.01
    assert not draws.sample_stats.diverging.any()
    assert set(draws.sample_stats) >= {"lp", "energy", "tree_depth", "n_steps", "step_size"}
    assert "exact sampler" in repr(exact_run)
    assert not list(exact_run.path.glob("segment-*"))
    assert cb.load(exact_run.path).posterior.sample_stats.equals(draws.sample_stats)


def test_a_good_fit_is_kept(conjugate_run):
    assert conjugate_run.metrics["finish"] == "fit"


def test_a_killed_run_resumes_to_the_same_draws_on_other_workers(exact_run, conjugate_json, monkeypatch):
    with subprocess.Popen(command("run", conjugate_json, *flags(EXACT_OPTIONS), "--out", "run")) as process:
        wait_until(lambda: len(list(Path("run").glob("segment-*.npz"))) >= 2, "two segments")
        process.kill()
    saved, ran, run = sorted(Path("run").glob("segment-*.npz")), [], Runner._run
    saved[0].write_bytes(b"PK damaged")
    monkeypatch.setattr(Runner, "_run", lambda self, segments: ran.append(segments) or run(self, segments))
    resumed = cb.run(conjugate_json, **EXACT_OPTIONS, out="run", workers=3)
    np.testing.assert_array_equal(matrix(resumed.posterior), matrix(exact_run.posterior))
    assert len(ran) == 5 - (len(saved) - 1)  # a pilot and four segments, less the sound ones


@pytest.mark.slow
def test_chains_advance_together_over_shards_that_fit_no_worker(monkeypatch):
    monkeypatch.setattr("consensus_bary.finish.mcmc.runner.MAX_WHOLE_VALUES", 0)
    result = cb.run(conjugate_data(), **EXACT_OPTIONS | {"shards": 2})
    assert result.verdict == "ok"
    assert result.metrics["density"]["evaluations"] > result.metrics["chains"]["gradients"]
    truth = exact_posterior(conjugate_data())
    assert cb.bw_uvp(matrix(result.posterior), truth, whitened=True) < 5 * noise(3, 2_000)


def test_drawing_again_needs_the_data_to_learn_anything(exact_run):
    saved = matrix(exact_run.posterior)
    with pytest.warns(cb.ConsensusBaryWarning, match="picked from its 2,000 saved"):
        assert np.isin(matrix(cb.redraw(exact_run, 100)), saved).all()
    new = matrix(cb.redraw(exact_run, 1_000, seed=5, data=conjugate_data()))
    assert not np.isin(new, saved).any()
    assert cb.bw_uvp(new, exact_posterior(conjugate_data()), whitened=True) < 5 * noise(3, 1_000)


@pytest.mark.slow
def test_a_regression_is_finished_and_drawn_again_in_its_own_units():
    table = count_table()
    options = {"formula": "y ~ x + g", "family": "poisson", "method": "gaussian", "draws": 400, "out": "run"}
    fitted = matrix(cb.run(table, **options).posterior)
    exact = cb.run(table, **options, finish="exact", out_draws=2_000)
    for draws in (exact.posterior, cb.redraw(exact, 2_000, seed=1, data=table)):
        assert cb.bw_uvp(matrix(draws), fitted, whitened=True) < 5 * noise(4, 2_000)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0, 2])
def test_an_unknown_sign_gets_its_masses(centre):
    with pytest.warns(cb.ConsensusBaryWarning, match="has 2 modes") as told:
        result, data = run_own("real a;", f"a ~ normal({centre}, 2);", "square(a) * x")
    truth = mass_above(0, stats.norm(centre, 2).logpdf, np.square, data, np.linspace(-2, 2, 4_001))
    assert result.verdict == "ok"
    assert np.mean(matrix(result.posterior) > 0) == pytest.approx(truth, abs=0.03)
    assert ("relabellings" in str(told[0].message)) == (centre == 0)
    assert "second mode" in result.metrics["fit_faults"][0]


@pytest.mark.slow
def test_the_best_mode_is_found_though_no_chain_starts_there():
    prior = "a ~ normal(20, 5); target += -c^4 - 0.001 * c^2;"
    result, _ = run_own("real a; real c;", prior, "square(a / 10 - 1) * x", shards=4, out_draws=10_000)
    # The other mode has three draws in 10,000, and most of the variance.
    assert ["standard deviation of `a`" in reason for reason in result.reasons] == [True]
    assert np.mean(matrix(result.posterior, "a") > 10) > 0.99


@pytest.mark.slow
def test_a_slab_along_a_ridge_gets_its_width():
    prior = "a ~ normal(0, 100); target += log_mix(0.9, normal_lpdf(b | 0, 0.03), normal_lpdf(b | 0, 3));"
    result, _ = run_own("real a; real b;", prior, "(a + b) * x")
    assert result.verdict == "ok"
    assert matrix(result.posterior, "b").std() == pytest.approx(0.95, rel=0.15)


@pytest.mark.slow
def test_shards_on_one_sign_are_combined_into_both():
    program, data = own_program("real a;", "a ~ normal(0, 2);", "square(a) * x")
    shards = [{"a": draws} for draws in np.random.default_rng(0).normal(1, 0.016, (4, 1, 1_000))]
    with pytest.warns(cb.ConsensusBaryWarning, match="has 2 modes"):
        result = cb.combine(shards, tempering="likelihood", model=program, data=data, **QUICK)
    assert np.mean(matrix(result.posterior) > 0) == pytest.approx(0.5, abs=0.03)


def test_options_that_contradict_are_refused():
    with pytest.raises(cb.InputError, match="--no-refine"):
        cb.run(conjugate_data(), **CONJUGATE_OPTIONS, finish="exact", refine=False)
    with pytest.raises(cb.InputError, match="Give --model"):
        cb.combine(["a.csv", "b.csv"], tempering="prior", finish="exact")


@pytest.mark.slow
@pytest.mark.parametrize("finish", ["fit", "exact"])
def test_an_sd_that_the_draws_cannot_settle_is_marked(finish):
    with pytest.warns(cb.ConsensusBaryWarning, match="warning"):
        result, _ = run_own("real<lower=0> a; real b;", "a ~ lognormal(0, 2.5);", "b * x", finish=finish)
    assert (result.verdict, result.metrics["finish"]) == ("warning", finish)
    assert "standard deviation of `a`" in result.reasons[0]
    assert [line.split()[0] for line in repr(result).splitlines() if " (?)" in line] == ["a"]
    assert "(?) This sd cannot be known" in (result.path / "report.html").read_text()
    logs = np.log(matrix(result.posterior, "a"))
    assert (logs.mean(), logs.std()) == pytest.approx((0, 2.5), abs=4 * 2.5 / 2_000**0.5)
