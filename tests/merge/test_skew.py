"""Shards of a Poisson rate are gamma, and so is their product. Errors are in its standard deviations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import consensus_bary as cb
from consensus_bary.merge.precision import product_moments
from consensus_bary.merge.skew import skew_shift
from tests.support import matrix

EVENTS = np.array([2, 7, 4, 3, 8, 5, 2, 5])
SHAPES = 1 + len(EVENTS) * EVENTS
EXACT = stats.gamma(1 + EVENTS.sum())


def combine(shards, **options):
    frames = [pd.DataFrame({"rate": shard}) for shard in shards]
    return cb.combine(frames, tempering="likelihood", positive="rate", out_draws=100_000, **options)


def shift_of(shards, weights):
    mean, cov = product_moments(shards, weights)
    return mean, skew_shift(shards, weights, mean, cov)


@pytest.mark.parametrize("sizes", [np.ones(8), np.array([1, 1, 1, 1, 1, 2, 1, 1])])
@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[1e-6, 3e5], [2e-6, -1e5]])])
def test_the_shift_finds_the_mean_of_a_log_gamma_product(sizes, mixing):
    rng, weights = np.random.default_rng(0), sizes / sizes.sum()
    shards = [
        np.column_stack([np.log(rng.gamma(1 + events / weight, size=40_000)), rng.normal(size=40_000)])
        @ mixing
        for events, weight in zip(EVENTS, weights, strict=True)
    ]
    mean, shift = (vector @ np.linalg.inv(mixing) for vector in shift_of(shards, weights))
    exact = stats.loggamma(1 + EVENTS.sum())
    # The pooled skew has a standard error of √(6/100,000), the shift five times that, and this is four.
    assert abs(mean[0] + shift[0] - exact.mean()) / exact.std() < 0.16 < 0.4 < abs(shift[0]) / exact.std()


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_noise_is_not_taken_for_skew_even_in_slow_chains(memory):
    sizes = []
    for rng in map(np.random.default_rng, range(10)):
        chains = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(8, 2_000, 10)), axis=1)
        shards = list(chains + rng.normal(0, np.sqrt(8), (8, 1, 10)))
        sizes.append(np.abs(shift_of(shards, np.full(8, 1 / 8))[1]).max())
    assert np.median(sizes) == 0
    assert max(sizes) < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_without_a_model_the_solver_keeps_a_mild_skew():
    shards = np.random.default_rng(0).gamma(SHAPES, size=(8_000, len(SHAPES))).T
    levels = np.array([0.01, 0.5, 0.99])

    def lopsidedness(quantiles):
        return np.log(quantiles) @ [1, -2, 1] / stats.loggamma(1 + EVENTS.sum()).std()

    result = combine(shards)
    found, exact = np.quantile(matrix(result.posterior), levels), EXACT.ppf(levels)
    error = cb.bw_uvp(matrix(result.posterior), (EXACT.mean(), EXACT.var()))
    assert error < result.metrics["without_model"]["estimated_error"] < 10
    assert abs(found[1] - exact[1]) < 0.2 * EXACT.std()
    assert lopsidedness(found) == pytest.approx(lopsidedness(exact), rel=0.5)


def test_shards_pressed_against_a_bound_are_flagged():
    places = np.array([-4, -2, -1, 0.5, 1.5, 3, 4, 6])
    shards = [stats.truncnorm.rvs(-place, np.inf, place, size=4_000, random_state=0) for place in places]
    with pytest.warns(cb.ConsensusBaryWarning, match="too skewed"):
        result = combine(shards, method="gaussian")
    assert result.verdict == "failed" and any("piles up at a bound" in reason for reason in result.reasons)
