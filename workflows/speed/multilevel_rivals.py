"""One rival of the multilevel benchmark as a whole command: read the table, fit, save the global draws.

Each imports only what it needs, since Bambi runs in an environment of its own.
"""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

PROGRAM = Path(__file__).resolve().parents[1] / "models" / "multilevel.stan"
CHAINS, DRAWS = 4, 4_000  # of every sampler, ours too
CORES = min(len(os.sched_getaffinity(0)), CHAINS)
_INTERCEPTS = re.compile(r" \+ \(1 \| (\w+)\)")


def intercepts_model(table: pd.DataFrame, formula: str, family: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """The non-centred program with the documented default priors, and its predictors' centres and scales."""
    import formulaic
    import stanli

    sides = formulaic.model_matrix(_INTERCEPTS.sub("", formula), table)
    y, x = np.asarray(sides.lhs, float)[:, 0], np.asarray(sides.rhs, float)[:, 1:]
    codes = [pd.factorize(table[name], sort=True)[0] + 1 for name in _INTERCEPTS.findall(formula)]
    gaussian, scale = family == "gaussian", np.where(np.isin(x, (0, 1)).all(0), 1, x.std(0, ddof=1))
    odds = y.mean() / (1 - y.mean()) if family == "bernoulli" else y.mean()
    data = {
        "N": len(y),
        "K": x.shape[1],
        "x": (x - x.mean(0)) / scale,
        "binary": int(family == "bernoulli"),
        "gaussian": int(gaussian),
        "counts": [] if gaussian else y.astype(int),
        "y": y if gaussian else [],
        "F": len(codes),
        "J": [*(code.max() for code in codes), 0][:2],
        "first": codes[0],
        "second": [*codes, []][1],
        "location": y.mean() if gaussian else np.log(odds),
        "unit": y.std() if gaussian else 1,
    }
    model = stanli.Model(stan_file=str(PROGRAM), data=json.dumps(data, default=lambda value: value.tolist()))
    return model, x.mean(0), scale


def default_nuts(table: pd.DataFrame, formula: str, family: str) -> np.ndarray:
    """Stan's default: four chains, each of 1,000 warm-up and 1,000 kept draws."""
    model, centre, _ = intercepts_model(table, formula, family)
    draws = model.sample(
        seed=1, chains=CHAINS, samples=DRAWS // CHAINS, parallel_chains=CORES, refresh=0
    ).draws()
    return np.asarray(draws)[
        :, :, : 1 + len(centre) + len(_INTERCEPTS.findall(formula)) + (family == "gaussian")
    ]


def bambi(table: pd.DataFrame, formula: str, family: str) -> np.ndarray:
    """Bambi's default model, sampled by nutpie in four chains."""
    import bambi

    factors = _INTERCEPTS.findall(formula)
    bambi.config["SPARSE_DOT"] = True  # or the effects' design is dense
    model = bambi.Model(formula, table.astype(dict.fromkeys(factors, str)), family=family)
    fit = model.fit(
        DRAWS // CHAINS,
        inference_method="nutpie",
        chains=CHAINS,
        cores=CORES,
        random_seed=1,
        progressbar=False,
    )
    shared = {name: draws for name, draws in fit.posterior.data_vars.items() if draws.ndim == 2}
    order = sorted(shared, key=lambda name: list(table).index(name) if name in table else -1)
    return np.stack([shared[name] for name in order], axis=2)


def main(rival: str, table: str, formula: str, family: str, out: str) -> None:
    fit = {"nuts": default_nuts, "bambi": bambi}[rival]
    np.save(out, fit(pd.read_csv(table), formula, family))


if __name__ == "__main__":
    main(*sys.argv[1:])
