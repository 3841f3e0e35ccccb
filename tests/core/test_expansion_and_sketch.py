import numpy as np
import pytest
from scipy.optimize import approx_fprime

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.correlation import CorrelationFactor, angles_of
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.sketch import Sketch


def poisson(rng, dim):
    x = rng.normal(size=(5_000, dim)) + 0.5

    def density(points):
        eta = points @ x.T
        return (eta - np.exp(eta)).sum(1), (1 - np.exp(eta)) @ x

    return density, Mixture.gaussian(np.zeros(dim), np.linalg.inv(x.T @ x))


@pytest.mark.parametrize(("dim", "order"), [(1, 4), (4, 4), (14, 3)])
def test_an_expansion_reaches_far_past_its_points_and_knows_its_error(dim, order):
    rng = np.random.default_rng(dim)
    density, laplace = poisson(rng, dim)
    points = laplace.sample(500, rng)
    expansion, far = Expansion.of(laplace, points, density(points)[1]), 3 * laplace.sample(20, rng)
    errors, laplace_errors = (
        np.linalg.norm((fit(far)[1] - density(far)[1]) @ laplace.factor, axis=1)
        for fit in (expansion, laplace.density)
    )
    assert len(expansion.tensors) == order and errors.mean() < laplace_errors.mean() / 5
    assert (
        errors.mean() < 5 * expansion.gradient_error(np.linalg.norm(laplace.standardised(far), axis=1)).mean()
    )
    for point in (far[0], 100 * far[1]):
        numeric = approx_fprime(point, lambda at: expansion(at[None])[0][0], 1e-8)
        np.testing.assert_allclose(expansion(point[None])[1][0], numeric, rtol=1e-3, atol=0.1)
    assert (expansion(1e3 * np.vstack([far, -far]))[0] < 0).all()


def test_a_mixtures_gradient():
    rng = np.random.default_rng(0)
    mixture = Mixture(
        np.array([0.3, 0.7]), rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)) + 2 * np.eye(3)
    )
    point = rng.normal(size=3)
    numeric = approx_fprime(point, lambda at: mixture.log_prob(at[None])[0], 1e-7)
    np.testing.assert_allclose(mixture.density(point[None])[1][0], numeric, atol=1e-5)


def test_angles_come_back_from_their_factor():
    angles, entries = np.random.default_rng(0).normal(0, 2, (5, 6)), np.tril_indices(4, -1)
    np.testing.assert_allclose(angles_of(3 * CorrelationFactor(angles, entries, 4).matrix, entries), angles)


@pytest.mark.parametrize("values", [6, 300, 5_000, 2**60])
def test_sketches_of_separate_samples_share_nothing_however_often_values_repeat(values):
    rng, mixer = np.random.default_rng(values), np.uint64(0x9E3779B97F4A7C15)
    for _ in range(200):
        draws = (rng.integers(values, size=rng.integers(5, 3_000), dtype=np.uint64) for _ in range(2))
        one, other = (
            Sketch.of(((own * mixer) >> np.uint64(20)) ** 2 >> np.uint64(24), 4_096) for own in draws
        )
        assert one.shared(other, has_repeats=True) == 0


def test_a_sketch_counts_what_is_shared():
    hashes = np.random.default_rng(0).integers(2**63, size=30_000, dtype=np.uint64)
    one, other = Sketch.of(hashes[:20_000], 4_096), Sketch.of(hashes[15_000:], 4_096)
    assert one.shared(other, has_repeats=False) == pytest.approx(5_000, abs=4 * np.sqrt(3e8 / 4_096))
