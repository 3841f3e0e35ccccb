"""The tables of the multilevel benchmark: public ones, and simulated ones, written when first needed."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

PUBLIC = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "Hsb82": ("mAch ~ ses + sx + (1 + ses | school)", "gaussian"),
    "egsingle": ("math ~ year + (1 + year | childid) + (1 | schoolid)", "gaussian"),
    "rwm5yr": ("docvis ~ I(age - 44) + female + (1 | id)", "poisson"),
    "InstEval": ("y ~ service + (1 | s) + (1 | d)", "gaussian"),
}
_BINARY = "y ~ age + urban + (1 + urban | district)", "bernoulli"
_CROSSED = "y ~ x + (1 | person) + (1 | item)", "bernoulli"
_COUNTS = "y ~ x1 + x2 + x3 + (1 | g)", "poisson"
_FLIGHTS = "late ~ hr + dist + origin + (1 | carrier) + (1 | dest) + (1 | tailnum)", "bernoulli"
_RATINGS = "y ~ x + (1 | person) + (1 | item)", "gaussian"
_GROUP_ROWS, _FILES = 20, 20


def table_and_model(name: str, out: Path) -> tuple[Path, str, str]:
    """Its path, formula and family. A number is that many counts, and with .parquet a folder of them."""
    if name == "flights":  # as a CSV file, which every contestant reads
        if not (path := out / "flights.csv").exists():
            pd.read_parquet(
                Path(os.environ["CONSENSUS_BARY_CORPUS"], "multilevel", "flights.parquet")
            ).to_csv(path, index=False)
        return path, *_FLIGHTS
    if name.endswith("-ratings"):
        if not (path := out / f"{name}.csv").exists():
            _ratings(int(name.removesuffix("-ratings"))).to_csv(path, index=False)
        return path, *_RATINGS
    if name == "crossed":
        if not (path := out / "crossed.csv").exists():
            _crossed().to_csv(path, index=False)
        return path, *_CROSSED
    if name in PUBLIC:
        return Path(os.environ["CONSENSUS_BARY_CORPUS"], "multilevel", f"{name}.csv"), *PUBLIC[name]
    is_folder = name.endswith(".parquet")
    if not (path := out / (name if is_folder else f"{name}.csv")).exists():
        table = _binary() if name == "binary" else _counts(int(name.removesuffix(".parquet")))
        unfinished = path.with_suffix(".unfinished")
        if is_folder:  # The rows are in no order, so every file cuts across the groups.
            unfinished.mkdir(exist_ok=True)
            for number, part in table.groupby(np.arange(len(table)) * _FILES // len(table)):
                part.to_parquet(unfinished / f"{number:02}.parquet", index=False)
        else:
            table.to_csv(unfinished, index=False)
        unfinished.rename(path)
    return path, *(_BINARY if name == "binary" else _COUNTS)


def _counts(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(rows, 3)).round(4), rng.integers(rows // _GROUP_ROWS, size=rows)
    rates = np.exp(0.5 + x @ [0.3, -0.2, 0.1] + rng.normal(0, 0.7, rows // _GROUP_ROWS)[groups])
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=groups, y=rng.poisson(rates))


def _ratings(rows: int) -> pd.DataFrame:
    """From 1 to 5. A person gives 10 on average, and an item gets 50, but some are far more popular."""
    rng, people, items = np.random.default_rng(0), rows // 10, rows // 50
    popularity, x = rng.lognormal(0, 1, items), rng.normal(size=rows).round(3)
    person, item = rng.integers(people, size=rows), rng.choice(items, rows, p=popularity / popularity.sum())
    liking = 3.4 + 0.1 * x + rng.normal(0, 0.45, people)[person] + rng.normal(0, 0.5, items)[item]
    stars = np.rint(rng.normal(liking, 0.85)).clip(1, 5).astype(int)
    return pd.DataFrame({"person": person, "item": item, "x": x, "y": stars})


def _crossed() -> pd.DataFrame:
    """Like lme4's VerbAgg: 7,500 yes-or-no answers, by 300 people to 24 items."""
    rng, rows = np.random.default_rng(0), 7_500
    person, item, x = np.arange(rows) // 25, np.arange(rows) % 24, rng.normal(size=rows).round(3)
    chances = expit(0.2 + 0.4 * x + rng.normal(0, 1.3, 300)[person] + rng.normal(0, 1, 24)[item])
    return pd.DataFrame({"y": rng.binomial(1, chances), "x": x, "person": person, "item": item})


def _binary() -> pd.DataFrame:
    """Like mlmRev's Contraception: 2,000 answers in 60 uneven districts, some with no town."""
    rng, rows, count = np.random.default_rng(0), 2_000, 60
    district = np.repeat(np.arange(count), 2 + rng.multinomial(rows - 2 * count, rng.dirichlet([2] * count)))
    age, urban = rng.normal(0, 9, rows).round(2), rng.binomial(1, rng.beta(0.7, 1.7, count)[district])
    effects = (rng.normal(size=(count, 2)) @ [[0.6, -0.64], [0, 0.48]])[district]  # correlation −0.8
    chances = expit(-0.7 + 0.01 * age + effects[:, 0] + (0.7 + effects[:, 1]) * urban)
    return pd.DataFrame({"y": rng.binomial(1, chances), "age": age, "urban": urban, "district": district})
