"""The objective of Algorithm 1 in Chi et al. (2023), as printed."""

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor, widest_float
from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.objectives.debiased_dual import DualEstimate
from consensus_bary.barycenters.objectives.potentials import Networks
from consensus_bary.barycenters.objectives.regularizers import REGULARIZERS
from consensus_bary.barycenters.options import SolverOptions
from consensus_bary.barycenters.tuning import Tuning
from consensus_bary.barycenters.variational.families import FirstVariation, WeightedPoints

# The paper does not state its ε. This is in units of the inputs' variance per coordinate.
_EPSILON = 0.1


class PaperDual:
    """Σ αₙ [φₙ + F(φₙ + ψₙ − ψ̄ − c) + F(Σₗ c(xˡ, y^σ(l)) − φₙ − ψₙ + ψ̄)], where ψ̄ = Σ αₙψₙ and σ reverses."""

    def __init__(
        self, frame: SolverFrame, options: SolverOptions, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        device = options.device
        self._cost = options.cost.between
        self._dtype = widest_float(device)
        self._regularizer = REGULARIZERS[options.regularizer]
        self._is_cyclical = options.cyclical == "reversed"
        self._weights = tensor(frame.weights, device)
        self._basis, self._origin, self._means = (
            tensor(array, device, self._dtype)
            for array in (frame.basis, frame.subspace.origin, frame.means[:, None])
        )
        self._networks = Networks(2 * len(frame.weights), (frame.dim, *tuning.hidden), rng, device)
        self.parameters = self._networks.parameters
        x, y = (
            self._origin + self._offsets(tensor(z, device)) for z in rng.standard_normal((2, frame.dim, 4096))
        )
        self.unit = float(self._cost(x, y).mean()) / (2 * frame.dim)
        self.epsilon = options.epsilon or _EPSILON * self.unit

    def evaluate(self, inputs: Tensor, y: WeightedPoints) -> DualEstimate:
        points = y.points.detach().requires_grad_()
        phi, psi = self._networks(torch.cat([inputs, points.expand_as(inputs)]))[:, 0].chunk(2)
        sums = phi + psi - self._weights @ psi
        penalties = self._f(sums - self._costs(inputs, points))
        if self._is_cyclical:
            slack = self._costs(inputs, points.flip(-1)) - sums
            penalties = penalties + self._f(slack.sum(1, keepdim=True))
        values = self._weights @ penalties
        objective = self._weights @ phi.mean(1) + values @ y.weights
        *ascent, gradients = torch.autograd.grad(objective, [*self.parameters, points])
        return DualEstimate(objective.detach(), ascent, FirstVariation(values.detach(), gradients))

    def _f(self, t: Tensor) -> Tensor:
        epsilon = self.epsilon / self.unit
        return -epsilon * self._regularizer.penalty(t / epsilon)

    def _offsets(self, points: Tensor) -> Tensor:
        return points.mT.to(self._dtype) @ self._basis.T

    def _costs(self, x: Tensor, y: Tensor) -> Tensor:
        costs = self._cost(self._means + self._offsets(x), self._origin + self._offsets(y))
        return (costs / self.unit).float()
