"""Table 3 of Chi et al. (2023): five shard posteriors of a Poisson regression on the bike table.

The published protocol: whitened covariates, 100,000 draws from each shard, and only the 8 slopes scored,
after each posterior's mean is taken away. The raw figure keeps the means.
"""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.harness import (
    BIKE_PREDICTORS,
    BIKE_TABLE,
    Row,
    command_line,
    effort,
    matrix,
    print_table,
    save_rows,
    timed_fit,
    warm_up,
)
from workflows.solver_problems import Array

PUBLISHED = {"VWB-CMR": 0.10, "CWB": 0.13, "SCWB": 0.17, "CRWB": 0.96}
ROWS: dict[str, dict[str, Any]] = {
    "default": {},
    "closed-form": {"method": "gaussian"},
}


def whitened_table() -> pd.DataFrame:
    table = pd.read_csv(BIKE_TABLE)
    standard = (table[BIKE_PREDICTORS] - table[BIKE_PREDICTORS].mean()) / table[BIKE_PREDICTORS].std()
    values, vectors = np.linalg.eigh(standard.cov())
    white = standard.to_numpy() @ (vectors / np.sqrt(values)) @ vectors.T
    return pd.DataFrame(white, columns=BIKE_PREDICTORS).assign(cnt=table["cnt"])


def sample_slopes(
    table: pd.DataFrame, draws: int, seed: int, workers: int
) -> tuple[list[Array], Array, Array]:
    """Each shard's draws, the full posterior's, and those of the barycenter refined against the model."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # The reference is the judge here.
        warnings.filterwarnings("ignore", "The verdict", cb.ConsensusBaryWarning)
        result = cb.run(
            table,
            formula=f"cnt ~ {' + '.join(BIKE_PREDICTORS)}",
            family="poisson",
            prior_scale=1.0,
            intercept_prior=(0.0, 1.0),
            shards=5,
            draws=draws,
            reference_draws=draws,
            out_draws=draws,
            seed=seed,
            workers=workers,
            out=Path(folder) / "run",
            progress=False,
        )
        shards = [matrix(shard, "beta") for shard in result.shards]
        return shards, matrix(result.reference, "beta"), matrix(result.posterior, "beta")


def _errors(fit: Any, reference: Array) -> Row:
    return {"centred": cb.bw_uvp(fit, reference, centered=True), "raw": cb.bw_uvp(fit, reference)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="random splits, each sampled afresh")
    parser.add_argument("--workers", type=int, default=1, help="processes for Stan")
    args = parser.parse_args(arguments)
    table, draws, seeds = whitened_table(), 100_000, args.seeds
    if args.quick:
        table, draws, seeds = table[::10], 1000, 1
    warm_up()
    results: list[Row] = []
    for seed in range(seeds):
        shards, reference, refined = sample_slopes(table, draws, seed, args.workers)
        for row in ROWS:
            fit, seconds = timed_fit(shards, seed=seed, **ROWS[row])
            results.append({"row": row, "seed": seed} | _errors(fit, reference) | effort(fit, seconds))
        results.append({"row": "refined", "seed": seed} | _errors(refined, reference))
        save_rows(args.out, "table3", results)
    means = pd.DataFrame(results).groupby("row", sort=False)[["centred", "raw"]].mean()
    published = [{"row": f"published {name}", "centred": value} for name, value in PUBLISHED.items()]
    print_table("BW-UVP in percent, by split", results)
    print_table("Mean over splits", [*means.reset_index().to_dict("records"), *published])


if __name__ == "__main__":
    main()
