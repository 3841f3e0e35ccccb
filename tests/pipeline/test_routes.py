"""The same hard posteriors by every route that can state them. `ok` must mean the same on each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from tests.sites import studies
from tests.support import matrix

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]
QUICK = {"method": "gaussian", "workers": 1, "out_draws": 4_000, "progress": False}
EFFECTIVE = 1_000  # of those draws, at the least
STUDENT = """
data { int N; vector[N] x; vector[N] y; }
parameters { real intercept; real beta; real<lower=0> sigma; real<lower=0> nu; }
model {
  intercept ~ normal(0, 5);
  beta ~ normal(0, 10);
  sigma ~ exponential(1);
  nu ~ gamma(2, 0.1);
  y ~ student_t(nu, intercept + beta * x, sigma);
}
"""


def student(rows):
    import numpyro
    import numpyro.distributions as dist

    mean = (
        numpyro.sample("intercept", dist.Normal(0, 5))
        + numpyro.sample("beta", dist.Normal(0, 10)) * rows["x"]
    )
    sigma, nu = numpyro.sample("sigma", dist.Exponential(1)), numpyro.sample("nu", dist.Gamma(2, 0.1))
    numpyro.sample("y", dist.StudentT(nu, mean, sigma), obs=rows["y"])


def two_slopes(rows):
    """A loose fit between the two lines is a mode, hundreds of nats below that on the commoner line."""
    rng = np.random.default_rng(3)
    x, slopes = rng.choice([-1.0, 1.0], rows), np.where(np.arange(rows) % 20 < 11, 2.0, -2.0)
    return x, rng.permutation(slopes) * x + 0.03 * rng.normal(size=rows)


def rare_level(rows):
    """Its two rows lie either side of the others, so by symmetry each of its modes has half the mass."""
    x, y = np.zeros(rows), np.random.default_rng(3).standard_t(3, rows)
    x[[rows // 3, -1]], y[[rows // 3, -1]] = 1.0, (-25.0, 25.0)
    return x, y - np.median(y)


def is_right(problem, slopes):
    if problem is two_slopes:  # Over 300 rows of noise 0.03 give an sd under 0.002.
        return abs(slopes.mean() - 2) < 0.01 and slopes.std() < 0.004
    return abs(np.mean(slopes > 0) - 0.5) < 4 * 0.5 / EFFECTIVE**0.5


def by_route(route, problem):
    x, y = problem(60_000 if route == "tall" else 600)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": x, "y": y, "g": rng.integers(30, size=len(x)), "h": rng.integers(25, size=len(x))}
    )
    if route == "Stan":
        Path("student.stan").write_text(STUDENT)
        return cb.run({"N": len(x), "x": x, "y": y}, model="student.stan", **QUICK)
    if route == "NumPyro":
        return cb.run(table[["x", "y"]], model=cb.from_numpyro(student), **QUICK)
    groups = {"groups": " + (1 | g)", "crossed": " + (1 | g) + (1 | h)"}.get(route, "")
    return cb.run(table, formula="y ~ x" + groups, family="student", prior={"x": "normal(0, 10)"}, **QUICK)


@pytest.mark.parametrize("problem", [two_slopes, rare_level])
@pytest.mark.parametrize("route", ["formula", "groups", "crossed", "tall", "Stan", "NumPyro"])
def test_every_route_finds_the_modes_that_hold_the_mass(route, problem):
    result = by_route(route, problem)
    assert result.verdict != "failed", result.reasons
    assert is_right(problem, matrix(result.posterior, "beta"))


@pytest.mark.parametrize("problem", [two_slopes, rare_level])
def test_a_study_that_cannot_search_for_them_is_not_ok(problem):
    table = pd.DataFrame(dict(zip("xy", problem(600), strict=True)))
    study = studies.study({"a": table[:300], "b": table[300:]}, "y ~ x", "student", allow_small=True)
    assert study.verdict == "unverified" and "cannot search for other modes" in study.reasons[0]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.release) for seed in range(1, 6))]
)
def test_a_narrow_line_is_found_beside_a_broad_bump(seed):
    """The bump draws nearly every climb. The line is 30 nats or more above it."""
    rng, place = np.random.default_rng(seed), np.linspace(0, 200, 400)
    centre = rng.uniform(120, 190)
    y = np.exp(-(((place - 60) / 20) ** 2) / 2) + 9 * np.exp(-(((place - centre) / 0.8) ** 2) / 2)
    Path("line.stan").write_text(
        """data { int N; vector[N] place; vector[N] y; }
        parameters { real<lower=0, upper=200> centre; real<lower=0> width; real height; }
        model { width ~ lognormal(1.5, 1.5); height ~ normal(0, 10);
        y ~ normal(height * exp(-square((place - centre) / width) / 2), 1); }"""
    )
    data = {"N": 400, "place": place, "y": y + rng.normal(size=400)}
    result = cb.run(data, model="line.stan", seed=seed, **QUICK)
    # The least squares estimate has an sd of about 0.08.
    assert (result.verdict, matrix(result.posterior, "centre").mean()) == (
        "ok",
        pytest.approx(centre, abs=0.35),
    )
