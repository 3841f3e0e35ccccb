"""Figure 3 of Chi et al. (2023): cold-start convergence under both regularisers, at D = 128 and 256."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import consensus_bary as cb
from workflows.harness import (
    Row,
    command_line,
    effort,
    output_path,
    print_table,
    save_rows,
    timed_fit,
    warm_up,
)
from workflows.solver_problems import gaussians

PUBLISHED = {128: 0.40, 256: 1.10}


def curves(dim: int, draws: int) -> list[Row]:
    problem, results = gaussians(dim, draws, seed=0), []
    error = partial(cb.bw_uvp, reference=problem.truth)
    for regularizer in ("quadratic", "entropy"):
        fit, seconds = timed_fit(problem.draws, start="cold", regularizer=regularizer, monitor=error)
        curve = {"checks": fit.history["step"].tolist(), "curve": fit.history["monitor"].tolist()}
        results.append(
            {"dim": dim, "regularizer": regularizer, "uvp": error(fit)} | effort(fit, seconds) | curve
        )
    return results


def draw(results: Sequence[Row], dims: Sequence[int]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, dim in zip(figure.subplots(1, len(dims), sharey=True, squeeze=False)[0], dims, strict=True):
        for result in results:
            if result["dim"] == dim:
                axes.loglog(result["checks"], result["curve"], marker=".", label=result["regularizer"])
        if dim in PUBLISHED:
            axes.axhline(PUBLISHED[dim], color="grey", linestyle="--", label="published, 20,000 steps")
        axes.set(title=f"D = {dim}", xlabel="Step", ylabel="BW-UVP (%)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        axes.legend(frameon=False, loc="lower left", borderaxespad=1.5)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    args = command_line(__doc__).parse_args(arguments)
    dims, draws = ([8], 5000) if args.quick else (list(PUBLISHED), 100_000)
    warm_up()
    results = [result for dim in dims for result in curves(dim, draws)]
    draw(results, dims).savefig(output_path(args.out, "paper-figure3.png"), dpi=100)
    save_rows(args.out, "figure3", results)
    columns = ("dim", "regularizer", "uvp", "seconds", "steps", "converged")
    print_table("BW-UVP in percent where each fit stopped", [{c: row[c] for c in columns} for row in results])


if __name__ == "__main__":
    main()
