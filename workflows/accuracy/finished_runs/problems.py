"""Random regressions of 2 to 50 parameters, cut into shards under each kind of tempering."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

FAMILIES = ("logistic", "Poisson", "Gaussian", "negative binomial", "Student", "zero-inflated")
DIMENSIONS = (2, 3, 4, 6, 8, 11, 15, 22, 32, 50)
SAMPLERS = ("CmdStan", "PyMC", "NumPyro")
COUNT = len(DIMENSIONS) * len(SAMPLERS)
Data = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    sampler: str
    family: str
    tempering: str
    shards: int
    x: np.ndarray
    y: np.ndarray
    tells_bounds: bool

    @property
    def scales(self) -> int:
        return int(self.family in ("Gaussian", "negative binomial", "Student"))

    @property
    def shares(self) -> int:
        return int(self.family == "zero-inflated")

    @property
    def dim(self) -> int:
        return self.x.shape[1] + self.scales + self.shares

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """As the user gives them."""
        known = {"scale": (0.0, np.inf)} if self.scales else {"share": (0.0, 1.0)} if self.shares else {}
        return known if self.tells_bounds else {}

    def data(self, shard: int | None) -> Data:
        """Of one shard, or of all the rows."""
        rows = slice(None) if shard is None else slice(shard, None, self.shards)
        x, y, count = self.x[rows], self.y[rows], 1 if shard is None else self.shards
        sizes = {"N": len(y), "K": x.shape[1], "scales": self.scales, "shares": self.shares}
        powers = {
            "prior_power": 1 / count if self.tempering == "prior" else 1.0,
            "likelihood_power": float(count) if self.tempering == "likelihood" else 1.0,
        }
        return {
            "family": 1 + FAMILIES.index(self.family),
            **sizes,
            "x": x,
            "y": y,
            "counts": y.astype(int),
            **powers,
        }

    def prior_draws(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        draws = {"beta": rng.normal(0, 5, (1, count, self.x.shape[1]))}
        draws |= {"scale": rng.lognormal(0, 2, (1, count, 1))} if self.scales else {}
        return draws | ({"share": rng.beta(2, 2, (1, count, 1))} if self.shares else {})


def problem(seed: int, number: int) -> Problem:
    rng, (place, sampler) = np.random.default_rng([seed, number]), divmod(number, len(SAMPLERS))
    family, dim = FAMILIES[(place + 2 * sampler + seed) % len(FAMILIES)], DIMENSIONS[place]
    tempering = str(rng.choice(["prior", "likelihood", "none"], p=[0.5, 0.3, 0.2]))
    shards, width = int(rng.integers(4, 11)), dim - (family not in FAMILIES[:2])
    rows = shards * max(150, int(dim * rng.uniform(12, 30)))
    # The predictors are correlated, and every third is an indicator that is mostly zero.
    x = (rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1))) / np.sqrt(2)
    x[:, 2::3], x[:, 0] = x[:, 2::3] > 0.9, 1
    eta = x @ np.r_[rng.uniform(-1, 1), rng.normal(0, 0.8 / np.sqrt(width), width - 1)]
    outcomes = {
        "logistic": rng.binomial(1, expit(eta)),
        "Poisson": rng.poisson(np.exp(eta)),
        "Gaussian": rng.normal(eta, 1.5),
        "negative binomial": rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(1 + eta))),
        "Student": eta + 0.7 * rng.standard_t(4, rows),
        "zero-inflated": rng.poisson(np.exp(1.5 + eta)) * (rng.random(rows) > 0.3),
    }
    tells_bounds = tempering == "none" or rng.random() < 0.75
    return Problem(
        SAMPLERS[sampler], family, tempering, shards, x, outcomes[family].astype(float), tells_bounds
    )
