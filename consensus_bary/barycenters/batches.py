"""Batches of points. Everywhere in the solver they are columns, which is the faster layout for small D."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.runtime import tensor
from consensus_bary.core.arrays import Array

_STEPS_PER_BLOCK = 8


class Batch(NamedTuple):
    points: Tensor  # (..., D, S)
    weights: Tensor  # (S,), summing to one


class InputBatches:
    """Goes round each input's shuffled draws, so that every draw counts equally in a long average."""

    def __init__(self, draws: list[Array], size: int, rng: np.random.Generator, device: torch.device) -> None:
        shuffled = [points[rng.permutation(len(points))] for points in draws]
        self._pool = torch.from_numpy(np.concatenate(shuffled, dtype=np.float32)).to(device)
        self._lengths = tensor([[len(points)] for points in draws], device, torch.int64)
        self._starts = self._lengths.cumsum(0) - self._lengths
        self._positions = torch.arange(size, device=device)

    def take(self) -> Tensor:
        """(inputs, D, S)."""
        rows = self._starts + self._positions % self._lengths
        self._positions += len(self._positions)
        return self._pool.index_select(0, rows.flatten()).unflatten(0, rows.shape).mT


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
            self._block, self._step = self._new_block(), 0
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
