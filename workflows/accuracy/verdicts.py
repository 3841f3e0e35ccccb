"""How far the verdict can be trusted: runs on random problems whose answers are known.

A result is wrong if a mean is off by 0.2 sd, an sd by 15%, or a mode's mass by 0.05. Each problem's row is
added to a CSV file as it ends, and rows that this version of the code has saved are not run again.
Default runs are seldom wrong, so the other settings show whether a wrong result is caught.
"""

import argparse
import itertools
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.accuracy import known_answers, known_fields, known_multilevel, known_tall, known_updates
from workflows.accuracy.known_multilevel.marginal import SD_LIMIT
from workflows.harness import cache_folder

Problem = (
    known_answers.KnownProblem
    | known_multilevel.MultilevelProblem
    | known_fields.FieldProblem
    | known_tall.TallProblem
    | known_updates.UpdateProblem
)
PROBLEMS = {
    "flat": known_answers,
    "multilevel": known_multilevel,
    "fields": known_fields,
    "tall": known_tall,
    "update": known_updates,
}
KINDS = [kind for module in PROBLEMS.values() for kind in module.KINDS]
LIMITS = {"mean error": 0.2, "sd error": SD_LIMIT, "mass error": 0.05}
SETTINGS = {"default": {}, "fit": {"finish": "fit"}, "no-refine": {"refine": False}}
_ABOUT = ["settings", "seed", "kind", "family", "form", "difficulty", "dimensions", "rows", "far tails"]
COLUMNS = [*_ABOUT, "verdict", "finish", "groups", "working sample", *LIMITS, "worst", "seconds", "reasons"]


def examine(problems: str, settings: str, seed: int) -> dict[str, Any]:
    known = PROBLEMS[problems].problem(seed)
    row = {"settings": settings, "seed": seed, "kind": PROBLEMS[problems].kind_of(seed)}
    row |= {"family": known.family, "difficulty": known.difficulty} | known.about
    started = time.perf_counter()
    return row | _outcome(known, SETTINGS[settings], seed) | {"seconds": time.perf_counter() - started}


def _outcome(known: Problem, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        arguments = known.arguments(Path(folder)) | settings
        common: dict[str, Any] = {"seed": seed, "workers": 1, "progress": False}
        later = []
        if isinstance(known, known_updates.UpdateProblem):
            later = known.tables[1:]
            common["method"] = "gaussian"  # The merge gives only a start, and these runs are many.
        try:
            result = cb.run(**arguments, **common, out=Path(folder, "run"))
            for number, table in enumerate(later):
                if result.verdict != "failed":  # Nothing can be built on that, so it is the last result.
                    result = cb.update(result, table, **common | settings, out=Path(folder, str(number)))
        except Exception as error:  # whatever the cause, the user has no answer
            return {"verdict": "raised", "reasons": " ".join(f"{type(error).__name__}: {error}".split())}
        return known.errors(known.draws(result.posterior.posterior)) | {
            "verdict": result.verdict,
            "finish": result.metrics.get("finish"),
            "groups": result.metrics.get("groups", {}).get("method"),
            "working sample": result.metrics.get("working_sample", {}).get("used"),
            "reasons": " ".join(result.reasons),
        }


def _examine_all(cases: Sequence[tuple[str, str, int]], jobs: int) -> Iterator[dict[str, Any]]:
    if jobs == 1:
        yield from itertools.starmap(examine, cases)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        for done in as_completed([pool.submit(examine, *case) for case in cases]):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)


def study(
    problems: str, settings: Sequence[str], seeds: Sequence[int], jobs: int, path: Path
) -> pd.DataFrame:
    if not path.exists():
        pd.DataFrame(columns=COLUMNS).to_csv(path, index=False)
    finished = set(pd.read_csv(path)[["settings", "seed"]].itertuples(index=False))
    # Seed by seed, so that a stopped study has as many problems of each setting.
    cases = [(name, seed) for seed in seeds for name in settings]
    for row in _examine_all([(problems, *case) for case in cases if case not in finished], jobs):
        line = pd.DataFrame([row], columns=COLUMNS)
        line.to_csv(path, mode="a", header=False, index=False)
        print(_describe(scored(line).iloc[0]), flush=True)
    table = pd.read_csv(path)
    return table[table.settings.isin(settings) & table.seed.isin(seeds)]


