"""Models with every slope, as whole commands: beside their intercepts alone, and `kb07` beside NumPyro."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from workflows.harness import command_line, print_table, save_rows
from workflows.speed.hard_regressions import timed
from workflows.speed.measure import measure

_KB07 = "RTtrunc ~ S*P*C + (1 + S*P*C | subj) + (1 + S*P*C | item)"


def experiment(people: int, items: int) -> pd.DataFrame:
    """Everyone answers every item, in one of four conditions. Some slopes hardly vary."""
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(people * items), items)
    a, c = 2 * np.array(np.divmod((person + item) % 4, 2)) - 1
    by_person = rng.normal(0, [0.9, 0.4, 0.2, 0.05], (people, 4))[person]
    by_item = rng.normal(0, [0.6, 0.3, 0.05, 0.05], (items, 4))[item]
    slopes = by_person + by_item + [0.3, 0.4, -0.2, 0.1]
    logits = np.vecdot(slopes, np.column_stack([np.ones(len(a)), a, c, a * c]))
    return pd.DataFrame({"y": rng.binomial(1, expit(logits)), "a": a, "c": c, "s": person, "i": item})


def growth(people: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(6 * people), 6)
    level, trend = rng.normal([20, 1], [3, 0.7], (people, 2))[g].T
    return pd.DataFrame({"g": g, "t": t, "y": level + trend * t + 0.5 * rng.standard_t(3, len(g))})


def main() -> None:
    asked = command_line(__doc__, out="results/slopes").parse_args()
    (out := asked.out).mkdir(parents=True, exist_ok=True)
    cases = [("Student", growth(30), "student", "y ~ t + (1 + t | g)", "y ~ t + (1 | g)")]
    if not asked.quick:
        formulas = "y ~ a*c + (1 + a*c | s) + (1 + a*c | i)", "y ~ a*c + (1 | s) + (1 | i)"
        cases.append(("Binary", experiment(56, 32), "bernoulli", *formulas))
    rows = [
        timed(f"{name}, {kind}", table, family, out, formulas=[formula])
        for name, table, family, *both in cases
        for kind, formula in zip(("every slope", "intercepts alone"), both, strict=True)
    ]
    if not asked.quick:
        path = Path(os.environ["CONSENSUS_BARY_CORPUS"], "multilevel", "kb07.csv")
        rows.append(timed("kb07", pd.read_csv(path), "gaussian", out, formulas=[_KB07]))
        cost = measure("workflows.speed.slopes_numpyro", path, saved := out / "numpyro.txt")
        rows.append({"run": "kb07, by NumPyro", **cost, "ESS": float(saved.read_text())})
    rows = [{key: row.get(key) for key in ("run", "seconds", "peak GB", "verdict", "ESS")} for row in rows]
    save_rows(out, "slopes", rows)
    print_table("ESS is the least bulk ESS of a global parameter", rows)


if __name__ == "__main__":
    main()
