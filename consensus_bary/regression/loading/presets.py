"""Named examples: a table that ships with the package, and the options that go with it."""

import pandas as pd
from attrs import evolve

from consensus_bary.core import resource
from consensus_bary.core.settings import RunSettings
from consensus_bary.readers.tables.read import read_table

BIKE_PREDICTORS = ["season", "hr", "workingday", "weathersit", "temp", "atemp", "hum", "windspeed"]


def bike_table() -> pd.DataFrame:
    return read_table(resource("data", "bike.csv"))


def bike_scaling(settings: RunSettings) -> dict[str, list[float]]:
    """The mean and sd of each column that the preset standardises."""
    predictors = bike_table()[BIKE_PREDICTORS] if settings.formula is None else pd.DataFrame()
    means = predictors.mean()
    sds = predictors.std()
    return {name: [float(means[name]), float(sds[name])] for name in predictors}


def bike(settings: RunSettings) -> tuple[pd.DataFrame, RunSettings]:
    """The paper's Poisson regression. Options that the user gives take the place of the preset's."""
    table = bike_table()
    if settings.formula is None:
        predictors = table[BIKE_PREDICTORS]
        table = table.assign(**(predictors - predictors.mean()) / predictors.std())
        settings = evolve(
            settings,
            formula=f"cnt ~ {' + '.join(BIKE_PREDICTORS)}",
            prior_scale=settings.prior_scale or 1.0,
            intercept_prior=settings.intercept_prior
            or (None if {"intercept", "Intercept"} & {*(settings.prior or ())} else (0.0, 1.0)),
        )
    reference = settings.reference is not False
    return table, evolve(
        settings, family=settings.family or "poisson", shards=settings.shards or 5, reference=reference
    )
