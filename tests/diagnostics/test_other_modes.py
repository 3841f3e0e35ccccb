import numpy as np
import pytest

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.search.modes import find_peaks
from consensus_bary.core.search.starts import Start, scattered_starts
from consensus_bary.diagnostics.other_modes import highest_other_mode
from tests.densities import among_normals, labels, normal, normal_mixture


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("strays", [1, 10])
def test_scatter_between_shards_does_not_hide_a_valley(strays, seed):
    density = among_normals(normal_mixture([0.5, 0.5], [0, 8], np.ones(2)), 1, np.eye(10))
    places = np.sqrt(20) * np.random.default_rng(seed).normal(size=(20, 10)) * (np.arange(10) > 0)
    leads = [Start(place, shard=k + 1, is_visited=True) for k, place in enumerate(places)]
    leads += [Start(places[k] + 8 * np.eye(10)[0], shard=k + 1, is_visited=True) for k in range(strays)]
    fit = Mixture.gaussian(np.zeros(10), np.eye(10))
    found = highest_other_mode(find_peaks(fit, leads, density), fit, labels(10))
    assert found.parameter == "x0"
    assert found.log_density_gap == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("distance", [300, 5_000])
def test_guesses_reach_a_mode_that_ample_data_have_made_remote(distance, seed):
    density = among_normals(normal_mixture([0.5, 0.5], [0, distance], np.ones(2)), 1, np.eye(4))
    fit = Mixture.gaussian(np.zeros(4), np.eye(4))
    leads = scattered_starts(fit, np.random.default_rng(seed))
    found = highest_other_mode(find_peaks(fit, leads, density), fit, labels(4))
    assert found.log_density_gap == pytest.approx(0, abs=0.01)


def test_distant_shards_around_one_peak_are_no_second_mode():
    mean, cov = np.array([3.0, -1.0]), np.array([[1.0, 0.9], [0.9, 1.0]])
    leads = [
        Start(point, shard=k, is_visited=True)
        for k, point in enumerate(50 * np.random.default_rng(0).normal(size=(20, 2)), 1)
    ]
    assert len(find_peaks(Mixture.gaussian(mean, cov), leads, normal(mean, cov))) == 1
