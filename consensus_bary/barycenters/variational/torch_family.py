"""A torch distribution of the user's own as the variational family."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, transform_to

from consensus_bary.barycenters.devices import tensor, widest_float
from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.variational.families import WeightedPoints
from consensus_bary.barycenters.variational.gradients import pull_back
from consensus_bary.barycenters.variational.laws import TorchLaw
from consensus_bary.core import InputError

# Other ways to write a parameter that is already there.
_ALIASES = {"scale_tril": ("covariance_matrix", "precision_matrix"), "logits": ("probs",)}
_FISHER_PROBES = 32


class TorchFamily:
    """The given distribution is the start. Its parameters move in units of their Fisher information."""

    def __init__(self, start: Distribution, frame: SolverFrame, size: int, device: torch.device) -> None:
        while isinstance(start, Independent):
            start = start.base_dist
        self._kind = type(start)
        self._size = size
        dtype = widest_float(device)
        given = _parameters_of(start, len(frame.subspace.origin))
        self._transforms = {name: transform_to(start.arg_constraints[name]) for name in given}
        free = [self._transforms[name].inv(value.detach().to(device, dtype)) for name, value in given.items()]
        self._shapes = [part.shape for part in free]
        self._start = torch.cat([part.flatten() for part in free])
        self._origin, self._inverse = (
            tensor(a, device, dtype) for a in (frame.subspace.origin, frame.inverse)
        )
        self._weights = tensor(np.full(size, 1 / size), device)
        self.vector = torch.zeros_like(self._start, dtype=torch.float32).requires_grad_()
        self._units = torch.ones_like(self._start)
        self._units = self._fisher_units()

    def draw(self) -> WeightedPoints:
        return self._batch(self._distribution(self.vector).rsample(torch.Size([self._size])))

    def draw_scored(self) -> tuple[WeightedPoints, Tensor]:
        distribution = self._distribution(self.vector)
        points = distribution.sample(torch.Size([self._size]))
        return self._batch(points), distribution.log_prob(points).reshape(self._size, -1).sum(1).float()

    def copies(self, count: int) -> WeightedPoints:
        points = self._batch(self._distribution(self.vector).sample(torch.Size([count * self._size]))).points
        return WeightedPoints(points.unflatten(1, (count, self._size)).transpose(0, 1), self._weights)

    def law(self, vector: Tensor) -> TorchLaw:
        parameters = self._parameters(vector.detach()).items()
        return TorchLaw(self._kind, {name: value.cpu().double().numpy() for name, value in parameters})

    def _parameters(self, vector: Tensor) -> dict[str, Tensor]:
        parts = (self._start + self._units * vector).split([shape.numel() for shape in self._shapes])
        named = zip(self._transforms.items(), parts, self._shapes, strict=True)
        return {name: transform(part.view(shape)) for (name, transform), part, shape in named}

    def _distribution(self, vector: Tensor) -> Distribution:
        return self._kind(**self._parameters(vector), validate_args=False)  # type: ignore[arg-type]

    def _batch(self, points: Tensor) -> WeightedPoints:
        offsets = points.reshape(len(points), -1) - self._origin
        return WeightedPoints((self._inverse @ offsets.T).float(), self._weights)

    def _fisher_units(self) -> Tensor:
        scores: list[Tensor] = []
        for _ in range(_FISHER_PROBES):
            log_density = self.draw_scored()[1]
            scores += pull_back(log_density, torch.randn_like(log_density), [self.vector])
        information = torch.stack(scores).to(self._start).square().mean(0) / self._size
        return torch.where(information > 0, information.rsqrt(), 0)


def _parameters_of(start: Distribution, dim: int) -> dict[str, Tensor]:
    name = type(start).__name__
    shape = tuple(start.batch_shape + start.event_shape)
    if (shape or (1,)) != (dim,):
        raise InputError(f"family draws points of shape {shape}, but the inputs have {dim} coordinates.")
    try:
        dropped = {
            alias for kept, aliases in _ALIASES.items() if kept in start.arg_constraints for alias in aliases
        }
        parameters = {key: getattr(start, key) for key in start.arg_constraints if key not in dropped}
        for key in parameters:
            transform_to(start.arg_constraints[key])
        type(start)(**parameters, validate_args=False)
        is_discrete = start.support is not None and start.support.is_discrete
    except (NotImplementedError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{name} cannot serve as a family: its constructor must take validate_args and the parameters "
            "in its arg_constraints, and it must declare its support."
        ) from error
    if is_discrete or not parameters:
        raise InputError(f"{name} cannot serve as a family: it must be continuous and have parameters.")
    return parameters
