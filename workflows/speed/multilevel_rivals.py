"""One rival as a whole command: read the table, fit, and save its draws or estimates.

Those are of the coefficients, the group scales and any sigma, in the formula's order and units. Each rival
imports only what it needs, since Bambi runs in an environment of its own.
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
CHAINS, DRAWS = 4, 4_000
CORES = min(len(os.sched_getaffinity(0)), CHAINS)
_GROUP_TERM = re.compile(r" \+ \(([^()|]+) \| (\w+)\)")


def group_terms(formula: str) -> list[tuple[str, list[str]]]:
    """Each grouping factor, and the columns whose slopes vary with it."""
    terms = _GROUP_TERM.findall(formula)
    return [(factor, [name for name in left.split(" + ") if name != "1"]) for left, factor in terms]


def _outcome_and_predictors(table: pd.DataFrame, formula: str) -> tuple[np.ndarray, np.ndarray]:
    import formulaic

    sides = formulaic.model_matrix(_GROUP_TERM.sub("", formula), table)
    return np.asarray(sides.lhs, float)[:, 0], np.asarray(sides.rhs, float)[:, 1:]


def _slope_columns(table: pd.DataFrame, formula: str) -> np.ndarray:
    (_, slopes), *others = group_terms(formula)
    if len(others) > 1 or any(more for _, more in others):
        raise ValueError("The rivals take two grouping factors at most, and slopes only with the first.")
    return table[slopes].to_numpy(float)


def _scales(columns: np.ndarray) -> np.ndarray:
    return np.where(np.isin(columns, (0, 1)).all(0), 1, columns.std(0, ddof=1))


def intercepts_model(table: pd.DataFrame, formula: str, family: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """The non-centred program with the documented default priors, and its predictors' centres and scales."""
    import stanli

    (y, x), w = _outcome_and_predictors(table, formula), _slope_columns(table, formula)
    codes = [pd.factorize(table[name], sort=True)[0] + 1 for name, _ in group_terms(formula)]
    gaussian, scale = family == "gaussian", _scales(x)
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
        "S": w.shape[1],
        "w": ((w - w.mean(0)) / _scales(w)).T,
        "location": y.mean() if gaussian else np.log(odds),
        "unit": y.std(ddof=1) if gaussian else 1,
    }
    model = stanli.Model(stan_file=str(PROGRAM), data=json.dumps(data, default=lambda value: value.tolist()))
    return model, x.mean(0), scale


def default_nuts(table: pd.DataFrame, formula: str, family: str) -> np.ndarray:
    """Stan's default: four chains, each of 1,000 warm-up and 1,000 kept draws."""
    (model, centre, scale), w = intercepts_model(table, formula, family), _slope_columns(table, formula)
    fit = model.sample(seed=1, chains=CHAINS, samples=DRAWS // CHAINS, parallel_chains=CORES, refresh=0)
    draws, stems = np.asarray(fit.draws()), np.array([re.split(r"[.[]", name)[0] for name in fit.names])
    intercept, beta, tau, tau_slopes, cholesky, sigma = (
        draws[..., stems == name] for name in ("intercept", "beta", "tau", "tau_slopes", "L", "sigma")
    )
    # The first factor's effects are mixing · z, in the table's units. Stan writes L column by column.
    sds, size = np.dstack([tau[..., :1], tau_slopes / _scales(w)]), 1 + w.shape[1]
    mixing = sds[..., None] * cholesky.reshape(CHAINS, -1, size, size).swapaxes(2, 3)
    mixing[:, :, 0] -= w.mean(0) @ mixing[:, :, 1:]
    coefficients = intercept - (beta / scale) @ centre[:, None], beta / scale
    return np.dstack([*coefficients, np.linalg.norm(mixing, axis=3), tau[..., 1:], sigma])


def gpboost(table: pd.DataFrame, formula: str, family: str) -> np.ndarray:
    """On one thread. It cannot correlate a slope with its intercept, so with slopes its model is simpler."""
    import gpboost

    (y, x), w = _outcome_and_predictors(table, formula), _slope_columns(table, formula)
    factors, count = [name for name, _ in group_terms(formula)], w.shape[1]
    slopes = {"group_rand_coef_data": w, "ind_effect_group_rand_coef": [1] * count} if count else {}
    likelihood = family.replace("bernoulli", "bernoulli_logit")
    model = gpboost.GPModel(likelihood, table[factors].to_numpy(), **slopes, num_parallel_threads=1)
    model.fit(y, np.column_stack([np.ones(len(y)), x]))
    scales = np.sqrt(np.ravel(model.get_cov_pars()))
    sigma, first, others, of_slopes = np.split(scales, np.cumsum([family == "gaussian", 1, len(factors) - 1]))
    return np.r_[np.ravel(model.get_coef()), first, of_slopes, others, sigma]


def bambi(table: pd.DataFrame, formula: str, family: str) -> np.ndarray:
    """Bambi's default model, sampled by nutpie in four chains, for `against_nuts`."""
    import bambi

    factors = [name for name, _ in group_terms(formula)]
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
    fit = {"nuts": default_nuts, "gpboost": gpboost, "bambi": bambi}[rival]
    (np.savetxt if rival == "gpboost" else np.save)(out, fit(pd.read_csv(table), formula, family))


if __name__ == "__main__":
    main(*sys.argv[1:])
