"""Tables whose rows lie at several sites. Public ones are in the folder that CONSENSUS_BARY_CORPUS names."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from workflows.harness import BIKE_PREDICTORS, BIKE_TABLE

BIKE_FORMULA = f"cnt ~ {' + '.join(BIKE_PREDICTORS)}"


@dataclass(frozen=True)
class SiteProblem:
    table: pd.DataFrame  # with each row's site in the column `site`
    formula: str
    family: str

    @property
    def sites(self) -> dict[str, pd.DataFrame]:
        return {str(name): rows for name, rows in self.table.groupby("site")}


def _public(name: str, sep: str = ",") -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["CONSENSUS_BARY_CORPUS"], name), sep=sep)


def trauma(terms: str = "") -> SiteProblem:
    table = _public("sites/trauma.csv")
    formula = f"mortality ~ sex + scale(age) + scale(ISS) + scale(GCS){terms}"
    return SiteProblem(table.assign(site=table.hospital), formula, "bernoulli")


def colon(terms: str) -> SiteProblem:
    tables = [_public(f"sites/colon_{site}.csv").assign(site=site) for site in ("north", "south", "west")]
    return SiteProblem(pd.concat(tables, ignore_index=True), f"Surv(time, status) ~ {terms}", "weibull")


def wear(seed: int = 0) -> SiteProblem:
    """Weibull lifetimes with a shape of 8 and no censoring, so that the longest few weigh much."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(4), 100)
    load = rng.normal(site / 2, 1)
    hours = np.exp(7 - 0.3 * load) * rng.weibull(8, len(site))
    return SiteProblem(pd.DataFrame({"site": site, "load": load, "hours": hours}), "hours ~ load", "weibull")


def bank() -> SiteProblem:
    table = _public("tables/bank.csv", ";")
    formula = "y ~ age + duration + campaign + housing + loan + marital + month"
    return SiteProblem(table.assign(site=table.month), formula, "bernoulli")


def bike() -> SiteProblem:
    table = pd.read_csv(BIKE_TABLE)
    return SiteProblem(table.assign(site=table.mnth), BIKE_FORMULA, "poisson")


def schools() -> SiteProblem:
    table = _public("multilevel/Hsb82.csv")
    site = pd.factorize(table.school)[0] % 3
    return SiteProblem(table.assign(site=site), "mAch ~ ses + sx + (1 + ses | school)", "gaussian")


def rare_events(seed: int = 0) -> SiteProblem:
    """About 40 events in 10,000 rows, so that most of the 20 sites have two or fewer."""
    rng = np.random.default_rng(seed)
    site = rng.choice(20, 10_000, p=rng.dirichlet([4] * 20))
    x = rng.normal(size=(len(site), 4)) + rng.normal(0, 0.5, (20, 4))[site]
    table = pd.DataFrame(x, columns=list("abcd")).assign(site=site, exposed=rng.binomial(1, 0.1, len(site)))
    chances = expit(-6.2 + x @ [0.8, -0.5, 0.3, 0] - table.exposed)
    return SiteProblem(table.assign(y=rng.binomial(1, chances)), "y ~ a + b + c + d + exposed", "bernoulli")


PROBLEMS: dict[str, Callable[[], SiteProblem]] = {
    "trauma": trauma,
    "trauma-by-site": lambda: trauma(" + (1 | site)"),
    "bank": bank,
    "bike": bike,
    "Hsb82": schools,
    "rare-events": rare_events,
    "colon": lambda: colon("rx"),
    "colon-by-site": lambda: colon("rx + sex + scale(age) + nodes + obstruct + C(differ) + (1 | site)"),
    "wear": wear,
}
