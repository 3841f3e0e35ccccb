"""What the rivals share: networks that run side by side, one for each input, and the form of a solver."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


class Rival(nn.Module):
    """A solver for inputs of equal weight, held as (inputs, draws, D)."""

    optimisers: list[torch.optim.Optimizer]

    def step(self, inputs: Tensor) -> None:
        raise NotImplementedError

    def sample(self, inputs: Tensor) -> Tensor:
        """As many draws of the barycenter as there are in `inputs`, and in the same shape."""
        raise NotImplementedError


def batch(inputs: Tensor, size: int) -> Tensor:
    return inputs[:, torch.randint(inputs.shape[1], (size,))]


def adam(parameters: Iterable[Tensor], rate: float, momentum: float = 0.9) -> torch.optim.Adam:
    return torch.optim.Adam(parameters, rate, betas=(momentum, 0.99), fused=True)


def descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward(inputs=optimiser.param_groups[0]["params"])
    optimiser.step()


def gradient(network: nn.Module, points: Tensor, differentiable: bool = True) -> Tensor:
    points = points if points.requires_grad else points.detach().requires_grad_()
    return torch.autograd.grad(network(points).sum(), points, create_graph=differentiable)[0]


class Linear(nn.Module):
    def __init__(self, count: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(count, inputs, outputs).uniform_(-gain, gain) / inputs**0.5)
        self.bias = nn.Parameter(torch.empty(count, 1, outputs).uniform_(-gain, gain) / inputs**0.5)

    def forward(self, points: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, points, self.weight)


def perceptrons(count: int, widths: Sequence[int], outputs: int) -> nn.Sequential:
    """They start at zero."""
    hidden = [part for pair in pairwise(widths) for part in (Linear(count, *pair), nn.ReLU())]
    return nn.Sequential(*hidden, Linear(count, widths[-1], outputs, gain=0.0))


class ConvexNetworks(nn.Module):
    """Input-convex networks (Amos et al., 2017) beside a convex quadratic, from (count, S, D) to (count, S).

    They start near ‖x‖²/2, whose gradient is the identity, so they need no pretraining.
    """

    def __init__(self, count: int, dim: int, width: int = 32) -> None:
        super().__init__()
        self.shear = nn.Parameter(torch.zeros(count, dim, dim))
        self.entry, self.affine = Linear(count, dim, 2 * width), Linear(count, dim, 1, gain=0.0)
        self.inner = nn.Parameter(torch.rand(count, width, width))
        self.readout = nn.Parameter(torch.rand(count, width, 1) / 10)

    def forward(self, points: Tensor) -> Tensor:
        first, second = self.entry(points).chunk(2, dim=-1)
        width, dim = first.shape[-1], points.shape[-1]
        hidden = functional.celu(torch.baddbmm(second, functional.celu(first), self.inner, alpha=1 / width))
        sheared = torch.baddbmm(points, points, self.shear, alpha=dim**-0.5)
        rest = torch.baddbmm(self.affine(points), hidden, self.readout, alpha=1 / width)
        return sheared.square().sum(-1) / 2 + rest[..., 0]

    @torch.no_grad()
    def keep_convex(self) -> None:
        self.inner.clamp_(min=0)
        self.readout.clamp_(min=0)
