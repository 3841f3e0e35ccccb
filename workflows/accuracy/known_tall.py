"""Tall regressions that are built to fool a working sample, and whose posteriors are known without one.

A few rows decide part of each posterior: those of a rare level, or rows of extreme leverage that have no say
until some way into a tail. The predictors take few values, so that the oracle can add up identical rows. It
is adaptive importance sampling on all the rows, with the manual's default priors, and shares no code with a
run.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, gammaln, logit, logsumexp, softmax

from workflows.accuracy.known_answers.laws import Array

KINDS = ("rare levels", "leverage", "no overdispersion", "groups, rare levels", "groups, leverage")
_POINTS, _FEWEST_EFFECTIVE = (2_000,) * 6 + (30_000,), 3_000
_NODES = np.linspace(-6, 6, 51)  # of a group's standard normal effect
_GROUP_ROWS = 4


@dataclass(frozen=True)
class TallProblem:
    """A point has the intercept, the slopes, and then the log of any `phi` or group scale."""

    family: str
    difficulty: float
    table: pd.DataFrame

    @cached_property
    def _predictors(self) -> list[str]:
        return [name for name in self.table if name not in ("y", "g")]

    @property
    def _scale(self) -> str | None:
        return "sd_g" if "g" in self.table else "phi" if self.family == "negbin" else None

    @property
    def about(self) -> dict[str, Any]:
        return {"form": "formula", "dimensions": len(self.moments[0]), "rows": len(self.table)}

    def arguments(self, folder: Path) -> dict[str, Any]:
        formula = "y ~ " + " + ".join(self._predictors + ["(1 | g)"] * ("g" in self.table))
        return {"data": self.table, "formula": formula, "family": self.family}

    def draws(self, posterior: Any) -> Array:
        parts = [posterior[name].to_numpy() for name in ("intercept", "beta", self._scale) if name]
        points = np.vstack(np.concatenate([np.atleast_3d(part) for part in parts], axis=2))
        return (
            np.column_stack([points[:, :-1], self._judged(np.log(points[:, -1]))]) if self._scale else points
        )

    def errors(self, points: Array) -> dict[str, float]:
        return moment_errors(points, *self.moments)

    def _judged(self, log_scale: Array) -> Array:
        """Without overdispersion, `phi` itself has no standard deviation that draws could settle."""
        return np.exp(log_scale) if self._scale == "sd_g" else log_scale

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        rng, width = np.random.default_rng(0), 1 + len(self._predictors)
        start = np.r_[self._prior_intercept, np.zeros(width - 1 + bool(self._scale))]
        mean = optimize.minimize(lambda point: -self.log_density(point[None])[0], start, method="Powell").x
        cov = np.diag([self._width(mean, axis) ** 2 for axis in np.eye(len(mean))])
        for count in _POINTS:
            proposal = stats.multivariate_t(mean, cov, df=4, allow_singular=True, seed=rng)
            points = proposal.rvs(count)
            white = np.linalg.solve(np.linalg.cholesky(cov), (points - mean).T)
            logs = np.concatenate([self.log_density(some) for some in np.array_split(points, count // 500)])
            weights = softmax(logs + (4 + len(mean)) / 2 * np.log1p((white**2).sum(0) / 4))
            mean, cov = weights @ points, np.cov(points.T, aweights=weights, ddof=0) + 0.02 * cov
        if weights @ weights > 1 / _FEWEST_EFFECTIVE:
            raise ArithmeticError(f"The oracle has only {1 / (weights @ weights):.0f} effective points.")
        if self._scale:
            points[:, -1] = self._judged(points[:, -1].clip(max=50))
        mean = weights @ points
        return mean, np.sqrt(weights @ (points - mean) ** 2)

    def _width(self, mode: Array, axis: Array) -> float:
        """On its gentler side, where the density has fallen by half a nat."""
        steps = np.geomspace(1e-6, 1e3, 60)[:, None] * axis
        heights = np.maximum(self.log_density(mode + steps), self.log_density(mode - steps))
        return float(steps[np.argmax(heights < self.log_density(mode[None])[0] - 0.5)].sum())

    @cached_property
    def _prior_intercept(self) -> float:
        share = (self.table.y.sum() + 0.5) / (len(self.table) + 1)
        return logit(share) if self.family == "bernoulli" else np.log(share)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """Their means, and the units of their priors."""
        x = self.table[self._predictors]
        return x.mean().to_numpy(), x.std().where(~x.isin([0, 1]).all(), 1).to_numpy()

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """The distinct rows, their outcomes, and how many there are of each."""
        counts = self.table.value_counts([*self._predictors, "y"])
        values = counts.index.to_frame().to_numpy(float)
        return np.insert(values[:, :-1], 0, 1, axis=1), values[:, -1], counts.to_numpy()

    @cached_property
    def _group_cells(self) -> tuple[Array, Array, Array]:
        """The distinct groups' rows, their total counts, and how many there are of each."""
        x = np.insert(self.table[self._predictors].to_numpy(float), 0, 1, axis=1)
        totals = self.table.y.to_numpy().reshape(-1, _GROUP_ROWS).sum(1)
        cells, counts = np.unique(
            np.column_stack([x.reshape(len(totals), -1), totals]), axis=0, return_counts=True
        )
        return cells[:, :-1].reshape(len(cells), _GROUP_ROWS, -1), cells[:, -1], counts

    def log_density(self, points: Array) -> Array:
        (x, y, counts), (centres, sds) = self._cells, self._columns
        theta, log_scale = points[:, : x.shape[1]], points[:, -1:].clip(-30, 14)
        prior = -np.sum((theta[:, 1:] * sds / 2.5) ** 2, axis=1) / 2
        prior -= ((theta[:, 0] + theta[:, 1:] @ centres - self._prior_intercept) / 5) ** 2 / 2
        eta = theta @ x.T
        rates = np.exp(eta.clip(max=200))
        if self._scale == "sd_g":
            rows, totals, groups = self._group_cells
            exposures, effects = (
                np.exp((rows @ theta.T).clip(max=200)).sum(1).T,
                np.exp(log_scale.clip(max=2)) * _NODES,
            )
            logs = totals[:, None] * effects[:, None] - exposures[..., None] * np.exp(effects)[:, None]
            prior += stats.t.logpdf(np.exp(log_scale[:, 0]) / 2.5, 3) + np.minimum(points[:, -1], 14)
            return prior + eta @ (y * counts) + logsumexp(logs - _NODES**2 / 2, axis=2) @ groups
        if self._scale == "phi":
            phi = np.exp(log_scale)
            logs = gammaln(y + phi) - gammaln(phi) + y * (eta - log_scale) - (y + phi) * np.log1p(rates / phi)
            return prior + logs @ counts - points[:, -1] ** 2 / 18
        return prior + (y * eta - (rates if self.family == "poisson" else np.logaddexp(0, eta))) @ counts


