"""CRWB: Li, Genevay, Yurochkin and Solomon, "Continuous Regularized Wasserstein Barycenters" (2020).

It maximises Σ αₙ E[fₙ(x) − (fₙ(x) + gₙ(y) − Σ αₘgₘ(y) − ‖x − y‖²/2)₊²/2ε], with y uniform on a box around
the inputs. The barycenter is each input pushed through x − ∇fₙ(x). Here the penalty sees every pair of a
batch, and each potential has a quadratic form beside its network.
"""

import torch
from torch import Tensor, nn

from workflows.paper.rivals.networks import Rival, adam, batch, descend, gradient, perceptrons


class Potentials(nn.Module):
    def __init__(self, count: int, dim: int) -> None:
        super().__init__()
        self.form, self.network = (
            nn.Parameter(torch.zeros(count, dim, dim)),
            perceptrons(count, (dim, 64, 64), 1),
        )

    def forward(self, points: Tensor) -> Tensor:
        return (points @ self.form * points).sum(-1) / points.shape[-1] ** 0.5 + self.network(points)[..., 0]


class CRWB(Rival):
    def __init__(self, inputs: Tensor, rate: float = 0.01, epsilon: float = 1e-4, size: int = 256) -> None:
        super().__init__()
        count, _, dim = inputs.shape
        self.f, self.g, self.epsilon, self.size = (
            Potentials(count, dim),
            Potentials(count, dim),
            epsilon * dim,
            size,
        )
        self.low, self.high = inputs[:, :1024].flatten(0, 1).aminmax(dim=0)
        self.optimisers = [adam(self.parameters(), rate)]

    def step(self, inputs: Tensor) -> None:
        x = batch(inputs, self.size)
        y = torch.lerp(self.low, self.high, torch.rand(x.shape[1:])).expand_as(x)
        f, g = self.f(x), self.g(y)
        of_x, of_y = f - x.square().sum(-1) / 2, g - g.mean(0) - y.square().sum(-1) / 2
        violations = torch.baddbmm(of_x[:, :, None] + of_y[:, None], x, y.mT).relu()
        descend(self.optimisers[0], violations.square().mean() / (2 * self.epsilon) - f.mean())

    def sample(self, inputs: Tensor) -> Tensor:
        return inputs - gradient(self.f, inputs, differentiable=False)
