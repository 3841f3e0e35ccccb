"""Dual potentials: many small networks that run as one batched product per layer."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor
from consensus_bary.core.numerics import Array


class Networks:
    """`count` ReLU networks, from (count, D, S) points to (count, 1, S) values. They start at zero."""

    def __init__(
        self, count: int, widths: Sequence[int], rng: np.random.Generator, device: torch.device
    ) -> None:
        def uniform(shape: tuple[int, ...], bound: float) -> Tensor:
            return tensor(rng.uniform(-bound, bound, (count, *shape)), device).requires_grad_()

        self._layers = [
            (uniform((outputs, inputs), inputs**-0.5), uniform((outputs, 1), inputs**-0.5))
            for inputs, outputs in pairwise(widths)
        ]
        self._readout = uniform((1, widths[-1]), 0)
        self.constant = uniform((1, 1), 0)
        self.parameters = [*(part for layer in self._layers for part in layer), self._readout, self.constant]

    def __call__(self, points: Tensor) -> Tensor:
        for weight, bias in self._layers:
            points = torch.baddbmm(bias, weight, points).relu_()
        return torch.baddbmm(self.constant, self._readout, points)


class Potentials:
    """A quadratic form, which is all that Gaussians need, plus a network for the shape.

    Each problem has two, and `forms` starts both. Each part is scaled so that one step of Adam changes the
    values by about as much in any dimension.
    """

    def __init__(
        self,
        problems: int,
        dim: int,
        forms: Array | None,
        hidden: Sequence[int],
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self._input_scale = dim**-0.5
        self._output_scale = hidden[-1] ** -0.5
        self._slopes = tensor(np.zeros((2 * problems, dim, 1)), device).requires_grad_()
        self._networks = Networks(2 * problems, (dim, *hidden), rng, device)
        self.parameters = [self._slopes, *self._networks.parameters]
        self._forms = None
        if forms is not None:
            self._forms = tensor(forms * dim, device).repeat(2, 1, 1).requires_grad_()
            self.parameters.append(self._forms)

    def __call__(self, points: Tensor) -> Tensor:
        scale = self._input_scale
        if self._forms is None:
            polynomial = (scale * self._slopes.mT) @ points
        else:
            affine = torch.baddbmm(self._slopes, self._forms, points, beta=scale, alpha=scale**2)
            polynomial = (affine * points).sum(1, keepdim=True)
        return polynomial.add(self._networks(points), alpha=self._output_scale)

    def raise_by(self, constants: Tensor) -> None:
        self._networks.constant.detach().add_(constants / self._output_scale)
