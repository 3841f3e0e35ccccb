"""The cost between every pair of two batches, less what depends on one point alone.

There is one transport problem from each input to the barycenter, and after them the twin problems, from a
copy of the barycenter to itself. A twin has the same blur as its input, so their difference has none.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.costs import Cost
from consensus_bary.barycenters.frame import Frame
from consensus_bary.barycenters.runtime import pull_back, tensor, widest_float
from consensus_bary.core.arrays import Array
from consensus_bary.core.errors import InputError

_REFERENCE_POINTS = 16
_PROBE_POINTS = 64


class Gains(NamedTuple):
    """Minus the cost, in units of each problem's spread."""

    matrix: Tensor  # (problems, S, S)
    # From a plan and the weights of its rows to Σᵢ weightᵢ·planᵢⱼ·∇ⱼ matrixᵢⱼ, as (problems, D, S).
    pull: Callable[[Tensor, Tensor], Tensor]


class Kernel(Protocol):
    dim: int
    shares: Array  # (problems,): each input's weight, then minus each twin's
    spreads: Array  # (problems,): the standard deviation of the cost, in its own units

    def gains(self, x: Tensor, y: Tensor) -> Gains: ...

    def remainder(self, y: Tensor) -> Tensor | None:
        """What the gains leave out of the objective at each y, in units of the inputs' mean spread."""

    def forms(self, sharpness: float) -> Array:
        """A first guess at the quadratic part of each problem's potentials."""


def mean_spread(kernel: Kernel) -> float:
    return float(kernel.shares.clip(0) @ kernel.spreads)


class QuadraticKernel:
    """‖x − y‖² is −2·x·y up to terms in one point, so a whole matrix is one product."""

    def __init__(self, frame: Frame, cost: Cost, device: torch.device) -> None:
        self.dim = frame.dim
        basis = frame.subspace.basis if cost.metric_root is None else cost.metric_root @ frame.subspace.basis
        if frame.couplings is None:
            self.shares, self._copies = np.append(frame.weights, -1.0), len(frame.weights) + 1
            couplings = (frame.root.T @ frame.root)[None]
        else:
            self.shares, self._copies = np.append(frame.weights, -frame.weights), 2
            couplings = frame.couplings
        sizes = np.linalg.norm(couplings, axis=(1, 2))
        self.spreads = np.tile(2 * sizes * np.linalg.norm(basis, 2) ** 2, self._copies)
        self._couplings = couplings / sizes[:, None, None]
        self.couplings = tensor(np.tile(self._couplings, (self._copies, 1, 1)), device)

    def gains(self, x: Tensor, y: Tensor) -> Gains:
        coupled = self.couplings @ x
        return Gains(coupled.mT @ y.expand_as(x), lambda plan, weights: (coupled * weights) @ plan)

    def remainder(self, y: Tensor) -> None:
        return None

    def forms(self, sharpness: float) -> Array:
        """Exact for white Gaussians under entropy, whose plan has a correlation ρ with ρ/(1 − ρ²) = k."""
        values, vectors = np.linalg.eigh(self._couplings)
        strengths = values * sharpness
        correlations = 2 * strengths / (1 + np.sqrt(1 + 4 * strengths**2))
        forms = (vectors * (-values * correlations / 2)[:, None, :]) @ np.swapaxes(vectors, 1, 2)
        return np.tile(forms, (self._copies, 1, 1))


