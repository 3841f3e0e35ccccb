"""The cost between every pair of two batches, less what depends on one point alone.

There is one transport problem from each input to the barycenter, and after them the twin problems, from a
copy of the barycenter to itself. A twin has the same blur as its input, so their difference has none.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor, widest_float
from consensus_bary.barycenters.geometry.alignment import symmetric_root
from consensus_bary.barycenters.geometry.costs import Cost
from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.variational.gradients import pull_back
from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, covariance

_PATH_STEPS = 6
_PROBE_POINTS = 256
_PROBE_STEP = 0.3
# A cost that grows less than this when distances double is fitted without its twins.
_LEAST_GROWTH = 2.2


class Gains(NamedTuple):
    """Minus the cost, in units of each problem's spread."""

    matrix: Tensor  # (problems, S, S)
    # From a plan and the weights of its rows to Σᵢ weightᵢ·planᵢⱼ·∇ⱼ matrixᵢⱼ, as (problems, D, S).
    gradient: Callable[[Tensor, Tensor], Tensor]


class CostKernel(Protocol):
    dim: int
    shares: Array  # (problems,): each input's weight, then minus each twin's
    spreads: Array  # (problems,): the standard deviation of the cost, in its own units

    def gains(self, x: Tensor, y: Tensor) -> Gains: ...

    def remainder(self, y: Tensor) -> Tensor | None:
        """What the gains leave out of the objective at each y, in units of the inputs' mean spread."""

    def forms(self, sharpness: float) -> Array:
        """A first guess at the quadratic part of each problem's potentials."""


def mean_spread(kernel: CostKernel) -> float:
    return float(kernel.shares.clip(0) @ kernel.spreads)


class QuadraticKernel:
    """‖x − y‖² is −2·x·y up to terms in one point, so a whole matrix is one product."""

    def __init__(self, frame: SolverFrame, cost: Cost, device: torch.device) -> None:
        self.dim = frame.dim
        basis = frame.subspace.basis if cost.metric_root is None else cost.metric_root @ frame.subspace.basis
        if frame.couplings is None:
            self.shares = np.append(frame.weights, -1.0)
            self._copies = len(frame.weights) + 1
            couplings: Array = (frame.root.T @ frame.root)[None]
        else:
            self.shares = np.append(frame.weights, -frame.weights)
            self._copies = 2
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
    """Any cost, evaluated in the inputs' own coordinates.

    The gains are φ₀(x) + ψ₀(y) − c(x, y), where φ₀ and ψ₀ would be the potentials if an affine map were the
    optimal one. They are only a first guess, but they spare the networks the cost's own growth.
    """

    def __init__(
        self, frame: SolverFrame, cost: Cost, rng: np.random.Generator, device: torch.device
    ) -> None:
        self._cost = cost.between
        self.dim = frame.dim
        self._count = len(frame.weights)
        wide = partial(tensor, device=device, dtype=widest_float(device))
        self._basis = wide(frame.basis)
        self._origin = wide(frame.subspace.origin)
        # A twin moves to its input, to feel the same curvature. A shift is optimal for a convex c(x − y).
        twins = frame.means if cost.is_of_difference else np.tile(frame.subspace.origin, (self._count, 1))
        self._centres = wide(np.concatenate([frame.means, twins])[:, None])
        roots = [symmetric_root(covariance(points)) for points in frame.draws]
        maps = np.array(roots + [np.eye(self.dim)] * self._count)
        self._bases = wide(frame.basis @ maps)
        self._whitenings = wide(np.linalg.inv(maps))
        self._path = wide(np.linspace(0, 1, 2 * _PATH_STEPS + 1)[:, None, None, None])
        noise = wide(rng.standard_normal((3, 1, _PROBE_POINTS, self.dim)))
        self.shares = np.append(frame.weights, -frame.weights * self._outgrows_distance(noise[0]))
        self.spreads = self._measure_spreads(noise)
        self._spreads = wide(self.spreads[:, None, None])
        self._shares = wide(self.shares.clip(0) / mean_spread(self))

    def gains(self, x: Tensor, y: Tensor) -> Gains:
        u = (self._whitenings @ x.to(self._basis)).mT
        sources = self._source(u)
        of_x = self._cost(sources, self._target(u)) - self._first_guess(u)
        with torch.enable_grad():
            y = y.detach().expand_as(x).requires_grad_()
            v = y.mT.to(self._basis)
            costs = self._cost(sources[:, :, None], self._target(v)[:, None])
            matrix = ((of_x[:, :, None] + self._first_guess(v)[:, None] - costs) / self._spreads).float()
        return Gains(
            matrix.detach().clone(), lambda plan, weights: pull_back(matrix, plan * weights.mT, [y])[0]
        )

    def remainder(self, y: Tensor) -> Tensor:
        """The inputs' ψ₀. A twin's is the cost of its shift, which is not blur, so it stays out."""
        return (self._shares @ self._first_guess(y.mT[None].to(self._basis))).float()

    def forms(self, sharpness: float) -> Array:
        return np.zeros((len(self.shares), self.dim, self.dim))

    def _source(self, white: Tensor) -> Tensor:
        return self._centres + white @ self._bases.mT

    def _target(self, white: Tensor) -> Tensor:
        return self._origin + white @ self._basis.T

    def _first_guess(self, white: Tensor) -> Tensor:
        """ψ₀, as (problems, S): ∇ψ = ∇ᵧc along the affine map, summed from the centre outwards."""
        sources = self._centres + self._path[1::2] * (white @ self._bases.mT)
        targets = self._origin + self._path[::2] * (white @ self._basis.T)
        return (self._cost(sources, targets[1:]) - self._cost(sources, targets[:-1])).sum(0)

    def _outgrows_distance(self, noise: Tensor) -> bool:
        """If not, a stray point feels its twin as strongly as the inputs, and nothing would bring it back."""
        level, near, far = (self._cost(self._origin, self._target(r * noise)).mean() for r in (0, 4, 8))
        return bool(far - level > _LEAST_GROWTH * (near - level))

    def _measure_spreads(self, noise: Tensor) -> Array:
        """From the cost of swapping the partners of near neighbours, which is what a plan turns on."""
        place = noise[0]
        x_step = _PROBE_STEP * noise[1]
        y_step = _PROBE_STEP * noise[2]

        def spread(source: Callable[[Tensor], Tensor]) -> Tensor:
            x = torch.stack([source(place + x_step), source(place - x_step)])
            y = torch.stack([self._target(place + y_step), self._target(place - y_step)])
            return (self._cost(x, y) - self._cost(x, y.flip(0))).sum(0).std(1) / (4 * _PROBE_STEP**2)

        # The floor serves a cost that is linear over a distant input, where every plan is optimal.
        spreads = torch.maximum(spread(self._source), spread(self._target) / 3).cpu().double().numpy()
        if not (np.isfinite(spreads).all() and spreads.min() > 0):
            raise InputError(
                "The cost must be finite around the inputs, and must depend on how points are paired."
            )
        return np.tile(spreads[: self._count], 2)
