"""Every method, refined and not, beside Laplace and against full-data NUTS, with its verdict.

The bank and Seoul tables are read from the folder that CONSENSUS_BARY_CORPUS names, if it is set.
"""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

import consensus_bary as cb
from workflows import rivals
from workflows.accuracy.problems import StudyProblem, all_problems
from workflows.harness import cache_folder, command_line, matrix

METHODS = ("vwb-cmr", "gaussian", "location-scatter", "swiss", "consensus")


def scores(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    spread = truth.std(0)
    marginals = [wasserstein_distance(*pair) for pair in zip(draws.T, truth.T, strict=True)]
    return {
        "raw": cb.bw_uvp(draws, truth),
        "centred": cb.bw_uvp(draws, truth, centered=True),
        "whitened": cb.bw_uvp(draws, truth, whitened=True),
        "mean error": np.max(np.abs(draws.mean(0) - truth.mean(0)) / spread),
        "marginal W1": np.max(marginals / spread),
    }


def study(
    problem: StudyProblem, methods: Sequence[str], folder: Path, reference_draws: int, seed: int
) -> Iterator[dict[str, Any]]:
    def run(out: str, **options: Any) -> cb.Result:
        return cb.run(problem.data, **problem.options | options, out=folder / out, progress=False)

    first = run("shards", seed=seed, reference=False)
    names = list(first.barycenter.posterior.data_vars)
    if problem.reference:
        truth = problem.reference(reference_draws, seed)
    else:
        # One shard is all the data, and its draws are plain NUTS.
        whole = {"shards": 1, "draws": reference_draws, "method": "gaussian", "refine": False}
        truth = matrix(run("reference", seed=seed + 1, reference=False, **whole).shards[0], *names)
    floor = cb.compare(truth, truth)["noise_floors"]
    yield {"method": "reference's noise", "centred": floor.pop("centered"), **floor}
    try:
        yield {
            "method": "Laplace",
            **scores(rivals.laplace(problem.full_model(first.path / "program.stan"), 10_000, seed), truth),
        }
    except (np.linalg.LinAlgError, RuntimeError):
        yield {"method": "Laplace", "verdict": "no mode"}
    default = {"method": "default", "finish": first.metrics["finish"], "verdict": first.verdict}
    yield default | scores(matrix(first.posterior, *names), truth)
    for method, refine in itertools.product(methods, (True, False)):
        result = run("shards", seed=seed, reference=False, method=method, refine=refine, finish="fit")
        healthy = not any(shard["problems"] for shard in result.metrics["shards"])
        row = {"method": method, "refined": refine, "healthy": healthy, "verdict": result.verdict}
        yield row | scores(matrix(result.posterior, *names), truth)


def main() -> None:
    corpus = os.environ.get("CONSENSUS_BARY_CORPUS")
    problems = all_problems(Path(corpus) if corpus else None)
    parser = command_line(__doc__, out="results/accuracy")
    parser.add_argument("--problems", nargs="+", choices=list(problems), default=list(problems))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--reference-draws", type=int, default=40_000)
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    if asked.quick:
        asked.problems, asked.methods, asked.reference_draws = ["skewed"], ["gaussian"], 4_000
    warnings.simplefilter("ignore", cb.ConsensusBaryWarning)
    rows, cache = [], cache_folder(asked.out)
    for name in asked.problems:
        scored = study(problems[name](), asked.methods, cache / name, asked.reference_draws, asked.seed)
        found = [{"problem": name} | row for row in scored]
        print(pd.DataFrame(found).to_string(index=False, na_rep="", float_format="{:.3g}".format), flush=True)
        rows += found
    table = pd.DataFrame(rows)
    table.to_csv(asked.out / "accuracy.csv", index=False)


if __name__ == "__main__":
    main()
