"""A preconditioner for a cold start: each input's linear map to ν, learnt from batches like a potential."""

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor
from consensus_bary.barycenters.objectives.debiased_dual import DebiasedDual, DualEstimate
from consensus_bary.barycenters.objectives.kernels import QuadraticKernel
from consensus_bary.barycenters.variational.families import FirstVariation, WeightedPoints, lower_factors


class LearntAlignment:
    """For any positive definite B, and u = B⁻¹x,

        ‖x − y‖² = (u − y)ᵀB(u − y) + xᵀ(I − B⁻¹)x + yᵀ(I − B)y.

    The last two terms are a pair of potentials that never break their constraint, so they need no ε. Each B
    starts at I and ascends their mean. The regularised problem is left with what no linear map explains.
    """

    def __init__(self, dual: DebiasedDual, weights: np.ndarray, device: torch.device) -> None:
        assert isinstance(dual.kernel, QuadraticKernel)
        self._dual = dual
        self._kernel = dual.kernel
        dim = dual.kernel.dim
        self._maps = [tensor(np.zeros((len(weights), dim, n)), device).requires_grad_() for n in (1, dim)]
        self.parameters = [*dual.parameters, *self._maps]
        self.epsilon = dual.epsilon
        self.unit = dual.unit
        self._weights = tensor(weights, device)
        self._scale = dim**-0.5  # of the kernel's couplings, which have norm one

    def evaluate(self, inputs: Tensor, y: WeightedPoints) -> DualEstimate:
        lower = lower_factors(*self._maps)
        with torch.no_grad():
            maps = lower @ lower.mT
            half = torch.linalg.solve_triangular(lower, inputs, upper=False)
            aligned = torch.linalg.solve_triangular(lower.mT, half, upper=True)
            excess = aligned @ aligned.mT / inputs.shape[-1] - (y.points * y.weights) @ y.points.T
            in_points = self._scale * (y.points - torch.tensordot(self._weights, maps, 1) @ y.points)
            values = (in_points * y.points).sum(0) / 2
            of_inputs = self._scale / 2 * self._weights @ (inputs.square() - half.square()).sum(1).mean(1)
        # The gradient for B is E uuᵀ − E yyᵀ.
        map_ascent = torch.autograd.grad((lower * (excess @ lower.detach())).sum(), self._maps)
        self._kernel.couplings = (self._scale * maps).repeat(2, 1, 1)
        objective, ascent, field = self._dual.evaluate(aligned, y)
        return DualEstimate(
            objective + of_inputs + values @ y.weights,
            [*ascent, *map_ascent],
            FirstVariation(field.values + values, field.gradients + in_points * y.weights),
        )
