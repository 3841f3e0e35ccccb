"""Regressions against survreg, glm, polr and glmmTMB, on the tables of those packages.

It needs Rscript, with survival, MASS and glmmTMB. They give maximum likelihood estimates, so a weak prior's
posterior should be near them, and not equal.
"""

import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.harness import Row, command_line, matrix, print_table, save_rows

_OWLS = "SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest); zi ~ FoodTreatment"
MODELS = {
    "lung": ("weibull", "Surv(time, status) ~ age + sex + ph.ecog"),
    "veteran": ("lognormal", "Surv(time, status) ~ karno + trt"),
    "flchain": ("weibull", "Surv(futime + 1, death) ~ age + sex + kappa"),
    "pbc": ("gaussian", 'Surv(level, seen, type = "left") ~ age + log(bili)'),
    "rotterdam": ("weibull", 'Surv(from, to, type = "interval2") ~ age + nodes'),
    "gbsg": ("gaussian", "log(size) ~ age + nodes; sigma ~ age + meno"),
    "salamanders": (
        "hurdle-poisson",
        'count ~ relevel(mined, "yes") + DOP + (1 | site); zi ~ relevel(mined, "yes")',
    ),
    "owls": ("hurdle-negbin", _OWLS),
    "owls-inflated": ("zero-inflated-negbin", f"{_OWLS}; phi ~ FoodTreatment"),
    "receptors": ("hurdle-gamma", "pgr ~ age + grade; zi ~ grade; shape ~ meno"),
    "menarche": ("binomial(probit)", "Menarche | trials(Total) ~ Age"),
    "deaths": ("bernoulli(cloglog)", "death ~ age + nodes"),
    "relapses": ("bernoulli(log)", "status ~ hormon + meno"),
    "sizes": ("gamma(identity)", "size ~ age + nodes"),
    "grades": ("ordinal(probit)", "grade ~ age + nodes"),
    "present": ("bernoulli(probit)", 'I(count > 0) ~ relevel(mined, "yes") + DOP + (1 | site)'),
    "herds": ("beta-binomial", "incidence | trials(size) ~ factor(period)"),
    "sites": ("zero-inflated-poisson", "count ~ DOP; zi ~ DOP + (1 | site)"),
    "nests": ("hurdle-negbin", f"{_OWLS} + (1 | Nest)"),
}


def as_r_reports(result: cb.Result, family: str) -> np.ndarray:
    posterior = result.posterior
    names = [name for name in posterior.posterior if name.endswith(("intercept", "beta"))]
    draws = matrix(posterior, *names)
    if "censoring" in result.metrics:  # survreg's scale is 1/shape
        log_scale = (
            -np.log(matrix(posterior, "shape")) if family == "weibull" else np.log(matrix(posterior, "sigma"))
        )
        return np.hstack([draws, log_scale])
    # This glmmTMB models a Gaussian's log variance.
    return np.hstack([matrix(posterior, name) * (1 + name.startswith("sigma")) for name in names])


def compared(name: str, out: Path) -> Row:
    (family, formula), started = MODELS[name], time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cb.ConsensusBaryWarning):
        result = cb.run(
            out / f"{name}.csv", formula=formula, family=family, out=out / name, force=True, progress=False
        )
    draws, fit = as_r_reports(result, family), pd.read_csv(out / f"{name}-fit.csv")
    ratios = draws.std(0) / fit.error
    return {"table": name, "family": family, "seconds": time.perf_counter() - started} | {
        "verdict": result.verdict,
        "largest gap, in standard errors": float((np.abs(draws.mean(0) - fit.estimate) / fit.error).max()),
        "least sd / se": float(ratios.min()),
        "greatest": float(ratios.max()),
    }


def main() -> None:
    asked = command_line(__doc__, out="results/against-r").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    subprocess.run(["Rscript", Path(__file__).with_name("r_fits.R"), asked.out], check=True)
    found = [compared(name, asked.out) for name in list(MODELS)[: 1 if asked.quick else None]]
    save_rows(asked.out, "against-r", found)
    print_table("Against R's estimates", found)


if __name__ == "__main__":
    main()
