"""Table 2 of Chi et al. (2023): the barycenter of three Gaussians, in 2 to 256 dimensions."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

import consensus_bary as cb
from workflows.harness import Row, command_line, effort, print_table, save_rows, timed_fit, warm_up
from workflows.solver_problems import gaussians

DIMS = (2, 4, 8, 16, 32, 64, 128, 256)
PUBLISHED = {
    "VWB-CMR": (0.02, 0.06, 0.11, 0.13, 0.17, 0.20, 0.40, 1.10),
    "VWB": (0.04, 0.11, 0.21, 0.24, 0.30, 0.77, 5.01, 14.65),
    "CRWB": (0.12, 0.62, 0.84, 9.58, 25.81, 26.31, 51.75, ">100"),
    "CWB": (0.06, 0.10, 0.17, 0.20, 0.21, 0.25, 1.92, 4.81),
    "SCWB": (0.03, 0.12, 0.16, 0.21, 0.40, 0.67, 1.42, 3.41),
}
ROWS: dict[str, dict[str, Any]] = {
    "closed-form": {"method": "gaussian"},
    "default": {},
    "cold": {"start": "cold"},
    "vwb": {"start": "cold", "cyclical": "off"},
    "paper": {"preset": "paper"},
}
QUICK_STEPS = {"vwb": {"steps": 100}, "paper": {"steps": 8}}


def seeds_for(row: str, dim: int, most: int) -> int:
    """The slow rows use fewer."""
    if row == "paper":
        return int(dim == 2)
    return 1 if row == "vwb" else most


def measure(rows: Sequence[str], dim: int, seed: int, quick: bool) -> list[Row]:
    problem = gaussians(dim, 20_000 if quick else 100_000, seed)
    results = []
    for row in rows:
        options = ROWS[row] | (QUICK_STEPS.get(row, {}) if quick else {})
        if row == "vwb":  # With one partner for each point, few pairs would be active at the automatic ε.
            options["epsilon"] = 5 * dim**0.5
        try:
            fit, seconds = timed_fit(problem.draws, seed=seed, **options)
            outcome = {"uvp": cb.bw_uvp(fit, problem.truth)} | effort(fit, seconds)
        except cb.RunError as failure:
            outcome = {"uvp": np.nan, "seconds": np.nan, "converged": False, "failure": str(failure)}
        results.append({"row": row, "dim": dim, "seed": seed} | outcome)
        print(results[-1], file=sys.stderr)
    return results


def tabulate(results: Sequence[Row], column: str, summary: Any) -> list[Row]:
    table: dict[str, dict[str, list[float]]] = {}
    for result in results:
        table.setdefault(result["row"], {}).setdefault(f"D = {result['dim']}", []).append(result[column])
    return [{"Row": row} | {dim: summary(v) for dim, v in cells.items()} for row, cells in table.items()]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--dims", nargs="+", type=int, choices=DIMS, default=DIMS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--full", action="store_true", help="every seed and dimension for the slow rows too")
    args = parser.parse_args(arguments)
    dims, seeds = ([2], 1) if args.quick else (args.dims, args.seeds)
    warm_up()
    results: list[Row] = []
    for dim in dims:
        for seed in range(seeds):
            if rows := [row for row in args.rows if args.full or seed < seeds_for(row, dim, seeds)]:
                results += measure(rows, dim, seed, args.quick)
                save_rows(args.out, "table2", results)
    published = [
        {"Row": f"published {name}"} | {f"D = {dim}": values[DIMS.index(dim)] for dim in dims}
        for name, values in PUBLISHED.items()
    ]
    print_table("BW-UVP in percent, mean over seeds", tabulate(results, "uvp", np.mean) + published)
    print_table("Worst seed", tabulate(results, "uvp", max))
    print_table("Seconds, slowest seed", tabulate(results, "seconds", max))
    print_table("Seeds that converged", tabulate(results, "converged", lambda v: f"{sum(v)} of {len(v)}"))


if __name__ == "__main__":
    main()
