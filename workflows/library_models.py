"""Four models, each in NumPyro, in PyMC and in Stan, with data for them. The tests use them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import stanli
from scipy.special import expit

Rows = dict[str, Any]
SHARES = np.array([0.5, 0.3, 0.15, 0.05])


def numpyro_logistic(rows: Rows) -> None:
    import numpyro
    import numpyro.distributions as dist

    intercept = numpyro.sample("intercept", dist.Normal(0, 2.5))
    with numpyro.plate("coef", rows["x"].shape[1]):
        beta = numpyro.sample("beta", dist.Normal(0, 2.5))
    with numpyro.plate("row", len(rows["y"])):
        numpyro.sample("y", dist.Bernoulli(logits=intercept + rows["x"] @ beta), obs=rows["y"])


def pymc_logistic(rows: Rows) -> Any:
    import pymc as pm

    with pm.Model(coords={"coef": range(rows["x"].shape[1])}) as model:
        intercept, beta = pm.Normal("intercept", 0, 2.5), pm.Normal("beta", 0, 2.5, dims="coef")
        pm.Bernoulli("y", logit_p=intercept + rows["x"] @ beta, observed=rows["y"])
    return model


def logistic_rows(count: int, rng: np.random.Generator, width: int = 3) -> Rows:
    x = rng.normal(size=(count, width))
    return {"x": x, "y": rng.binomial(1, expit(x @ rng.normal(0, 0.5, width) - 1))}


def numpyro_student(rows: Rows) -> None:
    import numpyro
    import numpyro.distributions as dist

    intercept, slope = (numpyro.sample(name, dist.Normal(0, 5)) for name in ("intercept", "slope"))
    sigma, nu = numpyro.sample("sigma", dist.HalfNormal(5)), numpyro.sample("nu", dist.Gamma(2, 0.1))
    numpyro.sample("y", dist.StudentT(nu, intercept + slope * rows["x"], sigma), obs=rows["y"])


def pymc_student(rows: Rows) -> Any:
    import pymc as pm

    with pm.Model() as model:
        intercept, slope = (pm.Normal(name, 0, 5) for name in ("intercept", "slope"))
        sigma, nu = pm.HalfNormal("sigma", 5), pm.Gamma("nu", 2, 0.1)
        pm.StudentT(
            "y", nu=nu, mu=intercept + slope * pm.Data("x", rows["x"]), sigma=sigma, observed=rows["y"]
        )
    return model


def student_rows(count: int, rng: np.random.Generator) -> Rows:
    x = rng.normal(2, 1, count)
    return {"x": x, "y": 1 + 0.5 * x + 2 * rng.standard_t(3, count)}


def numpyro_simplex(rows: Rows) -> None:
    import numpyro
    import numpyro.distributions as dist

    shares, sigma = (
        numpyro.sample("shares", dist.Dirichlet(np.full(4, 2.0))),
        numpyro.sample("sigma", dist.Exponential(1)),
    )
    numpyro.sample("y", dist.Normal(rows["x"] @ shares, sigma), obs=rows["y"])


def pymc_simplex(rows: Rows) -> Any:
    import pymc as pm

    with pm.Model() as model:
        shares, sigma = pm.Dirichlet("shares", np.full(4, 2.0)), pm.Exponential("sigma", 1)
        pm.Normal("y", rows["x"] @ shares, sigma, observed=rows["y"])
    return model


def simplex_rows(count: int, rng: np.random.Generator) -> Rows:
    x = rng.normal(size=(count, 4))
    return {"x": x, "y": rng.normal(x @ SHARES, 1)}


def numpyro_two_modes(rows: Rows) -> None:
    import numpyro
    import numpyro.distributions as dist

    root, sigma = numpyro.sample("root", dist.Normal(0.3, 1)), numpyro.sample("sigma", dist.Exponential(1))
    numpyro.sample("y", dist.Normal(root**2 * rows["x"], sigma), obs=rows["y"])


def pymc_two_modes(rows: Rows) -> Any:
    import pymc as pm

    with pm.Model() as model:
        root, sigma = pm.Normal("root", 0.3, 1), pm.Exponential("sigma", 1)
        pm.Normal("y", root**2 * rows["x"], sigma, observed=rows["y"])
    return model


def two_modes_rows(count: int, rng: np.random.Generator) -> Rows:
    x = rng.normal(size=count)
    return {"x": x, "y": rng.normal(1.5 * x, 1)}


@dataclass(frozen=True)
class Example:
    numpyro: Callable[[Rows], None]
    pymc: Callable[[Rows], Any]
    rows: Callable[[int, np.random.Generator], Rows]
    data: str
    parameters: str
    prior: str
    likelihood: str

    def by_stan(
        self, rows: Rows, draws: int, seed: int = 0, prior_power: float = 1.0, power: float = 1.0
    ) -> dict[str, np.ndarray]:
        """Stan's NUTS. It never crosses between two modes, so those are told by their exact odds."""
        program = f"""data {{ int N; int K; {self.data} }} parameters {{ {self.parameters} }}
            model {{ target += {prior_power!r} * ({self.prior}) + {power!r} * {self.likelihood}; }}"""
        data = {name: own.tolist() for name, own in rows.items()} | {
            "N": len(rows["y"]),
            "K": rows["x"].shape[-1],
        }
        fit = stanli.Model(stan_code=program, data=data).sample(
            chains=4, samples=draws // 4, seed=seed + 1, refresh=0
        )
        found = {name: np.array(fit[name]).reshape(4, -1) for name in fit.names}
        if "root" in found:  # it has the prior of a root's two signs together
            is_positive = np.random.default_rng(seed).random((4, draws // 4)) < expit(0.6 * found["root"])
            found["root"] = np.where(is_positive, found["root"], -found["root"])
        return found


EXAMPLES = {
    "logistic": Example(
        *(numpyro_logistic, pymc_logistic, logistic_rows),
        "matrix[N, K] x; array[N] int y;",
        "real intercept; vector[K] beta;",
        "normal_lpdf(append_row(intercept, beta) | 0, 2.5)",
        "bernoulli_logit_glm_lpmf(y | x, intercept, beta)",
    ),
    "student": Example(
        *(numpyro_student, pymc_student, student_rows),
        "vector[N] x; vector[N] y;",
        "real intercept; real slope; real<lower=0> sigma; real<lower=0> nu;",
        "normal_lpdf([intercept, slope, sigma] | 0, 5) + gamma_lpdf(nu | 2, 0.1)",
        "student_t_lpdf(y | nu, intercept + slope * x, sigma)",
    ),
    "simplex": Example(
        *(numpyro_simplex, pymc_simplex, simplex_rows),
        "matrix[N, K] x; vector[N] y;",
        "simplex[K] shares; real<lower=0> sigma;",
        "sum(log(shares)) - sigma",
        "normal_lpdf(y | x * shares, sigma)",
    ),
    "two modes": Example(
        *(numpyro_two_modes, pymc_two_modes, two_modes_rows),
        "vector[N] x; vector[N] y;",
        "real<lower=0> root; real<lower=0> sigma;",
        "log_sum_exp(normal_lpdf(root | 0.3, 1), normal_lpdf(-root | 0.3, 1)) - sigma",
        "normal_lpdf(y | square(root) * x, sigma)",
    ),
}


def cut(rows: Rows, parts: list[np.ndarray]) -> list[Rows]:
    return [{name: own[part] for name, own in rows.items()} for part in parts]
