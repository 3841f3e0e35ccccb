"""`consensus-bary run bike` over seeds and shard counts: accuracy, wall time and memory."""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import as_matrix
from measure import measure

import consensus_bary as cb

PROGRAM = [sys.executable, "-m", "consensus_bary"]
NAMES = ["intercept", "beta"]


def gap_to_exact_barycenter(result: cb.Result) -> float:
    """In the solver's own geometry, where the average shard has unit covariance."""
    shards = [as_matrix(shard, NAMES) for shard in result.shards]
    white = np.linalg.inv(np.linalg.cholesky(np.mean([np.cov(shard.T) for shard in shards], axis=0))).T
    weights = [shard["weight"] for shard in result.metrics["shards"]]
    exact = cb.barycenter([shard @ white for shard in shards], weights, method="gaussian")
    return cb.bw_uvp(as_matrix(result.barycenter, NAMES) @ white, exact)


def run(folder: Path, *options: object) -> dict[str, float]:
    return measure([*PROGRAM, "run", "bike", "--out", folder, "--force", "--no-progress", *options])


def score(folder: Path, shards: int, seed: int, options: list[str]) -> dict[str, Any]:
    cost = run(folder, "--shards", shards, "--seed", seed, *options)
    result = cb.load(folder)
    scores = result.metrics["bw_uvp"]
    parts = ("barycenter", "posterior", "noise_floors")
    flat = {f"{part} {kind}": value for part in parts for kind, value in scores[part].items()}
    solver = {"solver's gap": gap_to_exact_barycenter(result)}
    return {"shards": shards, "seed": seed, "verdict": result.verdict, **flat, **solver, **cost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shards", type=int, nargs="+", default=[5, 20, 100])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results/bike"))
    parser.add_argument("--quick", action="store_true", help="one short run")
    asked = parser.parse_args()
    options = ["--draws", "400", "--reference-draws", "1000", "--method", "gaussian"] if asked.quick else []
    cases = [(5, 1)] if asked.quick else itertools.product(asked.shards, range(1, asked.seeds + 1))
    table = pd.DataFrame(score(asked.out / f"{k}-{seed}", k, seed, options) for k, seed in cases)
    table.to_csv(asked.out / "bike.csv", index=False)
    spans = table.drop(columns=["seed", "verdict"]).groupby("shards").agg(["min", "median", "max"])
    print(spans.T.unstack().to_string(float_format="{:.3g}".format))
    print(table.groupby("shards").verdict.value_counts().to_string())
    print("--help:", measure([*PROGRAM, "--help"]))
    if not asked.quick:
        print("--no-reference:", run(asked.out / "no-reference", "--no-reference"))


if __name__ == "__main__":
    main()
