"""A folder of Parquet files on a local Dask cluster, at two sizes: time, and the client's CPU and memory."""

from pathlib import Path

from distributed import LocalCluster

import consensus_bary as cb
from workflows.harness import Row, cache_folder, command_line, print_table, save_rows
from workflows.speed.against_nuts import simulate
from workflows.speed.measure import measure

FILE_ROWS = 500_000


def write_folder(folder: Path, rows: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, first in enumerate(range(0, rows, FILE_ROWS)):
        if not (file := folder / f"{number:03d}.parquet").exists():
            simulate(min(FILE_ROWS, rows - first), part=number + 1).to_parquet(file, index=False)


def fit(rows: int, address: str, out: Path) -> Row:
    write_folder(folder := out / f"{rows}-rows", rows)
    options = ["--formula", "y ~ .", "--family", "poisson", "--force", "--no-progress"]
    cost = measure("consensus_bary", "run", folder, "--out", out / "run", "--scheduler", address, *options)
    result = cb.load(out / "run")
    print(result.metrics["seconds"], flush=True)
    return {"rows": rows, "verdict": result.verdict} | cost


def main() -> None:
    parser = command_line(__doc__, out="results/parquet")
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 20_000_000])
    asked = parser.parse_args()
    with LocalCluster(threads_per_worker=1, dashboard_address=None) as cluster:
        sizes = [2_000] if asked.quick else asked.rows
        found = [fit(rows, cluster.scheduler_address, cache_folder(asked.out)) for rows in sizes]
    save_rows(asked.out, "parquet", found)
    print_table("The memory is the command's own, without the cluster's", found)


if __name__ == "__main__":
    main()
