"""The debiased dual: Σ αₙ [OT_ε(μₙ, ν) − ½ OT_ε(twinₙ, ν)], with a pair of potentials for each term."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor
from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.objectives.kernels import (
    CostKernel,
    GeneralKernel,
    QuadraticKernel,
    mean_spread,
)
from consensus_bary.barycenters.objectives.potentials import Potentials
from consensus_bary.barycenters.objectives.regularizers import REGULARIZERS
from consensus_bary.barycenters.options import SolverOptions
from consensus_bary.barycenters.tuning import Tuning
from consensus_bary.barycenters.variational.families import (
    FirstVariation,
    MixtureFamily,
    VariationalFamily,
    WeightedPoints,
)
from consensus_bary.barycenters.variational.gradients import pull_back


class LinearControl:
    """At a large ε the plan is close to 1 + κ·uᵀCv, whose gradient in v has the known mean κ·C·E[uuᵀ]·C·v.

    So only the rest of the plan need be estimated from a batch, and most of the noise goes.
    """

    def __init__(self, kernel: QuadraticKernel, family: MixtureFamily) -> None:
        self._couplings = kernel.couplings.chunk(2)[0]
        self._family = family

    def mean_gradient(self, y: Tensor, shares: Tensor) -> Tensor:
        """Per unit of κ, summed over the problems. E[uuᵀ] is I for an input, and ν's own for a twin."""
        count, dim, _ = self._couplings.shape
        factor = self._family.factors()[0]
        gap = torch.eye(dim, device=y.device) - factor @ factor.T
        stacked = self._couplings.flatten(0, 1)
        inner = gap @ (stacked @ y).unflatten(0, (count, dim)) * shares[:count, None, None]
        return stacked.T @ inner.flatten(0, 1)


class DualEstimate(NamedTuple):
    objective: Tensor
    ascent: Sequence[Tensor]  # the gradient for each of the potentials' parameters
    field: FirstVariation


class DualObjective(Protocol):
    parameters: list[Tensor]
    epsilon: float
    unit: float  # of the objective

    def evaluate(self, inputs: Tensor, y: WeightedPoints) -> DualEstimate: ...


