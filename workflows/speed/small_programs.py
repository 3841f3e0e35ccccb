"""Small Stan programs as whole commands: consensus-bary on its defaults, against Stan's default run.

A program is NAME.stan, with NAME.data.json or NAME.json beside it. Three with simulated data are built in.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import consensus_bary as cb
from workflows.harness import Row, command_line, print_table, save_rows
from workflows.speed.measure import measure, measure_command

_MODELS = Path(__file__).with_name("small_models")
_SLACK = 5  # seconds, beyond twice Stan's


def simulated() -> dict[str, dict[str, Any]]:
    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.5, (20, 1)) * (rng.normal(0, 1, 100) - rng.normal(-0.8, 2, (20, 1)))
    answers = rng.binomial(1, expit(0.75 * rng.normal(size=(1_000, 1)) + [2.7, 1.0, 0.2, 1.3, 2.1]))
    pattern, count = np.unique(answers, axis=0, return_counts=True)
    thresholds, sharpness = np.sort(rng.uniform(0, 18, (34, 3))), rng.uniform(0.5, 3, 34)
    latent = np.linspace(0.5, 17, 13)[:, None] + rng.logistic(size=(13, 34)) / sharpness
    grade = (1 + (latent[..., None] > thresholds).sum(2)) * (rng.random((13, 34)) > 0.05)
    return {
        "two_parameter_items": {"items": 20, "people": 100, "right": rng.binomial(1, expit(logits))},
        "answer_patterns": {
            "people": 1_000,
            "patterns": len(count),
            "items": 5,
            "count": count,
            "pattern": pattern,
        },
        "graded_ages": {
            "children": 13,
            "signs": 34,
            "thresholds": thresholds,
            "sharpness": sharpness,
            "grade": grade,
        },
    }


def race(program: Path, data: Path, out: Path) -> Row:
    run, saved = out / program.stem, out / f"{program.stem}.npz"
    command = [sys.executable, "-m", "consensus_bary", "run", data, "--model", program, "--out", run]
    ours = measure_command(*command, "--force", "--no-progress", statuses=(0, 3))["seconds"]
    theirs = measure("workflows.speed.default_stan", program, data, saved)["seconds"]
    result, stan = cb.load(run), np.load(saved)
    chains, posterior = result.metrics.get("chains"), result.posterior.posterior
    gaps = []
    for name in set(posterior.data_vars) & set(stan):
        own, other = posterior[name].to_numpy(), stan[name]
        with np.errstate(invalid="ignore"):
            gaps.append(np.nanmax(np.abs(own.mean((0, 1)) - other.mean(0)) / own.std((0, 1)), initial=0))
    finish = "fit" if not chains else "Stan" if chains.get("is_stan") else "exact"
    return {
        "program": program.stem,
        "seconds": ours,
        "Stan's": theirs,
        "allowed": 2 * theirs + _SLACK,
        "way": f"{'whole' if 'whole' in result.metrics else 'shards'}, {finish}",
        "verdict": result.verdict,
        "ESS": chains and chains["health"]["ess_bulk"],
        "Stan's divergences": int(stan["divergent__"].sum()),
        "largest gap, in sds": float(max(gaps)),
    }


def main() -> None:
    parser = command_line(__doc__, out="results/small")
    parser.add_argument("programs", type=Path, nargs="*", help="to race besides the built-in ones")
    parser.add_argument("--only", action="store_true", help="leave the built-in ones out")
    asked, races = parser.parse_args(), []
    asked.out.mkdir(parents=True, exist_ok=True)
    for name, data in [] if asked.only else list(simulated().items())[-1 if asked.quick else 0 :]:
        (path := asked.out / f"{name}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
        races.append((_MODELS / f"{name}.stan", path))
    for program in asked.programs:
        files = (program.with_suffix(suffix) for suffix in (".data.json", ".json"))
        races.append((program, next(file for file in files if file.exists())))
    rows = [race(program, data, asked.out) for program, data in races]
    save_rows(asked.out, "small", rows)
    print_table(
        "Stan's default is four chains of 1,000 + 1,000, on every core, and needs no compiling here", rows
    )


if __name__ == "__main__":
    main()
