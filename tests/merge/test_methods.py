import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import skew

import consensus_bary as cb
from consensus_bary.merge.methods import CLOSED_FORMS, METHODS
from tests.support import CONJUGATE_OPTIONS, conjugate_data, exact_posterior, exact_shards, matrix, noise

pytestmark = pytest.mark.slow

SIZES = [100, 200, 300]


@pytest.mark.parametrize("method", METHODS)
def test_a_run_lands_on_the_conjugate_posterior(method):
    result = cb.run(conjugate_data(), **CONJUGATE_OPTIONS | {"method": method})
    assert result.verdict == "ok"
    assert cb.bw_uvp(matrix(result.posterior), exact_posterior(conjugate_data()), whitened=True) < 0.005


@pytest.mark.parametrize("tempering", ["likelihood", "prior"])
@pytest.mark.parametrize("method", METHODS)
def test_unequal_shards_combine_to_the_conjugate_posterior(method, tempering):
    data, draws = conjugate_data(), 20_000
    shards = exact_shards(data, SIZES, tempering, draws)
    result = cb.combine(shards, tempering=tempering, method=method, weights=SIZES)
    assert result.verdict == "unverified"
    # A shard's distance from the answer multiplies the noise in its precision.
    assert cb.bw_uvp(matrix(result.posterior), exact_posterior(data), whitened=True) < 10 * noise(3, draws)


@pytest.mark.parametrize("method", ["swiss", "consensus"])
def test_precision_weighted_methods_need_no_correction_on_gaussian_shards(method):
    data, draws = conjugate_data(), 20_000
    merged = cb.barycenter(exact_shards(data, SIZES, "likelihood", draws), SIZES, method)
    assert cb.bw_uvp(merged, exact_posterior(data), whitened=True) < 10 * noise(3, draws)


@pytest.mark.parametrize(
    ("method", "keeps_skew"), [("gaussian", False), ("location-scatter", True), ("swiss", True)]
)
def test_methods_that_pool_draws_keep_their_shape(method, keeps_skew):
    rng = np.random.default_rng(0)
    inputs = [shift + rng.gamma(2, scale, (5_000, 1)) for shift, scale in ((0, 1), (3, 2))]
    found = skew(cb.barycenter(inputs, method=method).sample(20_000, seed=0)[:, 0])
    assert found == pytest.approx(np.sqrt(2) * keeps_skew, abs=0.3)


def test_closed_forms_do_not_import_torch():
    script = f"""
import sys, numpy as np, consensus_bary as cb
shards = list(np.random.default_rng(0).normal(size=(2, 500, 2)))
for method in {list(CLOSED_FORMS)}:
    cb.barycenter(shards, method=method)
cb.run("bike", method="swiss", reference=False, draws=200)
sys.exit("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
