"""The model of a program that does not itself tell its prior from its likelihood."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.stan.model import StanData, StanModel
from consensus_bary.models.stan.program import Program

Multiple = tuple[float, Program, StanData]


class RewrittenModel(StanModel):
    """Its log prior is a sum of multiples of log densities on a few rows.

    If the program could not be tempered, `power` does that here, and `stan` stays untempered.
    """

    def __init__(self, program: Program, data: StanData, prior: Sequence[Multiple], power: float) -> None:
        super().__init__(program, data)
        self.power = power
        self._prior = prior
        self._untempered = None if power == 1 else StanModel(program, data)

    @property
    def stan(self) -> StanModel:
        return self._untempered or self

    @cached_property
    def _prior_models(self) -> list[tuple[float, StanModel]]:
        return [(multiple, StanModel(program, data)) for multiple, program, data in self._prior]

    def density(self, points: Array) -> tuple[Array, Array]:
        if self.power == 1:
            return super().density(points)
        return _total([(self.power, self.stan.density(points)), (1 - self.power, self.prior(points))])

    def prior(self, points: Array) -> tuple[Array, Array]:
        return _total([(multiple, model.density(points)) for multiple, model in self._prior_models])


def _total(terms: Sequence[tuple[float, Any]]) -> tuple[Array, Array]:
    defined = np.all([np.isfinite(values) for _, (values, _) in terms], axis=0)
    values = sum(multiple * np.where(defined, values, 0) for multiple, (values, _) in terms)
    gradients = sum(multiple * gradients for multiple, (_, gradients) in terms)
    return np.where(defined, values, -np.inf), np.where(defined[:, None], gradients, 0.0)
