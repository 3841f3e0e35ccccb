import pytest
import torch

from consensus_bary.barycenters.variational.families import WeightedPoints


def test_potentials_learn_from_points_of_a_light_component(trainer_for, gaussians):
    trainer = trainer_for(gaussians, family="mixture", components=2, batch_size=32)
    trainer.step(1)
    batch, inputs = trainer.family.draw(), torch.randn(3, 3, 32, generator=torch.manual_seed(0))
    weights = torch.cat([torch.zeros(16), torch.full((16,), 1 / 16)])
    twins = trainer.family.copies(3)
    trainer.family.copies = lambda _: twins

    def ascent(stretch):
        points = batch.points.detach() * torch.where(weights > 0, 1.0, stretch)
        return trainer.dual.evaluate(inputs, WeightedPoints(points, weights)).ascent[0].numpy()

    assert ascent(1.0) == pytest.approx(ascent(1.0))
    assert ascent(1.0) != pytest.approx(ascent(2.0), rel=0.01)
