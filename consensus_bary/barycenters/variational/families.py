"""Variational families: what the solver asks of one, and the Gaussian mixture."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor
from consensus_bary.barycenters.variational.laws import Law
from consensus_bary.core.numerics import Mixture

_STEPS_PER_BLOCK = 8


class WeightedPoints(NamedTuple):
    """Everywhere in the solver points are columns, which is the faster layout for small D."""

    points: Tensor  # (..., D, S)
    weights: Tensor  # (S,), summing to one


class FirstVariation(NamedTuple):
    """The objective's derivative with respect to the barycenter, at a batch of its points."""

    values: Tensor  # (S,): per unit of mass at each point
    gradients: Tensor  # (D, S): for moving each point, with its weight included


class VariationalFamily(Protocol):
    vector: Tensor  # all parameters, unconstrained

    def draw(self) -> WeightedPoints:
        """Points and weights that are differentiable in the parameters."""

    def draw_scored(self) -> tuple[WeightedPoints, Tensor]:
        """Independent points, with a log density that is differentiable in the parameters."""

    def copies(self, count: int) -> WeightedPoints:
        """Further batches, as constants."""

    def law(self, vector: Tensor) -> Law: ...


def lower_factors(log_scales: Tensor, shears: Tensor) -> Tensor:
    """diag(exp s)·(I + N/√D), with N strictly lower triangular.

    That makes a step of Adam a relative change of about the same size in any dimension.
    """
    dim = shears.shape[-1]
    identity = torch.eye(dim, dtype=shears.dtype, device=shears.device)
    return log_scales.exp() * identity.add(shears.tril(-1), alpha=dim**-0.5)


class MixtureFamily:
    """Every component gives the same number of points, which carry its weight. So no draw is discrete."""

    def __init__(
        self, start: Mixture, size: int, centred: bool, rng: np.random.Generator, device: torch.device
    ) -> None:
        self._components, self._dim = start.means.shape
        self._size = size
        self._centred = centred
        self._rng = rng
        factors = np.linalg.cholesky(start.factors @ np.swapaxes(start.factors, 1, 2))
        scales = np.einsum("kii->ki", factors)
        shears = np.tril(factors / scales[:, :, None], -1) * math.sqrt(self._dim)
        parts = [np.log(start.weights), start.means * math.sqrt(self._dim), np.log(scales), shears]
        self._sizes = [part.size for part in parts]
        self.vector = tensor(np.concatenate([part.ravel() for part in parts]), device).requires_grad_()
        self._noise = MatchedNoise(self._dim, size, rng, device)
        self._copy_noise = MatchedNoise(self._dim, size, rng, device)

    def draw(self) -> WeightedPoints:
        points, weights = self._place(self._noise.take(1), self.vector)
        return WeightedPoints(points[0], weights)

    def copies(self, count: int) -> WeightedPoints:
        return self._place(self._copy_noise.take(count), self.vector.detach())

    def draw_scored(self) -> tuple[WeightedPoints, Tensor]:
        noise = tensor(self._rng.standard_normal((1, self._dim, self._size)), self.vector.device)
        points, shares = self._place(noise, self.vector.detach())
        weights, means, factors = self._unpack(self.vector)
        white = torch.linalg.solve_triangular(factors, points - means, upper=False)
        log_joint = weights.log()[:, None] - factors.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        return WeightedPoints(points[0], shares), (log_joint - white.square().sum(1) / 2).logsumexp(0)

    def factors(self) -> Tensor:
        return self._unpack(self.vector.detach())[2]

    def law(self, vector: Tensor) -> Mixture:
        weights, means, factors = (part.numpy() for part in self._unpack(vector.detach().cpu().double()))
        return Mixture(weights, means[:, :, 0], factors)

    def _unpack(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, means, log_scales, shears = vector.split(self._sizes)
        weights = logits.softmax(0)
        means = means.view(self._components, self._dim) / math.sqrt(self._dim)
        if self._centred:
            means = means - weights @ means
        factors = lower_factors(log_scales.view(-1, self._dim, 1), shears.view(-1, self._dim, self._dim))
        return weights, means[:, :, None], factors

    def _place(self, noise: Tensor, vector: Tensor) -> WeightedPoints:
        weights, means, factors = self._unpack(vector)
        copies = len(noise)
        each = self._size // self._components
        by_component = noise.view(copies, self._dim, self._components, each).permute(2, 1, 0, 3)
        points = torch.baddbmm(means, factors, by_component.flatten(2)).unflatten(2, (copies, each))
        shares = (weights / each)[:, None].expand(-1, each).flatten()
        return WeightedPoints(points.permute(2, 1, 0, 3).flatten(2), shares)


class MatchedNoise:
    """Standard normal noise in antithetic pairs, whose second moments are exact over each block of steps."""

    def __init__(self, dim: int, size: int, rng: np.random.Generator, device: torch.device) -> None:
        self._shape = (max(_STEPS_PER_BLOCK, -(-16 * dim // size)), dim, size)
        self._rng = rng
        self._device = device
        self._block = self._new_block()
        self._step = 0

    def take(self, copies: int) -> Tensor:
        """(copies, D, S). Each copy goes through the same block from a different place."""
        if self._step == len(self._block):
            self._block = self._new_block()
            self._step = 0
        places = torch.arange(self._step, self._step + copies, device=self._device) % len(self._block)
        self._step += 1
        return self._block.index_select(0, places)

    def _new_block(self) -> Tensor:
        steps, dim, size = self._shape
        half = torch.from_numpy(self._rng.standard_normal((dim, steps * size // 2), np.float32))
        factor = torch.linalg.cholesky(half @ half.T / half.shape[1])
        half = torch.linalg.solve_triangular(factor, half, upper=False)
        pairs = torch.stack([half, -half], dim=-1).reshape(dim, steps, size)
        return pairs.transpose(0, 1).contiguous().to(self._device)
