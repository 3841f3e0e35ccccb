"""The estimators, compared at fixed potentials over many batches."""

import numpy as np
import pytest
import torch

from consensus_bary.barycenters.variational.families import WeightedPoints
from consensus_bary.barycenters.variational.gradients import (
    control_variate,
    pathwise_gradient,
    score_gradient,
)

pytestmark = pytest.mark.slow

REPEATS = 200
SIZE = 64


def estimates(trainer, inputs, rng):
    """Pathwise, plain score and controlled score gradients, each (REPEATS, parameters)."""
    family, rows = trainer.family, []
    for _ in range(REPEATS):
        x = torch.tensor(np.array([rng.choice(points, SIZE).T for points in inputs]), dtype=torch.float32)
        batch = family.draw()
        field = trainer.dual.evaluate(x, WeightedPoints(batch.points.detach(), batch.weights.detach())).field
        rows.append([pathwise_gradient(family.vector, batch, field)])
        for controlled in (False, True):
            batch, log_density = family.draw_scored()
            values = trainer.dual.evaluate(x, batch).field.values + 1  # A constant must not matter.
            if controlled:
                values = values - control_variate(family.vector, log_density, batch.weights, values)
            rows[-1].append(score_gradient(family.vector, log_density, batch.weights, values))
    return np.array(rows).swapaxes(0, 1)


def standard_errors_apart(first, second):
    error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / len(first))
    return np.abs(first.mean(axis=0) - second.mean(axis=0)) / (error + 1e-7)


@pytest.mark.parametrize("components", [1, 2])
def test_estimators_agree_and_the_control_variate_lowers_the_variance(trainer_for, rng, components):
    torch.manual_seed(0)
    inputs = [rng.standard_normal((5000, 2)) * widths for widths in ([1.5, 0.3], [1.1, 0.5])]
    trainer = trainer_for(
        inputs, family="mixture", components=components, start="cold", epsilon=2.0, batch_size=SIZE
    )
    pathwise, plain, controlled = estimates(trainer, inputs, rng)
    assert standard_errors_apart(controlled, np.zeros_like(controlled)).max() > 10
    assert standard_errors_apart(pathwise, plain).max() < 4.5
    assert standard_errors_apart(pathwise, controlled).max() < 4.5
    assert controlled.var(axis=0).sum() < plain.var(axis=0).sum() / 2


def test_the_linear_control_keeps_the_mean_and_cuts_the_noise(trainer_for, gaussians):
    trainer = trainer_for(gaussians, batch_size=SIZE)
    trainer.family.vector.detach().add_(0.1)
    controlled = np.array([trainer.gradients()[1] for _ in range(REPEATS)])
    trainer.dual._control = None
    plain = np.array([trainer.gradients()[1] for _ in range(REPEATS)])
    assert standard_errors_apart(plain, np.zeros_like(plain)).max() > 10
    assert standard_errors_apart(controlled, plain).max() < 4.5
    assert controlled.var(axis=0).sum() < plain.var(axis=0).sum() / 5
