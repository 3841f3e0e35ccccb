"""Smooths against mgcv's REML fits, and an autoregression against glmmTMB's, on R's own tables.

It needs Rscript, with mgcv, MASS and glmmTMB. Their standard errors take the smoothness as known.
"""

import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import consensus_bary as cb
from consensus_bary.regression.families import family_named
from workflows.harness import Row, command_line, print_table, save_rows

MODELS = {
    "mcycle": ("gaussian", "accel ~ s(times, k=20)"),
    "air": ("gaussian", "log(Ozone) ~ s(Wind) + s(Temp) + s(Solar.R)"),
    "pima": ("bernoulli", 'I(type == "Yes") ~ s(age) + s(bmi) + glu'),
    "chicks": ("gaussian", "log(weight) ~ s(Time, by=factor(Diet), k=6)"),
    "quakes": ("gaussian", "log(depth) ~ te(long, lat)"),
    "nottingham": ("gaussian", 'heat ~ s(month, bs="cc", knots=c(0, 12)) + s(year)'),
    "belts": ("poisson", "drivers ~ law + log(PetrolPrice) + t + factor(month) + ar1(t)"),
}


def compared(name: str, out: Path) -> Row:
    family, formula = MODELS[name]
    table = out / f"{name}.csv"
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cb.ConsensusBaryWarning):
        result = cb.run(table, formula=formula, family=family, out=out / name, force=True, progress=False)
        seconds = time.perf_counter() - started
        predicted = cb.predict(result, table, progress=False)
    fit = pd.read_csv(out / f"{name}-fit.csv")
    middles = family_named(family).link(predicted["mean"].to_numpy())
    gaps = np.abs(middles - fit.estimate) / fit.error
    return {"table": name, "seconds": seconds, "verdict": result.verdict} | {
        "median gap, in standard errors": float(gaps.median()),
        "95% of rows": float(gaps.quantile(0.95)),
        "largest": float(gaps.max()),
    }


def main() -> None:
    asked = command_line(__doc__, out="results/against-mgcv").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    subprocess.run(["Rscript", Path(__file__).with_name("mgcv_fits.R"), asked.out], check=True)
    found = [compared(name, asked.out) for name in list(MODELS)[: 1 if asked.quick else None]]
    save_rows(asked.out, "against-mgcv", found)
    print_table("Fitted values against R's", found)


if __name__ == "__main__":
    main()
