"""consensus-bary against NUTS on all the data and against Laplace: whole commands, on a simulated table."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, logit

import consensus_bary as cb
from workflows.harness import command_line, matrix
from workflows.speed.measure import measure_command

WHOLE_RUNS, QUICK_RUNS = ("default NUTS", "tuned NUTS", "fixed-step NUTS"), ("shortened NUTS", "Laplace")
_MOST_ROWS_FOR_WHOLE_RUNS = 500_000
PREDICTORS = 10
_TURNS, _ENOUGH_SECONDS = 5, 40  # a rival stops taking turns once it has run so long
_TRUTH_POINTS = 500
_FAMILIES = {
    "poisson": (sm.Poisson, np.log, np.exp),
    "bernoulli": (sm.Logit, logit, partial(np.logaddexp, 0)),
}


def simulate(rows: int, family: str = "poisson", part: int = 0) -> pd.DataFrame:
    """Neighbouring predictors have a correlation of 0.5. Other parts are further rows of the same model."""
    rng, order = np.random.default_rng(0), np.arange(PREDICTORS)
    slopes = rng.normal(0, 0.15, PREDICTORS)
    rng = np.random.default_rng(part) if part else rng
    x = rng.multivariate_normal(np.zeros(PREDICTORS), 0.5 ** np.abs(order - order[:, None]), rows).round(5)
    eta = 1 + x @ slopes
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def true_moments(table: pd.DataFrame, family: str) -> tuple[np.ndarray, np.ndarray]:
    """statsmodels' estimate, corrected by importance weights. It shares no code with any contestant."""
    x, y = sm.add_constant(table.drop(columns="y")).to_numpy(), table["y"].to_numpy()
    model, link, cumulant = _FAMILIES[family]
    fit = model(y, x).fit(disp=0)
    noise = np.random.default_rng(0).standard_normal((_TRUTH_POINTS, x.shape[1]))
    noise = np.vstack([noise, -noise]) @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / len(noise))).T
    points = fit.params + noise @ np.linalg.cholesky(fit.cov_params()).T
    log_density = points @ (x.T @ y) - [cumulant(x @ point).sum() for point in points]
    log_density -= np.sum((points[:, 1:] * x[:, 1:].std(0) / 2.5) ** 2, axis=1) / 2
    log_density -= ((points @ x.mean(0) - link(y.mean())) / 5) ** 2 / 2
    weights = np.exp(log_density - log_density.max() + np.sum(noise**2, axis=1) / 2)
    return np.average(points, axis=0, weights=weights), np.cov(points.T, aweights=weights, ddof=0)


def race(rows: int, family: str, rivals: Sequence[str], folder: Path, asked: Any) -> Iterator[dict[str, Any]]:
    table, path = simulate(rows, family), folder / "table.csv"
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    truth, formula = true_moments(table, family), "y ~ " + " + ".join(table.columns[:-1])

    options = ["--formula", formula, "--family", family, "--out", folder / "run", "--force", "--no-progress"]
    ours = [sys.executable, "-m", "consensus_bary", "run", path, *options]
    commands = {"consensus-bary": ours} | {
        rival: rival_command(rival, path, formula, family, folder, asked.bambi_python or sys.executable)
        for rival in rivals
    }
    costs: dict[str, list[dict[str, float]]] = {name: [] for name in commands}
    # In turns, so that a change in the machine's speed falls on all alike.
    for _ in range(1 if asked.quick else _TURNS):
        for name, command in commands.items():
            if command is ours or sum(cost["seconds"] for cost in costs[name]) < _ENOUGH_SECONDS:
                costs[name].append(measure_command(*command))
    result = cb.load(folder / "run")
    print_limit(result.metrics, rows)
    for name, runs in costs.items():
        print(name, [f"{run['seconds']:.1f} s ({run['parent CPU s']:.1f} CPU)" for run in runs])
        cost, saved = pd.DataFrame(runs).median(), folder / f"{name}.npy"
        if name == "shortened NUTS":
            cost["seconds"] += float(saved.with_suffix(".seconds").read_text())
        draws = np.load(saved) if name in rivals else matrix(result.posterior, "intercept", "beta")
        error = cb.bw_uvp(draws.reshape(-1, PREDICTORS + 1), truth, whitened=True)
        yield {"fit": name if name in rivals else f"{name} ({result.verdict})", **cost, "whitened %": error}


def rival_command(rival: str, table: Path, formula: str, family: str, folder: Path, bambi: str) -> list[Any]:
    """It saves its draws under its own name. Those that use Stan take the program of our run."""
    saved = folder / f"{rival}.npy"
    if rival == "nutpie":
        return [
            bambi,
            Path(__file__).with_name("multilevel_rivals.py"),
            "bambi",
            table,
            formula,
            family,
            saved,
        ]
    program = folder / "run" / "program.stan"
    return [sys.executable, "-m", "workflows.speed.rival", rival, table, formula, family, program, saved]


def print_limit(metrics: dict[str, Any], rows: int) -> None:
    passes, seconds = metrics["density"]["evaluations"], sum(metrics["density"]["shard_seconds"])
    print(f"{passes:,} passes over the data, at {1e9 * seconds / passes / rows:.1f} ns a row on one core")
    print("Our stages:", metrics["seconds"])


def rivals_at(rows: int, asked: Any) -> Sequence[str]:
    if asked.rivals is not None:
        return asked.rivals
    if rows > _MOST_ROWS_FOR_WHOLE_RUNS:
        return QUICK_RUNS
    return [*WHOLE_RUNS, *QUICK_RUNS, *(["nutpie"] if asked.bambi_python else [])]


def main() -> None:
    parser = command_line(__doc__, out="results/speed")
    parser.add_argument("--rows", type=int, nargs="+", default=[200_000])
    parser.add_argument("--family", choices=list(_FAMILIES), default="poisson")
    parser.add_argument("--rivals", nargs="*", choices=[*WHOLE_RUNS, *QUICK_RUNS, "nutpie"])
    parser.add_argument("--bambi-python", help="one that has bambi and nutpie, which then races too")
    asked = parser.parse_args()
    for rows in [1_000] if asked.quick else asked.rows:
        print(f"\n{rows:,} rows", flush=True)
        table = pd.DataFrame(race(rows, asked.family, rivals_at(rows, asked), asked.out / str(rows), asked))
        table["time over ours"] = table["seconds"] / table["seconds"][0]
        table.to_csv(asked.out / f"{rows}.csv", index=False)
        print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
