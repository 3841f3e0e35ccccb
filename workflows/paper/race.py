"""VWB-CMR from a cold start beside CRWB, CWB and SCWB: the same draws, the same processor time."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import consensus_bary as cb
from workflows.harness import Row, command_line, output_path, print_table, save_rows, timed_fit, warm_up
from workflows.paper import table2, table3
from workflows.paper.rivals.training import RIVALS, train
from workflows.solver_problems import Array, gaussians

SOLVERS = ("VWB-CMR", *RIVALS)
BIKE = "bike"
PROBLEMS = (*map(str, table2.DIMS[:6]), BIKE)
_LOOKS = 6  # at a rival's error, each after twice the time of the last

Error = Callable[[Any], float]


class OutOfTime(Exception):
    pass


def pose(problem: str, draws: int, seed: int) -> tuple[list[Array], Error]:
    if problem == BIKE:
        shards, reference, _ = table3.sample_slopes(table3.whitened_table(), draws, seed, workers=1)
        return shards, partial(cb.bw_uvp, reference=reference, centered=True)
    posed = gaussians(int(problem), draws, seed)
    return posed.draws, partial(cb.bw_uvp, reference=posed.truth)


def our_curve(inputs: list[Array], error: Error, seconds: float, seed: int) -> list[tuple[float, float]]:
    """With the stopping rule off, up to the last check within the time. Scoring is off the clock."""
    curve, start = [], time.process_time()

    def look(fit: cb.Barycenter) -> float:
        nonlocal start
        spent = time.process_time() - start
        # The rivals are scored on draws, so this fit is too.
        curve.append((spent, error(fit.sample(sum(map(len, inputs))))))
        start = time.process_time() - spent
        return curve[-1][1]

    def watch_the_clock(*_: int) -> None:
        if curve and time.process_time() - start > seconds:
            raise OutOfTime

    with suppress(OutOfTime):
        timed_fit(inputs, start="cold", steps=10**7, seed=seed, monitor=look, progress=watch_the_clock)
    return curve


def race(problem: str, solvers: Sequence[str], seconds: float, draws: int, seed: int) -> Iterator[Row]:
    inputs, error = pose(problem, draws, seed)
    for solver in solvers:
        if solver in RIVALS:
            times = seconds / 2.0 ** np.arange(_LOOKS)[::-1]
            curve = [(spent, error(points)) for spent, points in train(solver, inputs, times, seed)]
        else:
            curve = our_curve(inputs, error, seconds, seed)
        row = {"problem": problem, "solver": solver, "seed": seed, "uvp": curve[-1][1]}
        print(row, file=sys.stderr)
        yield row | {"curve": curve}


def draw(results: Sequence[Row], problems: Sequence[str]) -> Figure:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    *panels, corner = figure.subplots(2, len(problems) // 2 + 1, sharex=True, sharey=True).flat
    for axes, problem in zip(panels, problems, strict=False):
        for row in (row for row in results if row["problem"] == problem):
            label, colour = row["solver"] if row["seed"] == 0 else None, f"C{SOLVERS.index(row['solver'])}"
            axes.loglog(*np.transpose(row["curve"]), color=colour, label=label, linewidth=1.2)
        axes.set_title("Table 3, centred" if problem == BIKE else f"Table 2, D = {problem}")
        axes.grid(alpha=0.3)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
    corner.axis("off")
    corner.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("Processor seconds")
    figure.supylabel("BW-UVP (%)")
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="D, or bike")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seconds", type=float, default=15.0)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args(arguments)
    problems, seconds, draws, seeds = args.problems, args.seconds, 100_000, args.seeds
    if args.quick:
        problems, seconds, draws, seeds = ["2"], 0.5, 5_000, 1
    warm_up()
    results: list[Row] = []
    for seed in range(seeds):
        # Sampling the bike shards takes longer than their race, so it is run once.
        for problem in (problem for problem in problems if problem != BIKE or seed == 0):
            results += race(problem, args.solvers, seconds, draws, seed)
            save_rows(args.out, "rivals", results)
    draw(results, problems).savefig(output_path(args.out, "paper-race.png"), dpi=90)
    means = pd.DataFrame(results).pivot_table("uvp", "solver", "problem", sort=False)
    print_table(
        f"BW-UVP in percent after {seconds:g} s, mean over seeds", means.reset_index().to_dict("records")
    )


if __name__ == "__main__":
    main()
