import numpy as np
import pytest
import torch

import consensus_bary as cb
from consensus_bary.barycenters.geometry.costs import read_cost

pytestmark = pytest.mark.filterwarnings("ignore:The barycenter did not converge")


@pytest.mark.parametrize(
    ("cost", "norm", "expected"),
    [(2, 2, 25), (3, 2, 125), (1, 1, 7), (2, np.inf, 16), ([[2, 1], [1, 1]], 2, 10)],
)
def test_costs_have_their_textbook_values(cost, norm, expected):
    between = read_cost(cost, norm, np.zeros((3, 2)), torch.device("cpu")).between
    assert between(torch.tensor([4.0, -3.0]), torch.ones(2)).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "scale"), [(4, 1e-8), (lambda x, y: (x - y).square().square().sum(-1), 1)])
def test_a_quartic_cost_matches_its_exact_answer(rng, cost, scale):
    """Weights of 8 to 1 put every quantile a third of the way across, where squares would give a ninth."""
    inputs = [rng.normal(0, 1, 10_000) * scale, rng.normal(3, 1.6, 10_000) * scale]
    fit = cb.barycenter(inputs, [8, 1], cost=cost, steps=600, batch_size=64)
    assert cb.bw_uvp(fit, ([scale], [[(1.2 * scale) ** 2]])) < 0.5
    assert not fit.info["align"]


def test_mahalanobis_cost_is_euclidean_after_a_change_of_coordinates(gaussians, pot_barycenter):
    root = np.array([[5, 2, 0], [0, 1, 1], [0, 0, 0.3]])
    mean, cov = pot_barycenter([x @ root.T for x in gaussians])
    back = np.linalg.inv(root)
    truth = (back @ mean, back @ cov @ back.T)
    assert cb.bw_uvp(cb.barycenter(gaussians, cost=root.T @ root), truth) < 0.02
    assert cb.bw_uvp(cb.barycenter(gaussians), truth) > 0.2


def test_point_masses_under_absolute_cost_meet_at_their_median():
    fit = cb.barycenter([np.full(3, value) for value in (0.0, 1.0, 10.0)], cost=1)
    assert fit.mean == pytest.approx([1], abs=1e-4)


@pytest.mark.slow
def test_absolute_cost_takes_the_middle_input_at_every_quantile(rng):
    inputs = [rng.normal(place, width, 10_000) for place, width in [(-6, 1.5), (0, 1), (12, 2)]]
    fit = cb.barycenter(inputs, cost=1, family="mixture", components=4, steps=600, batch_size=64)
    assert cb.bw_uvp(fit, inputs[1]) < 1
