import numpy as np
import pytest
import statsmodels.api as sm

from consensus_bary.models.stan.model import StanModel
from consensus_bary.sampling.chains import plan_chains
from consensus_bary.sampling.modes import modes_of
from tests.oracles import converged
from tests.regressions import load


@pytest.mark.parametrize("power", [1, 1e3, 1e6])
@pytest.mark.parametrize("width", [3, 11, 40])
def test_the_mode_is_found_however_large_the_data_that_a_shard_stands_for(width, power):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(1_000, width - 1)))
    y = rng.poisson(np.exp(3 + 0.3 * x[:, 1]))
    data = {
        "N": len(y),
        "K": width,
        "x": x,
        "y": y,
        "has_offset": 0,
        "row_offset": [],
        "likelihood_power": power,
    }
    priors = {"prior_location": np.zeros(width), "prior_scale": np.full(width, 100.0)}
    program = load({"y": y}, "y ~ 1", "poisson").split(1).stan.whole
    model = StanModel(program, data | priors)
    oracle = converged(sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-12))

    (mode,) = modes_of(model, rng)
    assert np.abs((mode.point - oracle.params) / oracle.bse).max() * np.sqrt(power) < 0.5
    np.testing.assert_allclose(np.linalg.norm(mode.factor, axis=1) * np.sqrt(power), oracle.bse, rtol=0.01)
    assert all(request.warmup < 100 for request in plan_chains(model, 100, seed=0).requests)
