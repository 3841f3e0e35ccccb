"""CWB: Korotin, Li, Solomon and Burnaev, "Continuous Wasserstein-2 Barycenter Estimation without Minimax
Optimization" (2021).

Each input has a convex potential towards the barycenter and one back. The loss is their correlation, with
one penalty unless their gradients undo each other, and one where those back average to more than ‖y‖²/2.
"""

import torch
from torch import Tensor

from workflows.paper.rivals.networks import ConvexNetworks, Rival, adam, batch, descend, gradient

# The paper's λ, τ and γ.
_CYCLE, _CONGRUENCE, _PRIOR_SHARE = 10.0, 5.0, 0.2


class CWB(Rival):
    def __init__(self, inputs: Tensor, rate: float = 0.01, size: int = 256) -> None:
        super().__init__()
        count, _, dim = inputs.shape
        self.there, self.back, self.size = ConvexNetworks(count, dim), ConvexNetworks(count, dim), size
        self.optimisers = [adam(self.parameters(), rate)]

    def step(self, inputs: Tensor) -> None:
        x = batch(inputs, self.size)
        y = gradient(self.there, x)
        # Where the gradients undo each other, the correlation has no slope in the first potential.
        correlation = -self.back(y.detach()).mean()
        cycle = (gradient(self.back, y) - x).square().sum(-1).mean()
        pushed = y.detach().transpose(0, 1).flatten(0, 1)[: round((1 - _PRIOR_SHARE) * self.size)]
        probes = torch.cat([pushed, torch.randn(self.size - len(pushed), x.shape[-1])])
        excess = (self.back(probes.expand_as(x)).mean(0) - probes.square().sum(-1) / 2).relu().mean()
        descend(self.optimisers[0], correlation + _CYCLE * cycle + _CONGRUENCE * excess)
        self.there.keep_convex()
        self.back.keep_convex()

    def sample(self, inputs: Tensor) -> Tensor:
        return gradient(self.there, inputs, differentiable=False)
