"""Smooths beside mgcv's gam with REML, and long series and a map alone, as whole commands."""

import numpy as np
import pandas as pd

from workflows.accuracy.known_fields import lattice
from workflows.harness import command_line, print_table, save_rows
from workflows.speed.hard_regressions import timed
from workflows.speed.measure import measure_command

_SMOOTHS = "y ~ s(a) + s(b) + s(c) + s(d)"
_GAM = 'library(mgcv); a <- commandArgs(TRUE); f <- gam({}, a[2], read.csv(a[1]), method = "REML")'


def four_curves(rows: int, family: str) -> pd.DataFrame:
    """Two of them bend, one is straight and one is flat."""
    rng = np.random.default_rng(0)
    a, b, c, d = rng.uniform(size=(4, rows))
    eta = np.sin(6 * a) / 2 + 2 * (b - 0.5) ** 2 + c / 2
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "d": d})


def series(length: int, groups: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(length * groups), length)
    eta = 2 + np.sin(20 * t / length + g) / 2 + rng.normal(0, 0.02, (groups, length)).cumsum(1).ravel()
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "t": t, "g": g})


def main() -> None:
    parser = command_line(__doc__, out="results/smooths")
    parser.add_argument("--parts", nargs="+", choices=["smooths", "series", "map"])
    asked = parser.parse_args()
    parts = asked.parts or ["smooths", "series", "map"][: 1 if asked.quick else None]
    (out := asked.out).mkdir(parents=True, exist_ok=True)
    rows = []
    for family in ("gaussian", "poisson") if "smooths" in parts else ():
        table = four_curves(500 if asked.quick else 5_000, family)
        rows.append(timed(f"Four smooths, {family}", table, family, out, formulas=[_SMOOTHS]))
        table.to_csv(path := out / "smooths.csv", index=False)
        cost = measure_command("Rscript", "-e", _GAM.format(_SMOOTHS), path, family)
        rows.append({"run": "The same by gam", **cost})
    if "series" in parts:
        for term in ("rw(t)", "rw(t, order=2)", "ar1(t)"):
            rows.append(
                timed(f"1,000 times: {term}", series(1_000), "poisson", out, formulas=[f"y ~ {term}"])
            )
        panel = series(10, 100)
        rows.append(timed("100 series of 10", panel, "poisson", out, formulas=["y ~ ar1(t, by=g)"]))
    if "map" in parts:
        pairs, covariance = lattice(30, 30)
        pd.DataFrame(pairs, columns=["area", "neighbour"]).to_csv(path := out / "pairs.csv", index=False)
        rng = np.random.default_rng(0)
        people = rng.lognormal(2, 1, 900)
        risks = rng.multivariate_normal(np.zeros(900), covariance + np.eye(900)) / 2
        table = pd.DataFrame({"area": range(900), "people": people, "y": rng.poisson(people * np.exp(risks))})
        formula = "y ~ offset(log(people)) + bym2(area)"
        rows.append(timed("900 areas", table, "poisson", out, "--neighbours", str(path), formulas=[formula]))
    rows = [{key: row.get(key) for key in ("run", "seconds", "peak GB", "verdict", "ESS")} for row in rows]
    save_rows(out, "smooths", rows)
    print_table("ESS is the least bulk ESS of a global parameter", rows)


if __name__ == "__main__":
    main()