class GeneralKernel:
    """Any cost, evaluated in the inputs' own coordinates and centred on a few fixed points."""

    def __init__(self, frame: Frame, cost: Cost, rng: np.random.Generator, device: torch.device) -> None:
        self._cost, self.dim, self._dtype = cost.between, frame.dim, widest_float(device)
        self.shares = np.append(frame.weights, -frame.weights)
        self._basis, self._origin = (
            tensor(a, device, self._dtype) for a in (frame.basis, frame.subspace.origin)
        )
        twins = _twin_centres(frame, cost)
        self._centres = tensor(np.concatenate([frame.means, twins])[:, None], device, self._dtype)
        half = rng.standard_normal((frame.dim, _REFERENCE_POINTS // 2))
        self._references = self._offsets(tensor(np.hstack([half, -half]), device))
        self.spreads = self._measure_spreads(frame, rng, device)
        self._spreads = tensor(self.spreads[:, None, None], device, self._dtype)
        self._shares = tensor(self.shares / mean_spread(self), device, self._dtype)
        self._slope = self._twin_slope(tensor(twins, device, self._dtype))

    def gains(self, x: Tensor, y: Tensor) -> Gains:
        with torch.enable_grad():
            y = y.detach().expand_as(x).requires_grad_()
            matrix = (self._centred_gains(x, y, self._centres) / self._spreads).float()
        return Gains(
            matrix.detach().clone(),
            lambda plan, weights: pull_back(matrix, plan * weights.mT, [y])[0],
        )

    def remainder(self, y: Tensor) -> Tensor:
        offsets = self._offsets(y)
        removed = self._pairs(self._centres + self._references, self._origin + offsets[None]).mean(1)
        values = self._shares @ removed + offsets @ self._slope
        return values.float()

    def forms(self, sharpness: float) -> Array:
        return np.zeros((len(self.shares), self.dim, self.dim))

    def _offsets(self, points: Tensor) -> Tensor:
        return points.mT.to(self._dtype) @ self._basis.T

    def _pairs(self, x: Tensor, y: Tensor) -> Tensor:
        return self._cost(x[:, :, None], y[:, None])

    def _centred_gains(self, x: Tensor, y: Tensor, centres: Tensor) -> Tensor:
        x, y = centres + self._offsets(x), self._origin + self._offsets(y)
        x_fixed, y_fixed = centres + self._references, self._origin + self._references[None]
        of_x, of_y = (
            self._pairs(x, y_fixed).mean(2, keepdim=True),
            self._pairs(x_fixed, y).mean(1, keepdim=True),
        )
        return of_x + of_y - self._pairs(x_fixed, y_fixed).mean((1, 2), keepdim=True) - self._pairs(x, y)

    def _measure_spreads(self, frame: Frame, rng: np.random.Generator, device: torch.device) -> Array:
        x = tensor([rng.choice(points, _PROBE_POINTS).T for points in frame.draws], device)
        y = tensor(rng.standard_normal((1, frame.dim, _PROBE_POINTS)), device)
        # The floor serves a cost that is linear over a distant input, where every plan is optimal.
        placed = self._centred_gains(x, y, self._centres[: len(x)]).std((1, 2))
        overlaid = self._centred_gains(y, y.flip(-1), self._origin[None, None]).std()
        spreads = torch.maximum(placed, overlaid / 20).cpu().double().numpy()
        if not (np.isfinite(spreads).all() and spreads.min() > 0):
            raise InputError(
                "The cost must be finite around the inputs, and must depend on how points are paired."
            )
        return np.tile(spreads, 2)

    def _twin_slope(self, twins: Tensor) -> Tensor:
        """The gradient of the cost of shifting each twin. It is not blur, so it is added back."""
        y = self._origin.clone().requires_grad_()
        shifted = (twins != self._origin).any(1)
        total = self._shares[: len(twins)][shifted] @ self._cost(twins[shifted], y)
        return torch.autograd.grad(total, y)[0]


def _twin_centres(frame: Frame, cost: Cost) -> Array:
    """A twin moves to a distant input, to feel its curvature. A shift is optimal for a convex c(x − y)."""
    distances = np.linalg.norm(frame.means - frame.subspace.origin, axis=1)
    distant = cost.is_of_difference & (distances > np.linalg.norm(frame.basis) / 2)
    return np.where(distant[:, None], frame.means, frame.subspace.origin)
