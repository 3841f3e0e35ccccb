"""`combine` from real samplers' files alone, beside consensus Monte Carlo and SwISS.

It needs CmdStan, PyMC and NumPyro. The shards are kept, so a second run only merges.
"""

import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.accuracy.finished_runs.problems import COUNT, Problem, problem
from workflows.accuracy.finished_runs.reference import reference_moments
from workflows.accuracy.finished_runs.samplers import SAMPLERS, by_embedded_stan
from workflows.harness import Row, command_line, matrix, print_table, save_rows

_MERGES: dict[str, dict[str, Any]] = {
    "ours": {},
    "consensus": {"method": "consensus", "refine": False},
    "SwISS": {"method": "swiss", "refine": False},
}


def sampled(known: Problem, folder: Path, is_embedded: bool) -> list[str]:
    """The shards' paths. The folder also gets the posterior's moments, and draws of the prior."""
    if not (index := folder / "shards.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(0)
        np.save(folder / "moments.npy", np.vstack(reference_moments(known.data(None), rng)))
        cb.read_draws(known.prior_draws(20_000, rng)).to_netcdf(folder / "prior.nc")
        paths = (by_embedded_stan if is_embedded else SAMPLERS[known.sampler])(known, folder)
        index.write_text(json.dumps([path.name for path in paths]))
    return [str(folder / name) for name in json.loads(index.read_text())]


def error(result: cb.Result, folder: Path) -> float:
    """BW-UVP needs only moments, so any points that have the posterior's will do."""
    (mean,), cov = np.split(np.load(folder / "moments.npy"), [1])
    axes = np.sqrt((2 * len(mean) - 1) / 2) * np.linalg.cholesky(cov).T
    names = [name for name in ("beta", "scale", "share") if name in result.posterior.posterior]
    return cb.bw_uvp(matrix(result.posterior, *names), mean + np.vstack([axes, -axes]), whitened=True)


def compare(known: Problem, folder: Path, is_embedded: bool) -> Row:
    shards = sampled(known, folder, is_embedded)
    options = {"tempering": known.tempering, "bounds": known.bounds, "progress": False, "force": True}
    options |= {"prior_draws": str(folder / "prior.nc")} if known.tempering == "none" else {}
    row = {"sampler": "embedded" if is_embedded else known.sampler, "family": known.family, "D": known.dim}
    row |= {"shards": known.shards, "tempering": known.tempering}
    for name, own in _MERGES.items():
        started = time.perf_counter()
        result = cb.combine(shards, out=folder / "merged", **options, **own)
        row[name] = error(result, folder)
        if name == "ours":
            said = result.metrics["without_model"]
            row |= {"estimated": said["estimated_error"], "from": said["from"], "verdict": result.verdict}
            row["seconds"] = time.perf_counter() - started
    return row


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, out="results/finished")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", type=int, nargs="+", default=range(COUNT), help="their numbers, from 0")
    parser.add_argument("--embedded", action="store_true", help="sample every shard with the embedded Stan")
    asked, rows = parser.parse_args(arguments), []
    with warnings.catch_warnings(action="ignore"):
        for number in [0] if asked.quick else asked.problems:
            folder = asked.out / f"{asked.seed}-{number}"
            rows.append(compare(problem(asked.seed, number), folder, asked.embedded or asked.quick))
    save_rows(asked.out, "finished", rows)
    print_table("Whitened BW-UVP, in percent", rows)
    table = pd.DataFrame(rows)
    gains = table[["consensus", "SwISS"]].min(axis=1) / table.ours
    print(f"\nThe better rival's error over ours: median {gains.median():.3g}, least {gains.min():.3g}.")
    print(f"Over 5 off, and only `unverified`: {((table.ours > 5) & (table.verdict == 'unverified')).sum()}.")


if __name__ == "__main__":
    main()