class DebiasedDual:
    """Each term is E f + E g − E R(κ·(f + g + gain))/κ, in units of its cost's spread, and κ = spread/ε.

    The gradient of R is the plan, so it is written out here. Autograd sees only the potentials, and
    never an (S, S) matrix.
    """

    def __init__(
        self,
        frame: SolverFrame,
        family: VariationalFamily,
        options: SolverOptions,
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> None:
        device = options.device
        self._control = None
        kernel: CostKernel
        if options.is_quadratic:
            kernel = QuadraticKernel(frame, options.cost, device)
            if tuning.is_easy and isinstance(family, MixtureFamily):
                self._control = LinearControl(kernel, family)
        else:
            kernel = GeneralKernel(frame, options.cost, rng, device)
        self.kernel = kernel
        self._family = family
        self._rng = rng
        self._regularizer = REGULARIZERS[options.regularizer]
        self._pairing = _pairing(options.cyclical, tuning.batch_size, device)
        self.unit = mean_spread(kernel)
        self.epsilon = options.epsilon or self.unit / tuning.sharpness
        # ε follows each input's spread, so that a narrow input is seen as sharply as a wide one.
        self._sharpness = self.unit / self.epsilon
        entropic = self._sharpness if options.regularizer == "entropy" else np.log1p(self._sharpness)
        # A plan that is linear in the cost needs no quadratic part in its potentials.
        forms = None if tuning.is_easy else kernel.forms(entropic)
        self._potentials = Potentials(len(kernel.shares), kernel.dim, forms, tuning.hidden, rng, device)
        self.parameters = self._potentials.parameters
        shares = kernel.shares * kernel.spreads / self.unit
        self._shares = tensor(shares, device)
        # ν is on both sides of a twin problem, so half of its value gives all of the gradient from one side.
        self._objective_shares = tensor(np.where(shares > 0, shares, shares / 2), device)
        self._balanced = False

    def evaluate(self, inputs: Tensor, y: WeightedPoints) -> DualEstimate:
        x, x_weights = self._with_twins(inputs)
        if not self._balanced:
            self._balance(x, y.points)
        points = torch.cat([x, y.points.expand_as(x)]).requires_grad_()
        potentials = self._potentials(points)
        f, g = potentials.detach().chunk(2)
        gains = self.kernel.gains(x, y.points)
        linear = (gains.matrix * self._sharpness).add_(1) if self._control else None
        plan, penalty = self._regularizer.plan_and_penalty(self._violations(gains.matrix, f, g))
        if self._pairing is not None:
            plan = plan * self._pairing
            penalty = penalty * self._pairing
        # How far the plan falls short of each marginal is the gradient for that side's potential.
        x_shortfall = 1 - y.weights.expand_as(f) @ plan.mT
        y_shortfall = 1 - x_weights @ plan
        # All points count alike. Potentials that neglected a light component would let it wander off.
        upstream = torch.cat([x_shortfall, y_shortfall]) / x.shape[-1]
        *ascent, in_points = pull_back(potentials, upstream, [*self.parameters, points])
        values = (g - x_weights @ penalty / self._sharpness)[:, 0]
        objective = self._objective_shares @ ((x_weights * f).sum((1, 2)) + values @ y.weights)
        in_gains = gains.gradient(plan if linear is None else plan.sub_(linear), x_weights)
        gradients = y.weights * torch.tensordot(self._shares, in_points[len(x) :] * x.shape[-1] - in_gains, 1)
        if self._control:
            gradients -= self._sharpness * y.weights * self._control.mean_gradient(y.points, self._shares)
        field = FirstVariation(self._shares @ values, gradients)
        return self._with_remainder(DualEstimate(objective, ascent, field), y)

    def _with_twins(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        count, _, size = inputs.shape
        points, weights = self._family.copies(len(self._shares) - count)
        if self._pairing is not None:
            # A mixture's points are in order of component, and fixed pairs must be independent.
            turn = int(self._rng.integers(size))
            points = points.roll(turn, -1)
            weights = weights.roll(turn)
        uniform = inputs.new_full((count, 1, size), 1 / size)
        return torch.cat([inputs, points]), torch.cat([uniform, weights.expand(len(points), 1, size)])

    def _violations(self, gains: Tensor, f: Tensor, g: Tensor) -> Tensor:
        torch.add(self._sharpness * f.mT, gains, alpha=self._sharpness, out=gains)
        return gains.add_(self._sharpness * g)

    @torch.no_grad()
    def _balance(self, x: Tensor, y: Tensor) -> None:
        f, g = self._potentials(torch.cat([x, y.expand_as(x)])).chunk(2)
        shift = self._regularizer.balance(self._violations(self.kernel.gains(x, y).matrix, f, g))
        self._potentials.raise_by(shift.repeat(2, 1, 1) / (2 * self._sharpness))
        self._balanced = True

    def _with_remainder(self, evaluation: DualEstimate, y: WeightedPoints) -> DualEstimate:
        points = y.points.detach().requires_grad_()
        remainder = self.kernel.remainder(points)
        if remainder is None:
            return evaluation
        objective, ascent, field = evaluation
        total = remainder @ y.weights
        (in_points,) = torch.autograd.grad(total, points)
        field = FirstVariation(field.values + remainder.detach(), field.gradients + in_points)
        return DualEstimate(objective + total.detach(), ascent, field)


def _pairing(cyclical: str, size: int, device: torch.device) -> Tensor | None:
    """Weights on the pairs of two batches. All cyclic shifts together cover every pair once."""
    if cyclical == "shifts":
        return None
    identity = np.eye(size)
    return tensor(size * (identity if cyclical == "off" else (identity + identity[::-1]) / 2), device)