def scored(table: pd.DataFrame) -> pd.DataFrame:
    """`error` is the largest of the three, as a multiple of its limit. A missing one is infinite."""
    error = (table[list(LIMITS)].astype(float) / pd.Series(LIMITS)).fillna(np.inf).max(axis=1)
    raised = table.verdict == "raised"  # no result, so neither right nor wrong
    return table.assign(error=error, right=error < 1, wrong=(error >= 1) & ~raised, ok=table.verdict == "ok")


def summary(table: pd.DataFrame) -> pd.DataFrame:
    def figures(runs: pd.DataFrame) -> dict[str, float]:
        return {
            "problems": len(runs),
            "ok": runs.ok.sum(),
            "raised": runs.verdict.eq("raised").sum(),
            "wrong": runs.wrong.sum(),
            "caught": (runs.wrong & ~runs.ok).sum(),
            "wrong ok": (runs.wrong & runs.ok).sum(),
            "right": runs.right.sum(),
            "right but flagged": (runs.right & ~runs.ok).sum(),
            "worst ok / limit": runs.error[runs.ok].max(),
            "exact %": 100 * runs.finish.eq("exact").mean(),
            "working sample": runs["working sample"].eq(True).sum(),
            "median s": runs.seconds.median(),
            "total s": runs.seconds.sum(),
        }

    table = scored(table)
    parts = {kind: table[table.kind == kind] for kind in KINDS} | {"all": table}
    return pd.DataFrame.from_dict({name: figures(runs) for name, runs in parts.items() if len(runs)}, "index")


def print_summaries(table: pd.DataFrame) -> None:
    for settings, runs in table.groupby("settings"):
        print(f"\nSettings: {settings}")
        print(summary(runs).to_string(na_rep="", float_format="{:.2f}".format))
        for _, run in scored(runs).query("ok").nlargest(1, "error").iterrows():
            print(f"The worst ok: {_describe(run)}")


def _describe(run: pd.Series) -> str:
    errors = ", ".join(f"{name} {run[name]:.3f}" for name in LIMITS)
    judged = f"{run.verdict} and {'right' if run.right else 'wrong'}"
    return (
        f"seed {run.seed}, {run.kind} ({run.family}), {run.settings}: {judged}; {errors}; {run.seconds:.1f} s"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", choices=list(PROBLEMS), default="flat")
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 200), metavar=("FIRST", "COUNT"))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="of those seeds")
    parser.add_argument("--settings", nargs="+", choices=list(SETTINGS), default=["default"])
    parser.add_argument("--summarise", type=Path, metavar="CSV", help="run nothing, and summarise these rows")
    parser.add_argument("--jobs", type=int, default=1, help="problems to run at once")
    parser.add_argument("--out", type=Path, default=Path("results/verdicts"))
    parser.add_argument("--quick", action="store_true", help="only the first problem")
    asked = parser.parse_args(arguments)
    if asked.summarise:
        print_summaries(pd.read_csv(asked.summarise))
        return
    first, count = asked.seeds
    kind_of = PROBLEMS[asked.problems].kind_of
    seeds = [seed for seed in range(first, first + count) if kind_of(seed) in asked.kinds]
    if not seeds or first < 0 or asked.jobs < 1:
        parser.error("give a seed of one of those kinds, none below 0, and at least one job")
    if asked.problems in ("multilevel", "fields") and asked.settings != ["default"]:
        parser.error("programs, crossed factors and fields refuse all but the default settings")
    path = cache_folder(asked.out) / f"{asked.problems}.csv"
    print(f"The rows are in {path}", flush=True)
    seeds = seeds[:1] if asked.quick else seeds
    print_summaries(study(asked.problems, asked.settings, seeds, asked.jobs, path))


if __name__ == "__main__":
    main()
