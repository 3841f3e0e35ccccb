"""`combine` from draws alone, on skewed and on bounded posteriors, for every method."""

import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.accuracy.skewed_problems import PROBLEMS, Problem
from workflows.harness import Row, command_line, matrix, print_table, save_rows, warm_up
from workflows.solver_problems import LEVELS, Array

METHODS = ("vwb-cmr", "gaussian", "location-scatter", "swiss", "consensus")
ROWS: dict[str, dict[str, Any]] = {method: {"method": method} for method in METHODS} | {
    f"{method}, unrefined": {"method": method, "refine": False} for method in ("gaussian", "swiss")
}
SCORES = {
    "W1": "Marginal W₁, in standard deviations",
    "tails": "Error of the 1% and 99% quantiles, in standard deviations",
    "uvp": "Whitened BW-UVP, in percent",
    "seconds": "Seconds",
}
_NAMES = ("a", "b")


def scores(draws: Array, exact: Array) -> Row:
    def gap(levels: Any) -> float:
        gaps = np.quantile(draws, levels, axis=0) - np.quantile(exact, levels, axis=0)
        return float(np.mean(np.abs(gaps) / exact.std(0)))

    return {
        "W1": gap(LEVELS[5::10]),
        "tails": gap([0.01, 0.99]),
        "uvp": cb.bw_uvp(draws, exact, whitened=True),
    }


def merge(problem: Problem, shards: list[Array], **options: Any) -> cb.Result:
    bounds = {
        name: ends for name, ends in zip(_NAMES, problem.support, strict=True) if np.isfinite(ends).any()
    }
    frames = [pd.DataFrame(shard, columns=list(_NAMES)) for shard in shards]
    with warnings.catch_warnings(action="ignore", category=cb.ConsensusBaryWarning):
        return cb.combine(
            frames, tempering="likelihood", bounds=bounds, progress=False, force=True, **options
        )


def compare(name: str, rows: Sequence[str], seed: int, out: Path) -> list[Row]:
    shards, exact = PROBLEMS[name].simulate(draws=4_000, exact_draws=200_000, seed=seed)
    results = []
    for row in rows:
        start = time.perf_counter()
        result = merge(PROBLEMS[name], shards, seed=seed, out=out, out_draws=40_000, **ROWS[row])
        about = {"seconds": time.perf_counter() - start, "verdict": result.verdict}
        results.append({"problem": name, "row": row, "seed": seed} | about)
        results[-1] |= scores(matrix(result.posterior, *_NAMES), exact)
        print(results[-1], file=sys.stderr)
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args(arguments)
    names, rows, seeds = args.problems, list(ROWS), args.seeds
    if args.quick:
        names, rows, seeds = ["proportions"], ["gaussian", "swiss, unrefined"], 1
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "run"
        results = [r for name in names for seed in range(seeds) for r in compare(name, rows, seed, out)]
    save_rows(args.out, "without_a_model", results)
    for score, title in SCORES.items():
        means = pd.DataFrame(results).pivot_table(score, "row", "problem", sort=False)
        print_table(f"{title}, mean over seeds", means.reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
