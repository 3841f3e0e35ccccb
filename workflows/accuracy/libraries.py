"""NumPyro's and PyMC's own shards, combined. Errors are whitened BW-UVP from Stan's NUTS on all the rows.

The first table is of unlike shards, beside NumPyro's `consensus` and `parametric_draws`. The second has each
example through `run` and `combine`.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pymc as pm
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc_util import consensus, parametric_draws
from numpyro.primitives import Messenger

import consensus_bary as cb
from workflows.harness import Row, command_line, print_table, save_rows
from workflows.library_models import EXAMPLES, Example, Rows, cut

_SHARDS, _ROWS, _DRAWS, _TRUE_DRAWS = 6, 1_200, 4_000, 40_000


class SharedPrior(Messenger):
    """Each shard has its share of the log prior, as `consensus` assumes."""

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and not message["is_observed"]:
            message["scale"] = 1 / _SHARDS


def numpyro_shards(model: Any, parts: list[Rows]) -> list[dict[str, Any]]:
    mcmc, found = (
        MCMC(NUTS(model), num_warmup=500, num_samples=_DRAWS, progress_bar=False, jit_model_args=True),
        [],
    )
    for seed, part in enumerate(parts):
        mcmc.run(jax.random.key(seed), part)
        found.append(mcmc.get_samples())
    return found


def unlike_shards() -> Iterator[tuple[str, Example, Rows, list[np.ndarray]]]:
    rng, logistic, student = np.random.default_rng(0), EXAMPLES["logistic"], EXAMPLES["student"]
    rows = logistic.rows(_ROWS, rng)
    yield "Logistic, alike", logistic, rows, np.array_split(np.arange(_ROWS), _SHARDS)
    yield (
        "Logistic, sorted by a predictor",
        logistic,
        rows,
        np.array_split(rows["x"][:, 0].argsort(), _SHARDS),
    )
    yield (
        "Logistic, sorted by the outcome",
        logistic,
        rows,
        np.array_split(rows["y"].argsort(kind="stable"), _SHARDS),
    )
    yield "Logistic, from 20 to 600 rows", logistic, rows, np.split(np.arange(_ROWS), [20, 60, 140, 300, 600])
    rows = student.rows(_ROWS, rng)
    yield "Student, sorted by the predictor", student, rows, np.array_split(rows["x"].argsort(), _SHARDS)


def error(draws: Any, truth: dict[str, np.ndarray]) -> float:
    return cb.compare(draws, truth)["whitened"]


def against_consensus(out: Path, most: int | None) -> Iterator[Row]:
    for name, example, rows, places in list(unlike_shards())[:most]:
        parts, truth = cut(rows, places), example.by_stan(rows, _TRUE_DRAWS)
        shards, key = numpyro_shards(SharedPrior(example.numpyro), parts), jax.random.key(0)
        model = cb.from_numpyro(example.numpyro)
        ours = cb.combine(
            shards, tempering="prior", model=model, data=parts, out=out, force=True, progress=False
        )
        yield {"shards": name, "combine": error(ours, truth), "verdict": ours.verdict} | {
            merge.__name__: error(dict(merge(shards, 10_000, rng_key=key)), truth)
            for merge in (consensus, parametric_draws)
        }


def each_example(out: Path, most: int | None) -> Iterator[Row]:
    for name, example in list(EXAMPLES.items())[:most]:
        rows = example.rows(_ROWS, np.random.default_rng(2))
        parts, truth = cut(rows, np.array_split(np.arange(_ROWS), 3)), example.by_stan(rows, _TRUE_DRAWS)
        for library in ("numpyro", "pymc"):
            options = {
                "model": getattr(cb, f"from_{library}")(getattr(example, library)),
                "out": out,
                "force": True,
                "progress": False,
            }
            if library == "numpyro":
                shards = numpyro_shards(example.numpyro, parts)
            else:
                shards = [
                    pm.sample(model=example.pymc(part), cores=1, random_seed=k, progressbar=False)
                    for k, part in enumerate(parts)
                ]
            results = {
                "run": cb.run(rows, **options),
                "combine": cb.combine(shards, tempering="none", data=parts, **options),
            }
            yield {"model": name, "library": library} | {
                job: f"{error(one, truth):.2g} {one.verdict}" for job, one in results.items()
            }


def main() -> None:
    asked = command_line(__doc__, out="results/library-accuracy").parse_args()
    warnings.simplefilter("ignore")
    for table in (against_consensus, each_example):
        found = list(table(asked.out / "run", 1 if asked.quick else None))
        save_rows(asked.out, table.__name__, found)
        print_table(table.__name__.replace("_", " "), found)


if __name__ == "__main__":
    main()
