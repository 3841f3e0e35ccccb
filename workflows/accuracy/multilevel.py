"""Default multilevel runs against long NUTS runs, in the global parameters and in every group's effects.

The public tables and programs are read from the folder that CONSENSUS_BARY_CORPUS names.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import stanli

import consensus_bary as cb
from workflows.harness import ROOT, Row, cache_folder, command_line, matrix, print_table
from workflows.speed.multilevel_rivals import CORES, intercepts_model

CHAINS = 2
Pair = tuple[cb.Result, dict[str, tuple[np.ndarray, np.ndarray]]]  # our draws and NUTS's, by kind


def public(*parts: str) -> Path:
    return Path(os.environ["CONSENSUS_BARY_CORPUS"], *parts)


def nuts(model: stanli.Model, draws: int, metric: str = "diag_e") -> Callable[..., np.ndarray]:
    """A function from the names of variables to their draws."""
    fit = model.sample(
        chains=CHAINS,
        parallel_chains=CORES,
        samples=draws // CHAINS,
        delta=0.9,
        metric=metric,
        refresh=0,
        seed=1,
    )
    print(f"NUTS: {int(np.sum(fit['divergent__']))} divergences in {draws:,} draws", flush=True)
    values, stems = (
        np.vstack(fit.draws()),
        [n.replace("[", ".").split(".")[0] for n in fit.names],
    )
    return lambda *names: np.hstack([values[:, np.equal(stems, name)] for name in names])


def run_program(name: str, **options: Any) -> tuple[cb.Result, Path, Path]:
    data, program = public("programs", f"{name}.data.json"), public("programs", f"{name}.stan")
    return cb.run(data, model=program, **options), data, program


def as_written(name: str, shared: list[str], effects: list[str]) -> Callable[..., Pair]:
    def compare(draws: int, **options: Any) -> Pair:
        result, data, program = run_program(name, **options)
        theirs = nuts(stanli.Model(stan_file=str(program), data=data.read_text()), draws)
        kinds = {"global": shared, "effects": effects}
        return result, {kind: (matrix(result.posterior, *v), theirs(*v)) for kind, v in kinds.items()}

    return compare


def toenail(draws: int, **options: Any) -> Pair:
    table = pd.read_csv(public("multilevel", "toenail.csv"))
    table["y"], formula = (
        (table.outcome == "moderate or severe") * 1,
        "y ~ treatment * time + (1 | patientID)",
    )
    result = cb.run(table, formula=formula, family="bernoulli", **options)
    model, centre, scale = intercepts_model(table, formula, "bernoulli")
    theirs = nuts(model, draws)
    slopes = theirs("beta") / scale
    shared = np.hstack([theirs("intercept") - slopes @ centre[:, None], slopes, theirs("tau")])
    return result, {
        "global": (matrix(result.posterior, "intercept", "beta", "sd_patientID"), shared),
        "effects": (matrix(result.posterior, "r_patientID"), theirs("tau") * theirs("z_first")),
    }


def election88(draws: int, **options: Any) -> Pair:
    result, path, _ = run_program("election88_full", **options)
    data, factors = json.loads(path.read_text()), ["age", "edu", "age_edu", "state", "region_full"]
    keys = [*factors, "black", "female", "v_prev_full"]
    cells = (
        pd.DataFrame({name: data[name] for name in [*keys, "y"]})
        .groupby(keys)
        .y.agg(["sum", "size"])
        .reset_index()
    )
    x = np.column_stack([cells.black, cells.female, cells.v_prev_full, cells.black * cells.female])
    sizes = [data[f"n_{name}"] for name in factors]
    counted = {
        "cells": len(cells),
        "voters": cells["size"],
        "votes": cells["sum"],
        "level": cells[factors].to_numpy().T,
    }
    counted |= {"x": x - x.mean(0), "centre": x.mean(0), "J": sizes}
    program, text = (
        ROOT / "workflows/models/election88_reference.stan",
        json.dumps(counted, default=lambda v: v.tolist()),
    )
    # One region has no vote for Bush, so its effect has a long tail, which the intercept must follow.
    theirs = nuts(stanli.Model(stan_file=str(program), data=text), draws, "dense_e")
    # The five means and the intercept are independent normals, given their sum.
    sigma, slopes = theirs("sigma"), theirs("slopes")
    variances = np.column_stack([sigma**2 / sizes, np.full(len(sigma), 100.0**2)])
    means = np.sqrt(variances) * np.random.default_rng(0).standard_normal(variances.shape)
    gap = theirs("total")[:, 0] - slopes @ x.mean(0) - means.sum(1)
    means += variances * (gap / variances.sum(1))[:, None]
    effects = np.hstack(
        [means[:, [k]] + theirs("unit")[:, [k]] * theirs(f"z_{name}") for k, name in enumerate("abcde")]
    )
    shared = matrix(result.posterior, "beta", *(f"sigma_{name}" for name in "abcde"))
    return result, {
        "global": (shared, np.hstack([means[:, -1:], slopes, sigma])),
        "effects": (matrix(result.posterior, *"abcde"), effects),
    }


PROBLEMS = {
    "eight-schools": as_written("eight_schools_noncentered", ["mu", "tau"], ["theta"]),
    "radon": as_written(
        "radon_variable_intercept_slope_noncentered",
        ["sigma_y", "sigma_alpha", "sigma_beta", "mu_alpha", "mu_beta"],
        ["alpha", "beta"],
    ),
    "toenail": toenail,
    "election88": election88,
}


def gaps(ours: np.ndarray, theirs: np.ndarray) -> Row:
    """Of the worst parameter."""
    widths = [np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) for draws in (ours, theirs)]
    return {
        "count": ours.shape[1],
        "mean, in sds": np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max(),
        "90% width, %": 100 * np.abs(widths[0] / widths[1] - 1).max(),
        "NUTS's least ESS": min(float(az.ess(column.reshape(CHAINS, -1))) for column in theirs.T),
    }


def main() -> None:
    parser = command_line(__doc__, out="results/multilevel-accuracy")
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--reference-draws", type=int, default=10_000)
    asked = parser.parse_args()
    cache = cache_folder(asked.out)
    for name in ["eight-schools"] if asked.quick else asked.problems:
        result, pairs = PROBLEMS[name](asked.reference_draws, out=cache / name, progress=False)
        print_table(f"{name}: {result.verdict}", [{"of": kind} | gaps(*pair) for kind, pair in pairs.items()])


if __name__ == "__main__":
    main()
