"""Whole runs on a working sample, against the oracle of the verdict study."""

import numpy as np
import pytest
import statsmodels.api as sm

import consensus_bary as cb
from tests.oracles import converged
from workflows.accuracy.known_tall import problem

pytestmark = pytest.mark.slow
QUICK = {"method": "gaussian", "workers": 1, "out_draws": 4_000}


def run(known, **options):
    result = cb.run(**known.arguments(None), **QUICK | options)
    errors = known.errors(known.draws(result.posterior.posterior))
    # Each side has 1,500 effective draws or more.
    assert result.verdict == "ok" and max(errors.values()) < 4 * (2 / 1_500) ** 0.5
    return result


@pytest.mark.parametrize("is_independence", [True, False])
def test_rare_levels_by_chains_on_the_working_sample(is_independence, monkeypatch):
    if not is_independence:
        monkeypatch.setattr("consensus_bary.finish.mcmc.independence.adaptation._HOPELESS_SHARE", 2)
    metrics = run(problem(20), finish="exact").metrics
    assert metrics["working_sample"]["used"] and metrics["chains"]["is_independence"] == is_independence
    assert metrics["density"]["evaluations"] < metrics["chains"]["gradients"]


def test_all_the_rows_take_over_from_a_sample_that_fails_its_test(monkeypatch, capsys):
    monkeypatch.setattr("consensus_bary.finish.subsampling.MAX_ERROR", 0)
    assert not run(problem(16)).metrics["working_sample"]["used"]
    assert "so all the rows take its place" in capsys.readouterr().err


def test_the_oracle_agrees_with_statsmodels_where_the_posterior_is_gaussian():
    known = problem(20)
    table = known.table[["x1", "x2", "y"]]
    fit = converged(sm.Poisson(table.y, sm.add_constant(table[["x1", "x2"]])).fit(disp=0))
    means, sds = type(known)("poisson", 0, table).moments
    np.testing.assert_allclose((means - fit.params) / fit.bse, 0, atol=0.04)
    np.testing.assert_allclose(sds, fit.bse, rtol=0.03)
