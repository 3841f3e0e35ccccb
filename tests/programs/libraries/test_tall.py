"""A tall table, whose first shard stands in for all the rows."""

import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb
from tests.programs.libraries.test_agreement import QUICK

pytestmark = pytest.mark.slow
COUNT = 1_800


def counts(rows):
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    common, rare = (numpyro.sample(name, dist.Normal(0, 2)) for name in ("common", "rare"))
    numpyro.sample("y", dist.Poisson(jnp.exp(jnp.where(rows["rare"], rare, common))), obs=rows["y"])


@pytest.mark.parametrize(("rare_rows", "is_used"), [(900, True), (3, False)])
def test_the_first_shard_stands_in_only_where_it_is_like_the_rest(rare_rows, is_used, monkeypatch):
    monkeypatch.setattr("consensus_bary.programs.libraries.flat._WORKING_ROWS", 100)
    rare = np.arange(COUNT) < rare_rows
    y = np.random.default_rng(0).poisson(1.0, COUNT)
    y[:3] = 0
    model = cb.from_numpyro(counts)
    result = cb.run({"y": y, "rare": rare}, model=model, shards=6, finish="exact", out_draws=1_200, **QUICK)
    assert (result.verdict, result.metrics["working_sample"]["used"]) == ("ok", is_used)
    grid = np.linspace(-10, 3, 200_001)
    logs = stats.norm.logpdf(grid, 0, 2) + y[rare].sum() * grid - rare_rows * np.exp(grid)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    draws, error = result.posterior.posterior.rare, 4 / np.sqrt(400)
    assert abs(draws.mean() - mean) < error * sd
    assert abs(draws.std() / sd - 1) < error
