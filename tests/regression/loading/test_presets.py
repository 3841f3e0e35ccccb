import json

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.regression.loading.presets import BIKE_PREDICTORS
from tests.support import ROOT, matrix, noise


def test_the_shipped_table_equals_the_published_one(corpus):
    ours, published = pd.read_csv(ROOT / "data" / "bike.csv"), pd.read_csv(corpus / "bike" / "hour.csv")
    assert ours.shape == (17_379, 13)
    pd.testing.assert_frame_equal(ours, published[ours.columns], check_dtype=False, check_exact=True)


def test_the_posterior_has_the_known_coefficients(bike):
    posterior = bike.posterior.posterior
    assert bike.verdict == "ok"
    assert list(posterior.coef) == BIKE_PREDICTORS
    for draws, mean in ((posterior.intercept, 5.0751), (posterior.beta.sel(coef="hr"), 0.3127)):
        assert float(draws.mean()) == pytest.approx(mean, abs=1e-4)
        assert float(draws.std()) == pytest.approx(0.0006, abs=1e-4)
    assert len(np.unique(posterior.intercept)) == 10_000


def test_refinement_moves_the_barycenter_onto_the_reference(bike):
    scores = json.loads((bike.path / "metrics.json").read_text())["bw_uvp"]
    assert scores["barycenter"]["raw"] > 20
    assert scores["barycenter"]["centered"] < 1
    # NUTS mixes more slowly in variances than in means, so its draws count for about half.
    assert scores["posterior"]["whitened"] < 3 * noise(9, 2_000)
    assert scores["noise_floor"] == pytest.approx(noise(9, 2_000), rel=0.5)


def test_the_solver_is_near_the_exact_barycenter_of_the_same_draws(bike):
    shards = [matrix(shard) for shard in bike.shards]
    white = np.linalg.inv(np.linalg.cholesky(np.mean([np.cov(shard.T) for shard in shards], axis=0))).T
    weights = [shard["weight"] for shard in bike.metrics["shards"]]
    exact = cb.barycenter([shard @ white for shard in shards], weights, method="gaussian")
    assert bike.metrics["solver"]["converged"]
    assert cb.bw_uvp(matrix(bike.barycenter) @ white, exact) < 0.02
