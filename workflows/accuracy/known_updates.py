"""Regressions whose rows come in several tables, and whose posterior on all the rows is known.

The first table is fitted and each of the others updates it. The oracle is adaptive importance sampling on all
the rows, under the manual's default priors for the first table, and shares no code with a run. Groups are
integrated out in closed form or on a grid.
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
from workflows.accuracy.known_tall import moment_errors

KINDS = ("steady rows", "rare level", "new groups", "long series", "drift")
_POINTS = (1_000,) * 5 + (12_000, 48_000, 192_000)  # until enough of them are effective
_FEWEST_EFFECTIVE = 2_500
_FREEDOM = 5  # of the proposal
_NODES = np.linspace(-6, 6, 49)  # of a group's standard normal effect
_FAMILY_SCALES = {"gaussian": ["sigma"], "negbin": ["phi"]}


@dataclass(frozen=True)
class UpdateProblem:
    """A point has the intercept, the slopes, and then the log of any `sigma`, `phi` and group scale."""

    family: str
    difficulty: float
    tables: list[pd.DataFrame]

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return pd.concat(self.tables, ignore_index=True)

    @cached_property
    def _predictors(self) -> list[str]:
        return [name for name in self._rows if name not in ("y", "g")]

    @cached_property
    def _scales(self) -> list[str]:
        return _FAMILY_SCALES.get(self.family, []) + ["sd_g"] * ("g" in self._rows)

    @property
    def about(self) -> dict[str, Any]:
        return {"form": "formula", "dimensions": len(self.moments[0]), "rows": len(self._rows)}

    def arguments(self, folder: Path) -> dict[str, Any]:
        formula = "y ~ " + " + ".join(self._predictors + ["(1 | g)"] * ("g" in self._rows))
        return {"data": self.tables[0], "formula": formula, "family": self.family}

    def draws(self, posterior: Any) -> Array:
        parts = [posterior[name].to_numpy() for name in ("intercept", "beta", *self._scales)]
        points = np.vstack(np.concatenate([np.atleast_3d(part) for part in parts], axis=2))
        if self.family == "negbin":  # `phi` itself may have no standard deviation that draws could settle
            points[:, -1] = np.log(points[:, -1])
        return points

    def errors(self, points: Array) -> dict[str, float]:
        return moment_errors(points, *self.moments)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        rng = np.random.default_rng(0)
        start = np.r_[self._prior_intercept, np.zeros(len(self._predictors) + len(self._scales))]
        rows = len(self._rows)
        top = optimize.minimize(lambda point: -self.log_density(point[None])[0] / rows, start, method="BFGS")
        mean = top.x
        cov = (top.hess_inv + top.hess_inv.T) / (2 * rows)
        for count in _POINTS:
            proposal = stats.multivariate_t(mean, cov, df=_FREEDOM, seed=rng)
            points = proposal.rvs(count)
            logs = np.concatenate([self.log_density(some) for some in np.array_split(points, count // 250)])
            weights = softmax(logs - proposal.logpdf(points))
            mean = weights @ points
            cov = np.cov(points.T, aweights=weights, ddof=0) + 0.1 * cov
            if weights @ weights < 1 / _FEWEST_EFFECTIVE:
                break
        else:
            raise ArithmeticError(f"The oracle has only {1 / (weights @ weights):.0f} effective points.")
        if self.family != "negbin":
            scales = slice(1 + len(self._predictors), None)
            points[:, scales] = np.exp(points[:, scales].clip(max=50))
        mean = weights @ points
        return mean, np.sqrt(weights @ (points - mean) ** 2)

    @cached_property
    def _prior_intercept(self) -> float:
        y = self.tables[0].y
        share = (y.sum() + 0.5) / (len(y) + 1)
        return (
            y.mean()
            if self.family == "gaussian"
            else logit(share)
            if self.family == "bernoulli"
            else np.log(share)
        )

    @cached_property
    def _prior_units(self) -> tuple[Array, Array, float]:
        """The first table's means and units of the predictors, and its unit of the outcome."""
        x = self.tables[0][self._predictors]
        unit = self.tables[0].y.std() if self.family == "gaussian" else 1.0
        return x.mean().to_numpy(), x.std().where(~x.isin([0, 1]).all(), 1).to_numpy(), unit

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The design, the outcome, and the first row of each group."""
        rows = self._rows
        starts = np.flatnonzero(rows.g != rows.g.shift()) if "g" in rows else np.zeros(0)
        return np.insert(rows[self._predictors].to_numpy(float), 0, 1, axis=1), rows.y.to_numpy(float), starts

    def log_density(self, points: Array) -> Array:
        x, _, _ = self._arrays
        centres, sds, unit = self._prior_units
        theta = points[:, : x.shape[1]]
        scales = dict(zip(self._scales, np.exp(points[:, x.shape[1] :].clip(-30, 14)).T, strict=True))
        prior = -np.sum((theta[:, 1:] * sds / (2.5 * unit)) ** 2, axis=1) / 2
        prior -= ((theta[:, 0] + theta[:, 1:] @ centres - self._prior_intercept) / (5 * unit)) ** 2 / 2
        if "sigma" in scales:
            prior += np.log(scales["sigma"]) - scales["sigma"] / unit
        if "phi" in scales:
            prior -= points[:, -1] ** 2 / 18
        if "sd_g" in scales:
            prior += points[:, -1].clip(max=14) - 2 * np.log1p((scales["sd_g"] / (2.5 * unit)) ** 2 / 3)
        return prior + self._log_likelihood((theta @ x.T).clip(max=200), scales)

    def _log_likelihood(self, eta: Array, scales: dict[str, Array]) -> Array:
        _, y, starts = self._arrays
        if self.family == "gaussian":
            noise = scales["sigma"][:, None] ** 2
            values = -(((y - eta) ** 2 / noise + np.log(noise)).sum(1)) / 2
            if "sd_g" in scales:
                ratio = scales["sd_g"][:, None] ** 2 / noise
                growths = 1 + np.diff(starts, append=len(y)) * ratio
                totals = np.add.reduceat(y - eta, starts, axis=1)
                values += (totals**2 * ratio / (noise * growths) - np.log(growths)).sum(1) / 2
            return values
        if self.family == "negbin":
            phi = scales["phi"][:, None]
            counts, repeats = np.unique(y, return_counts=True)
            logs = y * (eta - np.log(phi)) - (y + phi) * np.log1p(np.exp(eta) / phi)
            return logs.sum(1) + (gammaln(counts + phi) - gammaln(phi)) @ repeats
        if "sd_g" in scales:
            effects = (scales["sd_g"].clip(max=10)[:, None] * _NODES)[:, None]
            exposures = np.add.reduceat(np.exp(eta), starts, axis=1)[..., None]
            logs = np.add.reduceat(y, starts)[:, None] * effects - exposures * np.exp(effects)
            return eta @ y + logsumexp(logs - _NODES**2 / 2, axis=2).sum(1)
        return eta @ y - (np.exp(eta) if self.family == "poisson" else np.logaddexp(0, eta)).sum(1)


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def problem(seed: int) -> UpdateProblem:
    rng = np.random.default_rng(seed)
    kind = kind_of(seed)
    difficulty = rng.random()
    has_groups = kind == "new groups" or (kind == "drift" and rng.random() < 0.25)
    families = ["poisson", "bernoulli"] + ["negbin", "gaussian"] * (kind in ("steady rows", "drift"))
    family = str(rng.choice(["gaussian", "poisson"] if has_groups else families))
    count = int(rng.integers(5, 9) if kind == "long series" else rng.integers(2, 4) if kind == "drift" else 2)
    slopes = rng.normal(0, 0.4, rng.integers(1, 7) if kind == "steady rows" else rng.integers(1, 3))
    intercept = -2 - 2 * difficulty if kind == "long series" else rng.uniform(-1.5, 0.3)
    group_sd = rng.choice([0.1, 0.4, 0.7]) * has_groups
    rare_effect = rng.uniform(-3, 0)
    # The coefficients move in a straight line, by between a fiftieth and two for each table.
    drift = rng.normal(size=1 + len(slopes)) * 0.02 * 100**difficulty * (kind == "drift")
    drift /= max(1, np.abs(drift).sum() * (count - 1) / (1 if has_groups else 3))

    tables = []
    for number in range(count):
        rows = int(rng.integers(120, 400) * (rng.choice([0.5, 1, 3]) if number and count == 2 else 1))
        table = pd.DataFrame(rng.normal(size=(rows, len(slopes)))).add_prefix("x")
        eta = intercept + number * drift[0] + table.to_numpy() @ (slopes + number * drift[1:])
        if kind == "rare level":
            table["rare"] = 1.0 * (np.arange(rows) < max(3, rows * 0.12 * (1 - difficulty)))
            eta += rare_effect * table.rare.to_numpy()
        if has_groups:
            groups = np.sort(rng.integers(rows // 6, size=rows))
            table["g"] = 1_000 * number + groups
            eta += rng.normal(0, group_sd, rows)[groups]
        tables.append(table.assign(y=_outcomes(family, eta, rng)))
    return UpdateProblem(family, difficulty, tables)


def _outcomes(family: str, eta: Array, rng: np.random.Generator) -> Array:
    if family == "gaussian":
        return rng.normal(eta)
    means = np.exp(eta) * (rng.gamma(2, 1 / 2, len(eta)) if family == "negbin" else 1)
    y = rng.binomial(1, expit(eta)) if family == "bernoulli" else rng.poisson(means)
    y[-1] = max(y[-1], not y.any())  # A table without any event is refused.
    return y.astype(float)