def moment_errors(points: Array, mean: Array, sd: Array) -> dict[str, float]:
    """Return the worst parameter's errors, for a posterior with one mode."""
    standard = (points - mean) / sd
    return {
        "mean error": np.abs(standard.mean(0)).max(),
        "sd error": np.abs(standard.std(0) - 1).max(),
        "mass error": 0.0,
    }


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def problem(seed: int) -> TallProblem:
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    has_groups, difficulty = kind.startswith("groups"), rng.random()
    rows = _GROUP_ROWS * int(rng.integers(5_500, 9_000) if has_groups else rng.integers(15_000, 40_000))
    family = (
        "poisson"
        if has_groups
        else "negbin"
        if kind == "no overdispersion"
        else rng.choice(["poisson", "bernoulli"])
    )
    x = (
        np.tile([[-1.0, 0], [0, -1], [0, 1], [1, 0]], (rows // 4, 1))
        if has_groups
        else rng.integers(-2, 3, (rows, 2))
    )
    table = pd.DataFrame(x, columns=["x1", "x2"], dtype=float)
    eta = rng.uniform(-3, 0.3) + table @ (np.zeros(2) if "leverage" in kind else rng.normal(0, 0.3, 2))
    if has_groups:
        table["g"] = np.arange(rows) // _GROUP_ROWS
        eta += rng.normal(0, rng.choice([0, 0.4, 0.7]), rows)[table.g]
    table["y"] = rng.binomial(1, expit(eta)) if family == "bernoulli" else rng.poisson(np.exp(eta))
    if "leverage" in kind:
        _add_walls(table, difficulty, rng)
    else:
        _add_rare_levels(table, difficulty, rng)
    return TallProblem(str(family), difficulty, table)


def _add_rare_levels(table: pd.DataFrame, difficulty: float, rng: np.random.Generator) -> None:
    """Of 4 to 400 neighbouring rows, with no events or next to none."""
    for level in range(rng.integers(1, 4)):
        size = _GROUP_ROWS * int(100 ** rng.random())
        own = np.arange(size) + 400 * (level + 3 * rng.integers(10))
        table[f"level{level}"] = np.isin(np.arange(len(table)), own).astype(float)
        table.loc[own, "y"] = 1 * (np.arange(size) < rng.integers(1 + round(3 * (1 - difficulty))))


def _add_walls(table: pd.DataFrame, difficulty: float, rng: np.random.Generator) -> None:
    """A far row without an event rules out every slope that would give it one.

    The true slopes are zero, so the wall is a few standard deviations from the mode, or nearer.
    """
    for row in rng.choice(len(table), rng.integers(1, 4), replace=False):
        reach = 10 ** (2.3 + 1.2 * difficulty * rng.random())
        table.loc[row, ["x1", "x2", "y"]] = [*(reach * rng.normal(size=2)), 0]
