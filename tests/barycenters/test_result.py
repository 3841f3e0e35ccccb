import numpy as np
import pytest
import torch
from scipy import stats

import consensus_bary as cb

pytestmark = pytest.mark.filterwarnings("ignore:The barycenter did not converge")


@pytest.fixture(scope="module")
def fit(gaussians):
    return cb.barycenter(gaussians)


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(2)
    inputs = [rng.exponential(1, 20_000), rng.uniform(0, 6, 20_000)]
    return inputs, cb.barycenter(inputs, family="mixture", components=8, batch_size=128, steps=400)


def test_draws_follow_the_moments_and_the_seed(fit):
    draws = fit.sample(50_000, seed=3)
    assert cb.bw_uvp(draws, fit, whitened=True) < 4 * 100 * 2 / len(draws)
    assert (draws == fit.sample(50_000, seed=3)).all()
    assert (draws != fit.sample(50_000, seed=4)).all()


def test_a_gaussian_density_equals_scipys(fit, rng):
    points = rng.standard_normal((4, 5, 3))
    np.testing.assert_allclose(
        fit.log_prob(points), stats.multivariate_normal(fit.mean, fit.cov).logpdf(points)
    )


def test_a_mixture_density_has_mass_one_and_the_right_mean(skewed):
    grid, width = np.linspace(-10, 15, 5001, retstep=True)
    mass = np.exp(skewed[1].log_prob(grid)) * width
    assert [mass.sum(), mass @ grid] == pytest.approx([1, skewed[1].mean[0]], rel=1e-4)


def test_gaussian_transport_is_pots_map(fit, gaussians):
    ot = pytest.importorskip("ot")
    x = gaussians[2]
    matrix, shift = ot.gaussian.bures_wasserstein_mapping(x.mean(axis=0), fit.mean, np.cov(x.T), fit.cov)
    np.testing.assert_allclose(fit.transport(x[:50], 2), x[:50] @ matrix + shift, atol=1e-6)


@pytest.mark.slow
def test_transport_between_shapes_matches_quantiles(skewed):
    inputs, fit = skewed
    first, second = (np.sort(x)[20::40] for x in inputs)
    exact = (first + second) / 2
    affine = (first - first.mean()) / first.std() * exact.std() + exact.mean()
    error = np.mean((fit.transport(first, 0) - exact) ** 2)
    assert error < 0.01 * exact.var()
    assert error < np.mean((affine - exact) ** 2) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "location-scatter"},
        {"family": "mixture", "components": 3, "steps": 8},
        {"family": torch.distributions.Laplace(torch.zeros(3), torch.ones(3)), "steps": 8},
    ],
)
def test_a_saved_fit_comes_back_whole_without_pickle(gaussians, tmp_path, options):
    fit, path = cb.barycenter(gaussians, **options), tmp_path / "fit"
    fit.save(path)
    with np.load(path, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)
    loaded, points = cb.Barycenter.load(path), fit.sample(20)
    assert (loaded.info, loaded.converged, repr(loaded)) == (fit.info, fit.converged, repr(fit))
    np.testing.assert_equal(loaded.history, fit.history)
    np.testing.assert_array_equal(loaded.sample(20), points)
    np.testing.assert_array_equal(loaded.log_prob(points), fit.log_prob(points))


def test_a_loaded_fit_still_transports(fit, gaussians, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = cb.Barycenter.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(loaded.transport(gaussians[0], 0), fit.transport(gaussians[0], 0))


def test_load_refuses_other_files(fit, tmp_path):
    fit.save(tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:500])
    (tmp_path / "empty").touch()
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    np.save(tmp_path / "array.npy", np.ones(3))
    for name in ("cut", "empty", "pickled.npz", "array.npy", "missing"):
        with pytest.raises(cb.InputError, match=name):
            cb.Barycenter.load(tmp_path / name)


def test_misuse_of_a_fit_is_explained(fit, gaussians):
    with pytest.raises(cb.InputError, match="last axis must have length 3"):
        fit.log_prob(np.ones((4, 2)))
    with pytest.raises(cb.InputError, match="there are 3 inputs"):
        fit.transport(gaussians[0], 3)
    with pytest.raises(cb.InputError, match="whole number"):
        fit.sample(-1)
    with pytest.raises(cb.InputError, match="quadratic cost"):
        cb.barycenter(gaussians, cost=3, steps=4).transport(gaussians[0], 0)
