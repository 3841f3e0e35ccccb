"""SCWB: Fan, Taghvaei and Chen, "Scalable Computations of Wasserstein Barycenter via Input Convex Neural
Networks" (2021).

A generator h, and convex fₙ and gₙ for each input, solve
min over h, max over f, min over g of  Σ αₙ E[fₙ(∇gₙ(x)) − x·∇gₙ(x) − fₙ(h(z))] + E‖h(z)‖²/2.
"""

import torch
from torch import Tensor, nn

from workflows.paper.rivals.networks import ConvexNetworks, Rival, adam, batch, descend, gradient, perceptrons


class Generator(nn.Module):
    def __init__(self, dim: int) -> None:
        super().__init__()
        self.shear, self.network = nn.Parameter(torch.zeros(dim, dim)), perceptrons(1, (dim, 64), dim)

    def forward(self, noise: Tensor) -> Tensor:
        return noise + (noise @ self.shear) / len(self.shear) ** 0.5 + self.network(noise) / 64


class SCWB(Rival):
    def __init__(
        self, inputs: Tensor, rate: float = 0.01, size: int = 256, loops: tuple[int, int] = (2, 2)
    ) -> None:
        super().__init__()
        count, _, dim = inputs.shape
        self.f, self.g, self.h = ConvexNetworks(count, dim), ConvexNetworks(count, dim), Generator(dim)
        self.optimisers = [adam(part.parameters(), rate, momentum=0.5) for part in (self.f, self.g, self.h)]
        self.size, self.loops = size, loops

    def step(self, inputs: Tensor) -> None:
        x, (for_f, for_g, for_h) = batch(inputs, self.size), self.optimisers
        y = self.h(torch.randn_like(x[:1])).expand_as(x)
        for _ in range(self.loops[0]):
            for _ in range(self.loops[1]):
                moved = gradient(self.g, x)
                descend(for_g, (self.f(moved) - (x * moved).sum(-1)).mean())
                self.g.keep_convex()
            descend(for_f, (self.f(y.detach()) - self.f(moved.detach())).mean())
            self.f.keep_convex()
        descend(for_h, (y.square().sum(-1) / 2 - self.f(y)).mean())

    def sample(self, inputs: Tensor) -> Tensor:
        return self.h(torch.randn_like(inputs).flatten(0, 1)[None]).view_as(inputs)
