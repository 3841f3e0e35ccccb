"""Effective draws a second of `--finish exact` and of default NUTS: whole commands, on a skewed model."""

import arviz as az
import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.harness import command_line, matrix
from workflows.speed.hard_regressions import skewed_table
from workflows.speed.measure import measure

_NUTS_DRAWS = 4_000  # ours too, so that both spread their warm-up over as many


def fewest_effective(draws: np.ndarray) -> float:
    return min(float(az.ess(column.reshape(4, -1))) for column in draws.T)


def main() -> None:
    asked = command_line(__doc__, out="results/exact").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    table, path, run = (
        skewed_table(2_000 if asked.quick else 200_000),
        asked.out / "table.csv",
        asked.out / "run",
    )
    table.to_csv(path, index=False)
    formula = "y ~ " + " + ".join(table.columns.drop("y"))
    options = ["--formula", formula, "--family", "poisson", "--finish", "exact", "--force", "--no-progress"]
    costs = [measure("consensus_bary", "run", path, "--out", run, "--out-draws", _NUTS_DRAWS, *options)]
    saved = asked.out / "draws.npy"
    costs += [
        measure(
            "workflows.speed.rival", "default NUTS", path, formula, "poisson", run / "program.stan", saved
        )
    ]
    result = cb.load(run)
    draws = {f"--finish exact ({result.verdict})": matrix(result.posterior), "default NUTS": np.load(saved)}
    scores = pd.DataFrame(costs, index=list(draws)).assign(ESS=list(map(fewest_effective, draws.values())))
    scores["ESS a second"] = scores.ESS / scores.seconds
    scores.to_csv(asked.out / "exact.csv")
    print(scores.to_string(float_format="{:.4g}".format))
    print(f"Between the two: {cb.bw_uvp(*draws.values(), whitened=True):.2f} whitened.")
    print(result.metrics["seconds"])


if __name__ == "__main__":
    main()
