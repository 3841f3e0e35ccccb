import numpy as np

from consensus_bary.core.numerics import Mixture
from consensus_bary.finish.mcmc.independence.heavy_tails import HeavyTailed, SinhAxes


def test_its_density_is_that_of_its_draws():
    """Only then do the weights of any other law average one, and give that law's mean."""
    rng, basis = np.random.default_rng(0), np.array([[2.0, 0.3], [-1.0, 0.5]])
    plain = Mixture(np.array([0.7, 0.3]), np.array([[0.0, 0.0], [3.0, 1.0]]), np.array([np.eye(2), basis]))
    proposal = HeavyTailed.replacing_first(
        plain, SinhAxes(np.ones(2), basis, 1), Mixture.gaussian(np.array([0.2, 0]), np.diag([1.5, 2]))
    )
    target, points = Mixture.gaussian(np.array([2.0, 0.5]), basis @ basis.T), proposal.sample(100_000, rng)
    weights = np.exp(target.log_prob(points) - proposal.log_prob(points))
    terms = weights[:, None] * np.column_stack([np.ones(len(points)), points])
    assert (np.abs(terms.mean(0) - [1, 2, 0.5]) < 4 * terms.std(0) / 100_000**0.5).all()
