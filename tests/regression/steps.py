"""A component from outside the package: a staircase in one column, whose steps have a common prior."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.regression.components.function import FunctionComponent


@dataclass(frozen=True)
class Steps(FunctionComponent):
    function = "steps"

    @classmethod
    def settle(cls, name, predictor, variables, options):
        edges = np.linspace(variables[0].min(), variables[0].max(), options.get("k", 4) + 2)[1:-1]
        return cls(name, tuple(edges.round(2).tolist()), ("rise",), predictor)

    def encode(self, variables):
        (x,) = variables
        return 1.0 * (np.asarray(x)[:, None] > self.levels), np.zeros(len(x), int)

    @property
    def columns(self):
        return tuple(f"{self.name} > {edge}" for edge in self.levels)

    def places(self, codes):
        return codes[:, None] + np.arange(len(self.levels))
