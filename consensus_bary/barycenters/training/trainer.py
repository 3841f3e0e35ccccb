"""The steps of a fit, and the averages of them that are compared to see whether it still moves."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from consensus_bary.barycenters.devices import tensor
from consensus_bary.barycenters.objectives.debiased_dual import DualEstimate, DualObjective
from consensus_bary.barycenters.options import SolverOptions
from consensus_bary.barycenters.training.adam import Adam
from consensus_bary.barycenters.tuning import Tuning
from consensus_bary.barycenters.variational.families import VariationalFamily, WeightedPoints
from consensus_bary.barycenters.variational.gradients import (
    control_variate,
    pathwise_gradient,
    score_gradient,
)
from consensus_bary.barycenters.variational.laws import Law
from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, bures_squared

_WARM_UP_STEPS = 10
_STEPS_PER_REPORT = 16
# The family's parameters are logarithms or standardised, so one this large has run away.
_LARGEST_PARAMETER = 1e4

_FIRST_CHECK = 24
_CHECKS_PER_DOUBLING = 3
_SLICES = 16
_SLICED_DRAWS = 10_000
_GRID_POINTS = 512
_LEVELS = (np.arange(200) + 0.5) / 200


def check_steps(last: int) -> list[int]:
    """Steps that grow geometrically, so that a fit runs at most a quarter longer than it needs."""
    count = int(_CHECKS_PER_DOUBLING * np.log2(max(last / _FIRST_CHECK, 1))) + 1
    steps = (4 * round(_FIRST_CHECK / 4 * 2 ** (k / _CHECKS_PER_DOUBLING)) for k in range(count))
    return [*(step for step in steps if step < last), last]


def change(earlier: Law, later: Law) -> float:
    """A lower bound on the squared Wasserstein distance, in percent of variance."""
    squared = float(np.sum((earlier.mean - later.mean) ** 2)) + bures_squared(earlier.cov, later.cov)
    if not (isinstance(later, Mixture) and len(later.weights) == 1):
        squared = max(squared, _sliced(earlier, later))
    return float(100 * squared / np.trace(later.cov))


def _sliced(earlier: Law, later: Law) -> float:
    """Sees a change of shape, and ignores components that only trade places."""
    dim = len(later.mean)
    directions = np.random.default_rng(0).standard_normal((_SLICES, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return float(dim * np.mean((_quantiles(earlier, directions) - _quantiles(later, directions)) ** 2))


def _quantiles(law: Law, directions: Array) -> Array:
    if not isinstance(law, Mixture):
        # Both laws are drawn with the same noise.
        return np.quantile(
            directions @ law.sample(_SLICED_DRAWS, np.random.default_rng(1)).T, _LEVELS, axis=1
        )
    quantiles = []
    for direction in directions:
        means = law.means @ direction
        scales = np.linalg.norm(direction @ law.factors, axis=1)
        grid = np.linspace(np.min(means - 4 * scales), np.max(means + 4 * scales), _GRID_POINTS)
        below = torch.special.ndtr(torch.from_numpy((grid[:, None] - means) / scales)).numpy() @ law.weights
        quantiles.append(np.interp(_LEVELS, below, grid))
    return np.array(quantiles)


class Checkpoint(NamedTuple):
    step: int
    objective: float
    change: float
    law: Law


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


class Trainer:
    def __init__(
        self,
        dual: DualObjective,
        family: VariationalFamily,
        batches: InputBatches,
        options: SolverOptions,
        tuning: Tuning,
    ) -> None:
        self.dual = dual
        self.family = family
        self.tuning = tuning
        self._batches = batches
        self._options = options
        memory = 0.999 if options.is_paper else 0.99
        self._ascent = Adam(dual.parameters, memory)
        self._descent = Adam([family.vector], memory)

    def step(self, number: int) -> Tensor:
        """One update of both sides. Nothing in it reads a value back from the device."""
        evaluation, gradient = self.gradients()
        rate = self._rate(number)
        self._ascent.move(evaluation.ascent, rate)
        if number > self.tuning.head_start:
            self._descent.move([gradient], -rate)
        return evaluation.objective

    def gradients(self) -> tuple[DualEstimate, Tensor]:
        vector = self.family.vector
        inputs = self._batches.take()
        if self._options.gradient == "pathwise":
            batch = self.family.draw()
            evaluation = self.dual.evaluate(
                inputs, WeightedPoints(batch.points.detach(), batch.weights.detach())
            )
            return evaluation, pathwise_gradient(vector, batch, evaluation.field)
        batch, log_density = self.family.draw_scored()
        evaluation = self.dual.evaluate(inputs, batch)
        values = evaluation.field.values
        values = values - control_variate(vector, log_density, batch.weights, values)
        return evaluation, score_gradient(vector, log_density, batch.weights, values)

    def checks(self, last: int, report: Callable[[int, int], None]) -> Iterator[Checkpoint]:
        """Trains, and at each check compares the mean of the last half of the steps with the quarter before.

        The two share no step, so their distance holds both the drift and the noise that remain.
        """
        steps = check_steps(last)
        marks = {step // part for step in steps for part in (1, 2, 4)}
        start = self.family.vector.detach().clone()
        total = torch.zeros_like(start)
        totals = {}
        for previous, step in zip([0, *steps], steps, strict=False):
            objective = start.new_zeros(())
            for number in range(previous + 1, step + 1):
                objective += self.step(number)
                total += self.family.vector.detach() - start
                if number in marks:
                    totals[number] = total.clone()
                if number % _STEPS_PER_REPORT == 0:
                    report(number, step)
            totals = {number: value for number, value in totals.items() if number >= step // 4}
            earlier, later = (
                start + (totals[end] - totals[end // 2]) / (end - end // 2) for end in (step // 2, step)
            )
            yield self._check(step, float(objective) / (step - previous), earlier, later)

    def _check(self, step: int, objective: float, earlier: Tensor, later: Tensor) -> Checkpoint:
        if self._options.is_paper:  # Algorithm 1 returns its last iterate.
            later = self.family.vector.detach()
        if not (math.isfinite(objective) and later.abs().max() < _LARGEST_PARAMETER):
            raise RunError(
                f"The barycenter fit diverged by step {step}. Try a larger epsilon, a smaller "
                "learning_rate, or the method 'gaussian'."
            )
        law = self.family.law(later)
        return Checkpoint(step, objective * self.dual.unit, change(self.family.law(earlier), law), law)

    def _rate(self, number: int) -> float:
        if self._options.is_paper:
            return self.tuning.learning_rate
        warmth = min(1, number / _WARM_UP_STEPS)
        return self.tuning.learning_rate * warmth / math.sqrt(1 + 4 * number / self.tuning.patience)
