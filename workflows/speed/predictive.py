"""Time and peak memory of `predict`, `average` and `loo` on two million rows: whole commands, from CSV."""

import pandas as pd

import consensus_bary as cb
from workflows.harness import cache_folder, command_line
from workflows.speed.against_nuts import simulate
from workflows.speed.measure import measure


def main() -> None:
    asked = command_line(__doc__, out="results/predictive").parse_args()
    cache = cache_folder(asked.out)
    path, run = cache / "table.csv", cache / "run"
    simulate(2_000 if asked.quick else 2_000_000).to_csv(path, index=False)
    result = cb.run(path, formula="y ~ .", family="poisson", method="gaussian", out=run)
    costs = {
        "predict": measure("consensus_bary", "predict", run, path, "--out", asked.out / "predictions.csv"),
        "average": measure("consensus_bary", "average", run, path, "--at", "x0=0,1"),
        "loo": measure("consensus_bary", "loo", run, "--data", path),
    }
    scores = pd.DataFrame(costs).T
    scores.to_csv(asked.out / "predictive.csv")
    print(scores.to_string(float_format="{:.3g}".format))
    print(result.verdict, result.metrics["seconds"])


if __name__ == "__main__":
    main()
