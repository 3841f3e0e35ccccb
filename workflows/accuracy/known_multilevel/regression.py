"""A regression with group terms and the manual's default priors, as a formula or as a Stan program."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logit

from workflows.accuracy.known_answers.laws import Array

_LIKELIHOODS = {
    "gaussian": "normal(eta, sigma)",
    "student": "student_t(nu, eta, sigma)",
    "poisson": "poisson_log(eta)",
    "bernoulli": "bernoulli_logit(eta)",
}


@dataclass(frozen=True)
class Term:
    """Effects of a factor's levels: intercepts, or slopes of x."""

    factor: str
    is_slope: bool = False

    @property
    def name(self) -> str:
        return self.factor + "_x" * self.is_slope


@dataclass(frozen=True)
class Regression:
    """The table has y, perhaps an x of mean zero, and factors whose levels count from zero."""

    table: pd.DataFrame
    family: str
    terms: tuple[Term, ...] = (Term("g"),)
    correlated: bool = False  # of an intercept and a slope, in a formula
    sd_freedom: float = 3

    @property
    def has_slope(self) -> bool:
        return "x" in self.table

    @property
    def has_sigma(self) -> bool:
        return self.family in ("gaussian", "student")

    @cached_property
    def unit(self) -> float:
        return self.table.y.std() if self.has_sigma else 1.0

    @property
    def intercept_prior(self) -> Any:
        y = self.table.y
        link = np.log if self.family == "poisson" else logit
        centre = y.mean() if self.has_sigma else link((y.sum() + 0.5) / (len(y) + 1))
        return stats.norm(centre, 5 * self.unit)

    @property
    def slope_prior(self) -> Any:
        return stats.norm(0, 2.5 * self.unit / self.table.x.std())

    def sd_scale(self, term: Term) -> float:
        return 2.5 * self.unit / (self.table.x.std() if term.is_slope else 1)

    def log_sd_prior(self, term: Term, sd: Array) -> Array:
        return stats.t.logpdf(sd / self.sd_scale(term), self.sd_freedom)

    def levels(self, term: Term) -> int:
        return int(self.table[term.factor].max()) + 1

    def judged_levels(self, term: Term) -> list[int]:
        """An outlying group is the first."""
        return [0, 1, self.levels(term) - 1]

    @property
    def effects(self) -> int:
        return sum(map(self.levels, self.terms))

    @property
    def formula(self) -> str:
        groups = [f"({'0 + x' if term.is_slope else 1} | {term.factor})" for term in self.terms]
        groups = ["(1 + x | g)"] if self.correlated else groups
        return " + ".join(["y ~ x" if self.has_slope else "y ~ 1", *groups])

    @property
    def data(self) -> dict[str, Any]:
        data = {"N": len(self.table)} | {name: column.to_numpy() for name, column in self.table.items()}
        for term in self.terms:
            data[term.factor] = self.table[term.factor].to_numpy() + 1
            data[f"J_{term.factor}"] = self.levels(term)
        return data

    def program(self, centred: bool) -> str:
        """As people write one. The first term's effects, if centred, are centred on the intercept."""
        data = ["int N", "vector[N] y" if self.has_sigma else "array[N] int y"]
        for factor in dict.fromkeys(term.factor for term in self.terms):
            data += [f"int J_{factor}", f"array[N] int<lower=1, upper=J_{factor}> {factor}"]
        parameters, derived, eta = ["real intercept"], [], ["intercept"]
        priors = [f"intercept ~ normal({self.intercept_prior.mean()}, {self.intercept_prior.std()})"]
        if self.has_slope:
            data.append("vector[N] x")
            parameters.append("real beta")
            priors.append(f"beta ~ normal(0, {self.slope_prior.std()})")
            eta.append("beta * x")
        if self.has_sigma:
            parameters.append("real<lower=0> sigma")
            priors.append(f"sigma ~ exponential({1 / self.unit})")
        if self.family == "student":
            parameters.append("real<lower=0> nu")
            priors.append("nu ~ gamma(2, 0.1)")
        for term in self.terms:
            sd, effects, vector = f"sd_{term.name}", f"r_{term.name}", f"vector[J_{term.factor}]"
            if not centred:
                sampled, law = f"z_{term.name}", "std_normal()"
                derived.append(f"{vector} {effects} = {sd} * {sampled}")
            elif term == self.terms[0]:
                sampled, law = "alpha", f"normal(intercept, {sd})"
                derived.append(f"{vector} {effects} = alpha - intercept")
            else:
                sampled, law = effects, f"normal(0, {sd})"
            parameters += [f"real<lower=0> {sd}", f"{vector} {sampled}"]
            priors += [f"{sd} ~ student_t({self.sd_freedom}, 0, {self.sd_scale(term)})", f"{sampled} ~ {law}"]
            eta.append(f"{effects}[{term.factor}]" + " .* x" * term.is_slope)
        model = [f"vector[N] eta = {' + '.join(eta)}", *priors, f"y ~ {_LIKELIHOODS[self.family]}"]
        return stan_program(data, parameters, derived, model)


def stan_program(*blocks: list[str]) -> str:
    text = ""
    for name, lines in zip(("data", "parameters", "transformed parameters", "model"), blocks, strict=True):
        text += f"{name} {{\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
    return text
