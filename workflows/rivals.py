"""What one would do without sharding, written on stanli alone: NUTS on all the data, and Laplace."""

import json
import math
import time
import timeit
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import orjson
import pandas as pd
import stanli


@dataclass(frozen=True)
class FullModel:
    stan: stanli.Model
    # From unconstrained points, and from Stan's own output, to the columns that consensus-bary reports.
    from_points: Callable[[np.ndarray], np.ndarray]
    from_rows: Callable[[np.ndarray], np.ndarray]


def own_program(path: Path, data: Mapping[str, Any]) -> FullModel:
    text = json.dumps({**data, "likelihood_power": 1}, default=lambda values: values.tolist())
    bridge = stanli.bridgestan_model(stan_file=str(path), data=text)
    return FullModel(
        stanli.Model(stan_file=str(path), data=text),
        lambda points: np.array([bridge.param_constrain(point) for point in points]),
        lambda rows: rows,
    )


def regression(
    table: pd.DataFrame, formula: str, family: str, program: Path, unit_priors: bool = False
) -> FullModel:
    """A count or yes/no regression with the documented default priors, or with N(0, 1) throughout.

    `program` is the `program.stan` of a run of that family.
    """
    sides = formulaic.model_matrix(formula, table)
    outcome, design = (np.asarray(side, float) for side in sides)
    y, width = outcome[:, -1], design.shape[1]
    centre = np.r_[0, design[:, 1:].mean(0)]
    scale = np.where(np.isin(design, (0, 1)).all(0), 1, design.std(0, ddof=1))
    average = (y.sum() + 0.5) / (len(y) + 1)
    intercept = np.log(average / (1 - average) if family == "bernoulli" else average)
    data = {
        "N": len(y),
        "K": width,
        "x": np.ascontiguousarray((design - centre) / scale),
        "y": y.astype(int),
        "has_offset": 0,
        "row_offset": [],
        "prior_location": np.zeros(width) if unit_priors else np.r_[intercept, np.zeros(width - 1)],
        "prior_scale": np.ones(width) if unit_priors else np.r_[5, np.full(width - 1, 2.5)],
        "noise_prior_scale": 1,
        "likelihood_power": 1,
    }
    correlation = np.eye(width)
    for span in [] if unit_priors else sides.rhs.model_spec.term_slices.values():
        if "[T." in sides.rhs.columns[span.start]:  # A factor's contrasts share their reference level.
            count = span.stop - span.start
            correlation[span, span] = (1 + np.eye(count)) / 2
            data["prior_scale"][span] *= max(count / 10, 1) ** 0.25
    data |= {"D": width, "prior_whitening": np.linalg.inv(np.linalg.cholesky(correlation))}

    def from_rows(rows: np.ndarray) -> np.ndarray:
        slopes = rows[:, :width] / scale
        return np.column_stack([slopes[:, 0] - slopes @ centre, slopes[:, 1:], rows[:, width:]])

    text = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return FullModel(
        stanli.Model(stan_file=str(program), data=text),
        lambda points: from_rows(np.column_stack([points[:, :width], np.exp(points[:, width:])])),
        from_rows,
    )


def mode_and_covariance(stan: stanli.Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """On the unconstrained scale. Raises LinAlgError where the optimiser finds no peak."""
    # From near zero: Stan's own random start overflows on a large table.
    start = np.random.default_rng(seed).uniform(-0.1, 0.1, stan.n_unconstrained)
    point = stan.optimize(init=start).unconstrained
    for _ in range(30):
        steps = 1e-5 * np.eye(len(point))
        rows = np.array([stan.log_prob_grad(point - h)[1] - stan.log_prob_grad(point + h)[1] for h in steps])
        root = np.linalg.inv(np.linalg.cholesky((rows + rows.T) / 4e-5))
        cov = root.T @ root
        gradient = stan.log_prob_grad(point)[1]
        point = point + cov @ gradient
        if gradient @ cov @ gradient < 1e-4:
            break
    return point, (cov + cov.T) / 2


def laplace(model: FullModel, draws: int, seed: int) -> np.ndarray:
    mode, cov = mode_and_covariance(model.stan, seed)
    noise = np.random.default_rng(seed).standard_normal((draws, len(mode)))
    # Exact moments, as the result of consensus-bary has, so that neither is charged for sampling noise.
    noise -= noise.mean(0)
    noise = noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / (draws - 1))).T
    return model.from_points(mode + noise @ np.linalg.cholesky(cov).T)


def default_nuts(model: FullModel, cores: int, seed: int) -> np.ndarray:
    fit = model.stan.sample(seed=seed, parallel_chains=cores, refresh=0)
    return model.from_rows(np.vstack(fit.draws()))


def shortened_nuts(model: FullModel, cores: int, seed: int) -> tuple[np.ndarray, float]:
    """One short chain for each core, and the further seconds that Stan's default run would take.

    The short chains include the costly first iterations. The rest are charged at the kept draws' rate.
    """
    started = time.perf_counter()
    options = {"chains": cores, "parallel_chains": cores, "warmup": 150, "samples": 30}
    fit = model.stan.sample(seed=seed, refresh=0, **options)
    short, point = time.perf_counter() - started, np.zeros(model.stan.n_unconstrained)
    gradient = min(timeit.repeat(lambda: model.stan.log_prob_grad(point), number=1, repeat=20))
    chain = short + (2_000 - 180) * np.mean(fit["n_leapfrog__"]) * gradient
    return model.from_rows(np.vstack(fit.draws())), math.ceil(4 / cores) * chain - short


def tuned_nuts(model: FullModel, cores: int, draws: int, seed: int, step: float | None = None) -> np.ndarray:
    """One chain per core, from the mode, with its curvature as a dense metric and a short warm-up."""
    mode, cov = mode_and_covariance(model.stan, seed)
    fit = model.stan.sample(
        chains=cores,
        parallel_chains=cores,
        seed=seed,
        warmup=25,
        samples=-(-draws // cores),
        inits=mode,
        metric="dense_e",
        inv_metric=cov,
        step_size=step or len(mode) ** -0.25,
        adapt_engaged=step is None,
        refresh=0,
    )
    return model.from_rows(np.vstack(fit.draws()))
