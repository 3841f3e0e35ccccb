"""Regressions with several predictors, hurdles or censoring, as whole commands, beside a Poisson one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit

from workflows.harness import command_line, print_table, save_rows
from workflows.speed.against_nuts import simulate
from workflows.speed.hard_regressions import timed

_CLASSES = 5


def cases(rows: int) -> Iterator[tuple[str, pd.DataFrame, list[str]]]:
    """A family, its table and its formulas. Each formula has all ten predictors."""
    table, rng = simulate(rows), np.random.default_rng(1)
    x = table.drop(columns="y")

    def predictor(intercept: float, size: float = 0.1) -> np.ndarray:
        return intercept + x.to_numpy() @ rng.normal(0, size, x.shape[1])

    def with_formula(family: str, y: np.ndarray, *parameters: str) -> tuple[str, pd.DataFrame, list[str]]:
        return family, x.assign(y=y), [f"{left} ~ ." for left in ("y", *parameters)]

    yield "poisson", table, ["y ~ ."]
    mean, spread, is_kept = (
        np.exp(predictor(1)),
        np.exp(predictor(0.5)),
        rng.random(rows) > expit(predictor(-1)),
    )
    counts, amounts = rng.poisson(mean), rng.gamma(spread, mean / spread)
    overdispersed = rng.poisson(amounts)
    yield with_formula("gaussian", rng.normal(mean, spread), "sigma")
    yield with_formula("negbin", overdispersed, "phi")
    yield with_formula("gamma", amounts, "shape")
    yield with_formula("zero-inflated-poisson", counts * is_kept, "zi")
    logits = np.column_stack([np.zeros(rows), *(predictor(0, 0.3) for _ in range(_CLASSES - 1))])
    yield with_formula("categorical", (logits + rng.gumbel(size=logits.shape)).argmax(1))
    yield with_formula("hurdle-poisson", counts * is_kept, "zi")
    yield with_formula("hurdle-negbin", overdispersed * is_kept, "zi")
    yield with_formula("hurdle-gamma", amounts * is_kept, "zi")
    yield with_formula("hurdle-lognormal", rng.lognormal(np.log(mean)) * is_kept, "zi")
    ends = rng.exponential(5, rows)
    times = {
        "gaussian": rng.normal(mean),
        "lognormal": rng.lognormal(np.log(mean)),
        "weibull": mean * rng.weibull(1.5, rows),
    }
    for family, time in times.items():
        yield family, x.assign(time=np.minimum(time, ends), event=time <= ends), ["Surv(time, event) ~ ."]
    visits = x.assign(low=np.floor(times["weibull"]), high=np.floor(times["weibull"]) + 1)
    yield "weibull", visits, ['Surv(low, high, type="interval2") ~ .']


def main() -> None:
    asked = command_line(__doc__, out="results/families").parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    rows, found = 600 if asked.quick else 200_000, []
    for family, table, formulas in list(cases(rows))[: 2 if asked.quick else None]:
        found.append(timed(f"{family}: {'; '.join(formulas)}", table, family, asked.out, formulas=formulas))
        found[-1]["times Poisson"] = found[-1]["seconds"] / found[0]["seconds"]
    save_rows(asked.out, "families", found)
    print_table(f"{rows:,} rows", found)


if __name__ == "__main__":
    main()
