"""The checks on the oracles must catch one that stopped short."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.oracles import converged, mixed
from tests.support import count_table


def test_a_fit_that_claims_to_have_converged_far_from_the_top_is_caught():
    model = smf.poisson("y ~ x + g", count_table())
    assert converged(model.fit(disp=0)).llf > -2_500
    early = model.fit(method="bfgs", gtol=0.05, start_params=np.zeros(4), disp=0)
    assert early.mle_retvals["converged"]
    with pytest.raises(AssertionError):
        converged(early)


def test_one_chain_that_drifts_is_caught():
    draws = np.random.default_rng(0).normal(size=(1, 2_000, 2))
    assert mixed({"b": draws})["b"] is draws
    draws[0, :, 1] += np.linspace(0, 1, 2_000)
    with pytest.raises(AssertionError, match="b"):
        mixed({"b": draws})
