import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb
from tests.pipeline.callable_model import normal_model


@pytest.mark.slow
@pytest.mark.parametrize("finish", ["fit", "exact"])
def test_plain_functions_go_through_all_seven_steps(finish, monkeypatch):
    monkeypatch.setattr(
        "consensus_bary.pipeline.jobs.load", lambda y, settings, _: (normal_model(y), settings)
    )
    y = np.random.default_rng(0).normal(3, 2, 2_000)
    result = cb.run(y, shards=2, draws=400, method="gaussian", finish=finish, out_draws=4_000, workers=1)
    assert (result.verdict, result.metrics["finish"]) == ("ok", finish)
    posterior, freedom = cb.load(result.path).posterior.posterior, len(y) - 1
    laws = stats.t(freedom, y.mean(), stats.sem(y)), stats.invgamma(freedom / 2, scale=len(y) * y.var() / 2)
    for values, law in zip((posterior.mu, posterior.sigma**2), laws, strict=True):
        # Kolmogorov's statistic passes 2/√n once in 1,500. A quarter of the draws must count as independent.
        assert stats.kstest(values.values.ravel(), law.cdf).statistic < 2 / np.sqrt(1_000)
