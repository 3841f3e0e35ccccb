"""Regressions that need chains or are wide, as whole commands, beside a plain Poisson one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import consensus_bary as cb
from workflows.harness import Row, command_line, print_table, save_rows
from workflows.speed.against_nuts import simulate
from workflows.speed.measure import measure

_RARE_EVENTS = {"b": 1, "c": 2, "d": 4}
_ROWS_PER_LEVEL = 10


def skewed_table(rows: int) -> pd.DataFrame:
    """The speed benchmark's table, with three groups of 200 rows that have next to no events."""
    table = simulate(rows).assign(group="a")
    for number, (group, events) in enumerate(_RARE_EVENTS.items()):
        table.loc[200 * number : 200 * number + 199, ["group", "y"]] = group, 0
        table.loc[200 * number : 200 * number + events - 1, "y"] = 1
    return table


def wide_table(levels: int, family: str) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), _ROWS_PER_LEVEL * levels
    level, x = rng.permutation(rows) % levels, rng.normal(size=rows).round(4)
    eta = rng.normal(0, 0.5, levels)[level] + 0.3 * x
    outcomes = {
        "poisson": rng.poisson(np.exp(1 + eta)),
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, expit(eta)),
    }
    return pd.DataFrame({"x": x, "level": [f"l{number}" for number in level], "y": outcomes[family]})


def timed(
    name: str,
    table: pd.DataFrame,
    family: str,
    out: Path,
    *options: str,
    formulas: Sequence[str] = ("y ~ .",),
) -> Row:
    table.to_csv(path := out / "table.csv", index=False)
    options += "--formula", "; ".join(formulas), "--family", family, "--force", "--no-progress"
    cost = measure("consensus_bary", "run", path, "--out", out / "run", *options)
    metrics = cb.load(out / "run").metrics
    return {"run": name, "seconds": cost["seconds"], "peak GB": cost["peak GB"]} | {
        "verdict": metrics["verdict"],
        "finish": metrics["finish"],
        "ESS": metrics.get("chains", {}).get("health", {}).get("ess_bulk"),
        "working sample": metrics.get("working_sample", {}).get("rows"),
        "its error": metrics.get("working_sample", {}).get("error"),
        "passes": metrics["density"]["evaluations"],
    }


def main() -> None:
    asked = command_line(__doc__, out="results/hard").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    rows, levels = (2_000, 10) if asked.quick else (200_000, 900)
    found = [
        timed("Poisson", simulate(rows), "poisson", asked.out),
        timed("Skewed, --finish exact", skewed_table(rows), "poisson", asked.out, "--finish", "exact"),
        timed("negbin, with no overdispersion", simulate(rows), "negbin", asked.out),
    ]
    for family in ["poisson"] if asked.quick else ["poisson", "gaussian", "bernoulli"]:
        found.append(timed(f"{levels} levels, {family}", wide_table(levels, family), family, asked.out))
    save_rows(asked.out, "hard", found)
    print_table(f"{rows:,} rows, or {_ROWS_PER_LEVEL} for each level", found)


if __name__ == "__main__":
    main()
