"""The simulated tables. Each function is a family of problems, which grow harder with `ask.difficulty`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_answers.shape import ProblemSpec
from workflows.accuracy.known_multilevel.gaussian import GaussianOracle
from workflows.accuracy.known_multilevel.grid import weigh
from workflows.accuracy.known_multilevel.items import Items
from workflows.accuracy.known_multilevel.regression import Regression, Term

_TWO_FACTORS, _SLOPES = (Term("g"), Term("h")), (Term("g"), Term("g", is_slope=True))


@dataclass(frozen=True)
class Case:
    model: Regression | Items
    boundary: tuple[str, float] | None = None  # between two modes: a quantity, and its value there


def _rows(ask: ProblemSpec, groups: int) -> pd.DataFrame:
    """Groups of unequal size, and a predictor."""
    shares = ask.rng.dirichlet(np.full(groups, 3))
    g = np.repeat(np.arange(groups), 1 + ask.rng.multinomial(ask.rows - groups, shares))
    x = ask.rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x - x.mean()})


def _effects(ask: ProblemSpec, levels: pd.Series, sd: float) -> Array:
    return ask.rng.normal(0, sd, levels.max() + 1)[levels]


def _in_units(ask: ProblemSpec, table: pd.DataFrame) -> pd.DataFrame:
    """So far the noise and x have had an sd near one."""
    unit, x_unit = 10 ** ask.rng.uniform(-1, 2, 2)
    table = table.assign(y=unit * (table.y + ask.rng.normal(0, 5)))
    return table.assign(x=table.x * x_unit) if "x" in table else table


def _gaussian(ask: ProblemSpec, table: pd.DataFrame, effects: Array, **structure: object) -> Case:
    y = ask.rng.normal(ask.rng.normal() * table.x + effects)
    return Case(Regression(_in_units(ask, table.assign(y=y)), "gaussian", **structure))


def _intercepts(ask: ProblemSpec, groups: int, sd: float) -> Case:
    table = _rows(ask, groups)
    return _gaussian(ask, table, _effects(ask, table.g, sd))


def _discrete(ask: ProblemSpec, family: str, groups: int, sd: float) -> Case:
    table = _rows(ask, groups)
    eta = ask.rng.uniform(-0.7, 0.7) + ask.rng.normal(0, 0.3) * table.x + _effects(ask, table.g, sd)
    y = ask.rng.poisson(np.exp(eta)) if family == "poisson" else ask.rng.binomial(1, expit(eta))
    return Case(Regression(table.assign(y=y), family))


def _slopes(ask: ProblemSpec, sd: float, correlated: bool = False) -> Case:
    table = _rows(ask, ask.count(8, 12 if correlated else 20))
    intercepts, slopes = _effects(ask, table.g, 1), _effects(ask, table.g, 1)
    correlation = ask.rng.uniform(-0.9, 0.9) * correlated
    slopes = sd * (correlation * intercepts + np.sqrt(1 - correlation**2) * slopes)
    return _gaussian(ask, table, intercepts + slopes * table.x, terms=_SLOPES, correlated=correlated)


def _crossed(ask: ProblemSpec, levels: int, sd: float) -> Case:
    table = _rows(ask, ask.count(10, 25)).assign(h=ask.groups(levels))
    return _gaussian(ask, table, _effects(ask, table.g, 1) + _effects(ask, table.h, sd), terms=_TWO_FACTORS)


def _nested(ask: ProblemSpec, levels: int, sd: float) -> Case:
    table = _rows(ask, levels * ask.count(2, 4))
    table["h"] = table.g % levels
    return _gaussian(ask, table, _effects(ask, table.g, 1) + _effects(ask, table.h, sd), terms=_TWO_FACTORS)


def intercepts(ask: ProblemSpec) -> Case:
    return _intercepts(ask, ask.count(10, 50), ask.between(0.5, 5))


def slopes(ask: ProblemSpec) -> Case:
    return _slopes(ask, ask.between(0.4, 2))


def correlated_slopes(ask: ProblemSpec) -> Case:
    return _slopes(ask, ask.between(0.4, 2), correlated=True)


def crossed(ask: ProblemSpec) -> Case:
    return _crossed(ask, ask.count(6, 12), ask.between(0.5, 3))


def nested(ask: ProblemSpec) -> Case:
    return _nested(ask, ask.count(6, 9), ask.between(0.7, 3))


def counts(ask: ProblemSpec) -> Case:
    return _discrete(ask, "poisson", ask.count(15, 40), ask.between(0.4, 1.2))


def binary(ask: ProblemSpec) -> Case:
    return _discrete(ask, "bernoulli", ask.count(15, 40), ask.between(0.7, 1.5))


def _near_zero(ask: ProblemSpec) -> float:
    return ask.between(0.2, 0.002)


def alike_intercepts(ask: ProblemSpec) -> Case:
    return _intercepts(ask, ask.count(8, 50), _near_zero(ask))


def alike_slopes(ask: ProblemSpec) -> Case:
    return _slopes(ask, _near_zero(ask))


def alike_crossed(ask: ProblemSpec) -> Case:
    return _crossed(ask, ask.count(6, 12), _near_zero(ask))


def alike_discrete(ask: ProblemSpec) -> Case:
    return _discrete(ask, str(ask.rng.choice(["poisson", "bernoulli"])), ask.count(10, 40), _near_zero(ask))


def three_intercepts(ask: ProblemSpec) -> Case:
    return _intercepts(ask, 3, ask.between(3, 0.2))


def three_crossed(ask: ProblemSpec) -> Case:
    return _crossed(ask, 3, ask.between(3, 0.2))


def three_nested(ask: ProblemSpec) -> Case:
    return _nested(ask, 3, ask.between(3, 0.5))


def three_counts(ask: ProblemSpec) -> Case:
    return _discrete(ask, "poisson", 3, ask.between(0.7, 0.2))


def _log_odds(ask: ProblemSpec) -> float:
    """Of two modes: from even to 25, either way. A third are under 3."""
    return ask.rng.choice([-1, 1]) * 25 * ask.difficulty**2


def within_between(ask: ProblemSpec) -> Case:
    """The slope within groups is not that between them, and either can be the coefficient.

    The spread of x within groups sets the odds.
    """
    groups, size, gap = ask.count(30, 60), ask.count(4, 7), ask.rng.uniform(6, 15)
    g, log_odds = np.repeat(np.arange(groups), size), _log_odds(ask)
    between, within = ask.rng.normal(size=groups), ask.rng.normal(size=(groups, size))
    between, within = (between - between.mean())[g], (within - within.mean(1, keepdims=True)).ravel()
    y = gap * between + ask.rng.normal(ask.rng.normal(0, 0.5, groups)[g])

    def table(spread: float) -> pd.DataFrame:
        return pd.DataFrame({"g": g, "x": between + spread * within, "y": y + spread * within})

    def excess(spread: float) -> float:
        oracle = GaussianOracle(Regression(table(spread), "gaussian"))
        masses, answer = weigh(oracle, oracle.axes, 1)
        return logit(np.clip(answer(masses)["beta"].below((1 + gap) / 2), 1e-13, 1 - 1e-13)) - log_odds

    plain = table(brentq(excess, 0.01, 1.5, xtol=1e-3))
    scaled = _in_units(ask, plain)
    slope_unit = (scaled.y.std() / plain.y.std()) / (scaled.x.std() / plain.x.std())
    return Case(Regression(scaled, "gaussian"), ("beta", slope_unit * (1 + gap) / 2))


def mirrored_items(ask: ProblemSpec) -> Case:
    """Half have an exact mirror image."""
    log_odds = ask.rng.integers(2) * _log_odds(ask) / 4
    model = Items.simulate(ask.rng, ask.count(20, 40), ask.count(6, 12), ask.rng.uniform(0.4, 0.8), log_odds)
    return Case(model, ("loading[0]", 0))


def _with_outlier(ask: ProblemSpec, groups: int, size: int, distance: float) -> tuple[pd.DataFrame, Array]:
    """The first group has `size` rows, and lies at that distance from the others."""
    g = np.repeat(np.arange(groups), [size, *[ask.count(5, 8)] * (groups - 1)])
    effects = np.r_[distance, ask.rng.normal(0, ask.rng.uniform(0.6, 1.2), groups - 1)]
    return pd.DataFrame({"g": g}), effects[g]


def gaussian_outlier(ask: ProblemSpec) -> Case:
    distance = ask.rng.choice([-1, 1]) * ask.between(5, 50)
    table, effects = _with_outlier(ask, ask.count(10, 50), ask.count(1, 6), distance)
    x = ask.rng.normal(size=len(table))
    return _gaussian(ask, table.assign(x=x - x.mean()), effects)


def student_outlier(ask: ProblemSpec) -> Case:
    """Either the group's effect is far out, or each of its rows is.

    The first costs more with more groups, and the second with more rows, so the two grow together.
    """
    size, distance = ask.count(2, 4), ask.rng.choice([-1, 1]) * ask.between(8, 16)
    table, effects = _with_outlier(ask, round(size * ask.rng.uniform(7, 11)), size, distance)
    plain = table.assign(y=effects + ask.rng.standard_t(ask.rng.uniform(3, 6), len(table)))
    scaled = _in_units(ask, plain)
    return Case(Regression(scaled, "student"), ("r_g[0]", distance / 2 * scaled.y.std() / plain.y.std()))
