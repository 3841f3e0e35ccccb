import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from consensus_bary.diagnostics import mixing
from consensus_bary.diagnostics.importance import smooth_weights
from tests.any_arviz import psislw


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (4, 9), (2, 4)])
def test_they_are_arvizs(chains, length):
    rng = np.random.default_rng(length)
    columns = [
        lfilter([1], [1, -lag], rng.normal(size=(chains, length))) for lag in (-0.9, -0.3, 0, 0.5, 0.99)
    ]
    columns += [columns[2].round(), columns[2] + 3 * np.arange(chains)[:, None], np.exp(5 * columns[3])]
    stacked = np.stack(columns, axis=2)
    np.testing.assert_allclose(mixing.rhat(stacked), list(map(az.rhat, columns)))
    for method, ours in {"bulk": mixing.bulk_ess, "tail": mixing.tail_ess, "mean": mixing.mean_ess}.items():
        options = {"method": method} | ({"prob": (0.05, 0.95)} if method == "tail" else {})
        np.testing.assert_allclose(ours(stacked), [az.ess(column, **options) for column in columns])
    np.testing.assert_allclose(mixing.ebfmi(columns[3]), az.bfmi(columns[3]))


def test_a_column_with_a_missing_value_does_not_pass():
    chains = np.random.default_rng(0).normal(size=(4, 100, 2))
    chains[1, 5, 0] = np.nan
    for statistic in (mixing.rhat, mixing.bulk_ess, mixing.tail_ess):
        assert np.isnan(statistic(chains)).tolist() == [True, False]


@pytest.mark.parametrize("shape", [0.01, 0.6, 3.0])
def test_pareto_smoothing_is_arvizs(shape):
    logs = shape * np.random.default_rng(0).exponential(size=3_600)  # Both ArviZ releases smooth 180.
    (weights, k_hat), (expected, theirs) = smooth_weights(logs), psislw(logs)
    np.testing.assert_allclose([*weights, k_hat], [*np.exp(expected), theirs], rtol=1e-6)


def test_a_few_weights_that_hold_everything_have_a_high_k_hat():
    assert smooth_weights(np.r_[0, -3, -2_000 - np.arange(498.0)])[1] > 0.7
