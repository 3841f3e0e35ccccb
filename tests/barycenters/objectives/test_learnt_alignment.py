import numpy as np
import pytest
from scipy.stats import ortho_group

import consensus_bary as cb

pytestmark = pytest.mark.slow


def test_a_cold_start_settles_near_pot_with_no_closed_form(pot_barycenter, rng, monkeypatch):
    for name in ("bures_barycenter", "align"):
        monkeypatch.setattr(f"consensus_bary.barycenters.geometry.frame.{name}", None)
    widths, weights = np.geomspace(0.5, 2, 16), [3, 1, 2]
    inputs = [
        rng.standard_normal((20_000, 16)) * widths @ ortho_group.rvs(16, random_state=k) for k in range(3)
    ]
    fit = cb.barycenter(inputs, weights, start="cold")
    assert fit.converged
    # Twice the sampling noise of the draws.
    assert cb.bw_uvp(fit, pot_barycenter(inputs, weights)) < 2 * 100 * (1 + 17 / 4) / 60_000


def test_inputs_of_other_shapes_and_widths_get_a_gaussian_of_the_right_width(rng):
    inputs = [rng.exponential(1, 20_000), rng.uniform(0, 12, 20_000)]
    fit = cb.barycenter(inputs, start="cold", batch_size=128)
    # In one dimension the barycenter averages the quantiles.
    assert fit.cov[0, 0] ** 0.5 == pytest.approx(np.sort(inputs).mean(0).std(), rel=0.03)
