"""Programs that Stan samples whole, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.program import Program
from tests.support import matrix

pytestmark = pytest.mark.slow
Y = np.random.default_rng(0).normal(size=60)


def run(program, data, **options):
    Path("m.stan").write_text(program)
    return cb.run(data, model="m.stan", **{"workers": 1, "out_draws": 4_000, "sampler": "embedded"} | options)


def test_dependent_rows_are_sampled_whole_and_can_be_redrawn():
    program = """data { int N; vector[N] y; } parameters { real b; }
        model { for (n in 2:N) y[n] ~ normal(b * y[n - 1], 1); }"""
    result = run(program, data := {"N": 60, "y": Y}, method="gaussian")
    assert result.verdict == "ok" and "as its rows depend on one another" in repr(result)
    mean, sd = Y[1:] @ Y[:-1] / (Y[:-1] @ Y[:-1]), (Y[:-1] @ Y[:-1]) ** -0.5
    for draws in (result.posterior, cb.redraw(result, 1_000, data=data)):
        assert (matrix(draws).mean(), matrix(draws).std()) == pytest.approx((mean, sd), abs=0.02 * sd)


def test_a_program_without_rows():
    result = run(
        "data { int n, k; } parameters { real<lower=0, upper=1> p; } model { k ~ binomial(n, p); }",
        {"n": 9, "k": 0},
    )
    assert result.verdict == "ok" and result.metrics["whole"] == "its data have no rows"
    assert stats.kstest(matrix(result.posterior).ravel(), stats.beta(1, 10).cdf).statistic < 0.06


def test_many_parameters_are_finished_by_stans_chains():
    program = """data { int N; vector[N] y; } parameters { vector[N] m; }
        model { m[1] ~ normal(0, 1); m[2:] ~ normal(m[:N - 1], 1); y ~ normal(m, 1); }
        generated quantities { real total = sum(m); }"""
    result = run(program, {"N": 60, "y": Y})
    assert result.verdict == "ok" and result.metrics["chains"]["is_stan"] and "Stan's NUTS" in repr(result)
    steps = np.eye(60) - np.eye(60, k=-1)
    cov, draws = np.linalg.inv(steps.T @ steps + np.eye(60)), matrix(result.posterior, "m")
    assert np.abs((draws.mean(0) - cov @ Y) / np.sqrt(np.diag(cov))).max() < 4.5 / 2_000**0.5
    np.testing.assert_allclose(matrix(result.posterior, "total")[:, 0], draws.sum(1))
    assert (result.path / "report.html").exists()


def test_a_mode_that_no_chain_of_stan_starts_near_is_found_and_weighed():
    program = """parameters { real x; }
        model { target += log_mix(0.3, normal_lpdf(x | 0, 1), normal_lpdf(x | 40, 1)); }"""
    with pytest.warns(cb.ConsensusBaryWarning, match="2 modes"):
        result = run(program, {})
    assert result.verdict == "ok" and "The exact sampler then took over" in repr(result)
    assert np.mean(matrix(result.posterior) < 20) == pytest.approx(0.3, abs=4 * (0.21 / 1_000) ** 0.5)


@pytest.mark.parametrize("has_time", [True, False])
def test_a_funnel_in_which_stan_diverges_goes_to_the_exact_sampler_or_is_flagged(has_time, monkeypatch):
    program = """data { int J; vector[J] y; } parameters { real<lower=0> tau; vector[J] u; }
        model { tau ~ normal(0, 1); u ~ normal(0, tau); y ~ normal(u, 1); }"""
    if not has_time:
        monkeypatch.setattr("consensus_bary.finish.whole._GRADIENTS_PER_DRAW", 0)
        monkeypatch.setattr("consensus_bary.diagnostics.chains.HOPELESS_DIVERGENT_SHARE", 1)
        monkeypatch.setattr("consensus_bary.diagnostics.chains.HOPELESS_ESS", 0)
        monkeypatch.setattr("consensus_bary.diagnostics.chains.STUCK_RHAT", np.inf)
        with pytest.warns(cb.ConsensusBaryWarning, match="--finish exact tries another sampler"):
            assert run(program, {"J": 8, "y": Y[:8]}).verdict == "warning"
        return
    result, grid = run(program, {"J": 8, "y": Y[:8]}), np.linspace(0, 6, 601)
    assert result.verdict == "ok" and "is_stan" not in result.metrics["chains"] and "whole" in result.metrics
    weights = stats.norm.pdf(grid) * stats.norm.pdf(Y[:8, None], 0, np.hypot(1, grid)).prod(0)
    tau = matrix(result.posterior, "tau")
    assert tau.mean() == pytest.approx(np.average(grid, weights=weights), abs=4 * tau.std() / 1_000**0.5)


@pytest.mark.parametrize("bound", ["0", "a[1]"], ids=["fixed", "that depends on a plain parameter"])
def test_plain_parameters_are_unconstrained_as_stan_would(bound):
    source = f"""parameters {{ array[2] vector[3] v; simplex[3] s; vector[30] a; real<lower={bound}> b;
        vector[0] none; array[2] matrix[2, 3] m; }} model {{ a ~ normal(0, 1); }}"""
    model = StanModel(Program("m.stan", source, ()), {})
    points = np.random.default_rng(0).normal(size=(3, model.dim))
    rows = model.to_stan_order(model.constrain(points, model.layout.names))
    np.testing.assert_allclose(model.unconstrain(rows), points, atol=1e-9)
    assert bool(model._shortcut) == (bound == "0")
