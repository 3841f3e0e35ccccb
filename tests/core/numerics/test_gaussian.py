import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consensus_bary.core.numerics import gaussian
from tests.oracles import bures_barycenter

seeded = settings(derandomize=True, max_examples=25, deadline=None)


def covariances(seed, dim, count):
    factors = np.random.default_rng(seed).normal(size=(count, dim, 2 * dim + 1))
    return factors @ factors.transpose(0, 2, 1)


@pytest.mark.parametrize("scale", [1e-16, 1.0, 1e16])
def test_the_barycenter_agrees_with_pot_at_any_scale(scale):
    covs, weights = covariances(0, 4, 3), np.array([0.2, 0.3, 0.5])
    expected = bures_barycenter(covs, weights)
    np.testing.assert_allclose(gaussian.bures_barycenter(scale * covs, weights) / scale, expected, atol=1e-7)


@seeded
@given(st.integers(0, 999), st.integers(1, 6))
def test_the_distance_agrees_with_pot(seed, dim):
    first, second = covariances(seed, dim, 2)
    expected = ot.gaussian.bures_distance(first, second) ** 2
    assert gaussian.bures_squared(first, second) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@seeded
@given(
    st.integers(0, 999), st.integers(1, 6), st.sampled_from([gaussian.transport_matrix, gaussian.rescaling])
)
def test_maps_carry_one_covariance_to_the_other(seed, dim, find_map):
    source, target = covariances(seed, dim, 2)
    carry = find_map(source, target)
    np.testing.assert_allclose(carry @ source @ carry.T, target, atol=1e-8)


def test_whitening_ignores_units_and_drops_flat_directions():
    points = np.random.default_rng(0).normal(size=(100, 2)) * [1e-9, 1e9]
    cov = gaussian.covariance(np.column_stack([points, 2 * points[:, 0], np.zeros(100)]))
    white = gaussian.whitening(cov)
    np.testing.assert_allclose(white @ cov @ white.T, np.eye(2), atol=1e-10)
