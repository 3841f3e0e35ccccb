"""Two estimates of the gradient for the family's parameters."""

from typing import Any

import torch
from torch import Tensor

from consensus_bary.barycenters.variational.families import FirstVariation, WeightedPoints


def pathwise_gradient(vector: Tensor, batch: WeightedPoints, field: FirstVariation) -> Tensor:
    surrogate = (batch.points * field.gradients).sum() + batch.weights @ field.values
    return torch.autograd.grad(surrogate, vector)[0]


def score_gradient(vector: Tensor, log_density: Tensor, weights: Tensor, values: Tensor) -> Tensor:
    """E[h·value], where h = ∇ log ν′ is the score."""
    return pull_back(log_density, weights * values, [vector])[0]


def control_variate(vector: Tensor, log_density: Tensor, weights: Tensor, values: Tensor) -> Tensor:
    """The paper's a* = Cov(f, h)/Var(h) = E[‖h‖²·value]/E‖h‖², for each point from all the others.

    Leaving the point out keeps the gradient unbiased. ‖h‖² is estimated by the square of h along one
    random direction, which costs two backward passes and not one per point.
    """
    probe = torch.ones_like(log_density, requires_grad=True)
    (total,) = pull_back(log_density, probe, [vector], create_graph=True)
    (along,) = pull_back(total, torch.randn_like(vector), [probe], retain_graph=True)
    squares = weights * along.square()
    level = weights @ values
    products = squares * (values - level)
    return level + (products.sum() - products) / (squares.sum() - squares).clamp(min=1e-30)


def pull_back(values: Tensor, upstream: Tensor, sources: list[Tensor], **graph: Any) -> tuple[Tensor, ...]:
    """A vector-Jacobian product. `grad_outputs` would make torch import sympy, which takes a second."""
    return torch.autograd.grad((values * upstream).sum(), sources, **graph)
