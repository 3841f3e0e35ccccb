"""Rows that never meet, against a run on the pooled rows: a study, one-shot merges, and monthly updates."""

import shutil
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import consensus_bary as cb
from consensus_bary.sites.disclosure import Refusal
from workflows.accuracy.site_problems import PROBLEMS, SiteProblem, bike
from workflows.harness import Row, cache_folder, command_line, print_table, save_rows

_REFERENCE_DRAWS = 40_000


def whitened(draws: Any, pooled: cb.Result) -> float:
    """Over the global parameters."""
    return cb.compare(draws, pooled, vars=list(pooled.barycenter.posterior.data_vars))["whitened"]


def pooled_run(problem: SiteProblem, folder: Path, options: Row) -> cb.Result:
    model: Row = {"formula": problem.formula, "family": problem.family, "out_draws": _REFERENCE_DRAWS}
    return cb.run(problem.table, **model, **options, out=folder / "pooled")


class Sites:
    """The sites of one study. Each keeps the default rules until those refuse, and then allows small sums."""

    def __init__(self, tables: dict[str, pd.DataFrame], folder: Path) -> None:
        self.tables = tables
        self.lenient: set[str] = set()
        self._folder = folder
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / "default.toml").write_text('record = "record"\n')
        (folder / "lenient.toml").write_text(
            'record = "record"\nmin_rows = 1\nmax_parameters_per_row = 100\n'
        )

    def answer(self, request: Path, name: str, out: Path) -> None:
        policy = self._folder / ("lenient.toml" if name in self.lenient else "default.toml")
        try:
            cb.answer(request, self.tables[name], site=name, out=out, policy=policy, progress=False)
        except Refusal as refusal:
            if name in self.lenient:
                raise
            print(f"The site {name} refuses by default. {refusal}", file=sys.stderr)
            self.lenient.add(name)
            self.answer(request, name, out)


def run_study(problem: SiteProblem, folder: Path, options: Row) -> Row:
    pooled = pooled_run(problem, folder, options)
    study = folder / "study"
    sites = Sites(problem.sites, folder / "sites")
    shutil.rmtree(study, ignore_errors=True)
    state = cb.study(
        study, formula=problem.formula, family=problem.family, sites=list(sites.tables), **options
    )
    provisional, slowest, largest = None, 0.0, 0
    while not isinstance(state, cb.Result):
        provisional = provisional or state.provisional
        for name in sites.tables:
            out, started = study / "answers" / f"{name}.json", time.perf_counter()
            sites.answer(study / "request.json", name, out)
            slowest, largest = max(slowest, time.perf_counter() - started), max(largest, out.stat().st_size)
        state = cb.study(study, progress=False)
    assert provisional
    names = list(state.posterior.posterior.data_vars)
    one_shot = cb.combine(
        state.shards,
        tempering="none",
        vars=[name for name in names if not name.startswith("cor_")],
        positive=[name for name in names if name in ("sigma", "shape") or name.startswith("sd_")],
        out=folder / "one-shot",
        force=True,
        **options,
    )
    merged = list(one_shot.posterior.posterior.data_vars)
    return {
        "sites": len(sites.tables),
        "that refuse by default": len(sites.lenient),
        "exchanges": state.metrics["study"]["exchanges"],
        "verdict": state.verdict,
        "study": whitened(state, pooled),
        "provisional": whitened(provisional, pooled),
        "precision weighting": cb.compare(one_shot, pooled, vars=merged)["whitened"],
        "barycenter": whitened(state.barycenter, pooled),
        "slowest answer, s": slowest,
        "largest, MB": largest / 1e6,
    }


def run_updates(problem: SiteProblem, months: Any, folder: Path, options: Row) -> Row:
    first, *later = (rows for _, rows in problem.table.groupby(months))
    options = options | {"force": True}
    result = cb.run(first, formula=problem.formula, family=problem.family, out=folder / "0", **options)
    started = time.perf_counter()
    for number, rows in enumerate(later, start=1):
        result = cb.update(result, rows, out=folder / str(number), **options)
        if result.verdict == "failed":  # Nothing can be built on that.
            break
    seconds = (time.perf_counter() - started) / number
    problem = replace(problem, table=pd.concat([first, *later[:number]]))
    error = whitened(result, pooled_run(problem, folder, options))
    return {"updates": number, "verdict": result.verdict, "whitened": error, "seconds each": seconds}


def update_problems(months: int) -> dict[str, tuple[SiteProblem, Any]]:
    rng, problem = np.random.default_rng(0), bike()
    rows = len(problem.table)
    x = rng.normal(size=(12_000, 5))
    means = np.exp(0.5 + x @ [0.4, -0.3, 0.2, 0.1, 0])
    counts = pd.DataFrame(x, columns=list("abcde")).assign(y=rng.negative_binomial(2, 2 / (2 + means)))
    return {
        "negative binomial, at random": (SiteProblem(counts, "y ~ .", "negbin"), np.arange(len(x)) % months),
        "bike, at random": (problem, rng.permutation(rows) % months),
        "bike, in order of time": (problem, np.arange(rows) * months // rows),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--problems", nargs="*", choices=[*PROBLEMS, "updates"], help="all by default")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    folder = cache_folder(asked.out) / f"sites-{asked.seed}"
    options: Row = {"seed": asked.seed, "progress": False} | ({"method": "gaussian"} if asked.quick else {})
    names = asked.problems or (["rare-events", "updates"] if asked.quick else [*PROBLEMS, "updates"])
    studies, updates = [], []
    for name in (name for name in names if name != "updates"):
        problem = PROBLEMS[name]()
        if asked.quick:
            problem = SiteProblem(
                problem.table.assign(site=problem.table.site % 2), problem.formula, problem.family
            )
        studies.append({"problem": name} | run_study(problem, folder / name, options))
        print(studies[-1], file=sys.stderr)
    print_table("Studies: whitened BW-UVP against the pooled run, in percent", studies)
    for name, (problem, months) in update_problems(13).items() if "updates" in names else ():
        if not (asked.quick and updates):
            months = months % 2 if asked.quick else months
            updates.append({"problem": name} | run_updates(problem, months, folder / name, options))
    print_table("Updates", updates)
    save_rows(asked.out, "sites", studies + updates)


if __name__ == "__main__":
    main()
