import numpy as np
import pytest
import torch

from consensus_bary.barycenters.geometry.subspace import find_subspace, full_rank_draws
from consensus_bary.barycenters.options import read_options
from consensus_bary.barycenters.training.build import build_trainer
from consensus_bary.barycenters.weighted_inputs import read_inputs
from tests.oracles import bures_barycenter


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def gaussians():
    """Three Gaussian samples in 3-D, of different lengths, places and orientations."""
    rng = np.random.default_rng(1)
    return [
        rng.standard_normal((count, 3)) * [0.5, 1, 2] @ np.linalg.qr(rng.standard_normal((3, 3)))[0] + place
        for count, place in [(4000, -2), (6000, 0), (5000, 3)]
    ]


@pytest.fixture(scope="session")
def pot_barycenter():
    """POT's Bures barycenter of the samples' moments."""

    def solve(inputs, weights=None):
        weights = np.ones(len(inputs)) if weights is None else np.asarray(weights, float)
        means = np.array([x.mean(axis=0) for x in inputs])
        covariances = np.array([np.atleast_2d(np.cov(x.T)) for x in inputs])
        weights = weights / weights.sum()
        return weights @ means, bures_barycenter(covariances, weights)

    return solve


@pytest.fixture
def trainer_for():
    """The solver's parts before any step, on any device."""

    def build(draws, device="cpu", **given):
        options, inputs = read_options(given, draws[0], 0, torch.device(device)), read_inputs(draws, None, 0)
        subspace = find_subspace(inputs)
        return build_trainer(options, inputs, subspace, full_rank_draws(inputs, subspace))[1]

    return build
