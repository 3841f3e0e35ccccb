"""What each departure from the paper is worth: Table 2's problem with one option changed at a time."""

from collections.abc import Sequence
from typing import Any

import consensus_bary as cb
from workflows.harness import Row, command_line, print_table, save_rows, timed_fit, warm_up
from workflows.solver_problems import gaussians

CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "cyclical='reversed'": {"cyclical": "reversed"},
    "cyclical='off'": {"cyclical": "off"},
    "gradient='score'": {"gradient": "score"},
    "regularizer='entropy'": {"regularizer": "entropy"},
    "epsilon=1": {"epsilon": 1.0},
    "align=False": {"align": False},
    "align=True": {"align": True},
}


def main(arguments: Sequence[str] | None = None) -> None:
    args = command_line(__doc__).parse_args(arguments)
    draws, steps, changes = (
        (5000, 150, ["none", "cyclical='off'"]) if args.quick else (100_000, 1000, CHANGES)
    )
    warm_up()
    problem = gaussians(8, draws, seed=0)
    results: list[Row] = []
    for change in changes:
        fit, seconds = timed_fit(problem.draws, start="cold", steps=steps, **CHANGES[change])
        error = cb.bw_uvp(fit, problem.truth)
        results.append({"change": change, "uvp": error, "epsilon": fit.info["epsilon"], "seconds": seconds})
    save_rows(args.out, "ablations", results)
    print_table(f"BW-UVP in percent, D = 8, after {steps:,} steps from a cold start", results)


if __name__ == "__main__":
    main()
