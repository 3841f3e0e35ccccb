"""A NumPyro and a PyMC logistic regression: `run`, beside each library's own NUTS on all the rows.

Each is a whole Python process. NumPyro has no default length, so it gets 1,000 draws after 1,000 of warm-up,
as PyMC does by default.
"""

import sys
from pathlib import Path

import numpy as np

import consensus_bary as cb
from workflows.harness import command_line, matrix, print_table, save_rows
from workflows.library_models import logistic_rows, numpyro_logistic, pymc_logistic
from workflows.speed.measure import measure

_PREDICTORS = 10
CONTESTANTS = {"numpyro": ("run", "four chains", "one chain"), "pymc": ("run", "pm.sample()")}


def draws_of(library: str, contestant: str, count: int, out: Path) -> np.ndarray:
    rows = logistic_rows(count, np.random.default_rng(0), _PREDICTORS)
    if contestant == "run":
        model = cb.from_numpyro(numpyro_logistic) if library == "numpyro" else cb.from_pymc(pymc_logistic)
        result = cb.run(rows, model=model, out=out / library, force=True, progress=False)
        assert result.verdict == "ok", result.reasons
        return matrix(result.posterior, "intercept", "beta")
    if library == "pymc":
        import pymc as pm

        return matrix(
            pm.sample(model=pymc_logistic(rows), random_seed=0, progressbar=False), "intercept", "beta"
        )
    import jax
    from numpyro.infer import MCMC, NUTS

    lengths = {"num_warmup": 1_000, "num_samples": 1_000, "num_chains": 1 if contestant == "one chain" else 4}
    mcmc = MCMC(NUTS(numpyro_logistic), **lengths, progress_bar=False)
    mcmc.run(jax.random.key(0), rows)
    return np.column_stack([mcmc.get_samples()[name] for name in ("intercept", "beta")])


def main() -> None:
    if sys.argv[1:2] == ["one"]:
        library, contestant, count, out = sys.argv[2:]
        return np.save(Path(out) / "draws.npy", draws_of(library, contestant, int(count), Path(out)))
    asked = command_line(__doc__, out="results/libraries").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    count, found = 1_000 if asked.quick else 200_000, []
    for library, contestants in CONTESTANTS.items():
        # PyTensor compiles C the first time that it meets an operation. Neither side is charged for that.
        for contestant in contestants if library == "pymc" else ():
            measure(__spec__.name, "one", library, contestant, 1_000, asked.out)
        for contestant in contestants:
            cost, draws = (
                measure(__spec__.name, "one", library, contestant, count, asked.out),
                np.load(asked.out / "draws.npy"),
            )
            if contestant == "run":
                ours, seconds = draws, cost["seconds"]
            found.append(
                {"library": library, "by": contestant, "seconds": cost["seconds"], "draws": len(draws)}
            )
            found[-1] |= {
                "times run": cost["seconds"] / seconds,
                "whitened BW-UVP from run": cb.bw_uvp(draws, ours, whitened=True),
            }
    save_rows(asked.out, "libraries", found)
    return print_table(f"{count:,} rows and {_PREDICTORS} predictors", found)


if __name__ == "__main__":
    main()
