"""Which runs `loo` ranks, and how `to_arviz` marks censored rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from tests.regression.prediction.runs import run_with

SLOPE = {"intercept": 0.1, "beta": [0.2]}
POINTS = {
    "gaussian": SLOPE | {"sigma": 2},
    "poisson": SLOPE,
    "bernoulli": SLOPE,
    "hurdle-poisson": SLOPE | {"zi": 0.3},
    "hurdle-gamma": SLOPE | {"shape": 2, "zi": 0.3},
    "ordinal": {"beta": [0.0], "cutpoints": [-1, 1]},
    "categorical": {"intercept": [0, 0], "beta": [[0, 0]]},
}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    count = rng.integers(0, 3, 60)
    labels = {"grade": np.array(["low", "mid", "high"])[count], "other": rng.choice(list("abc"), 60)}
    return pd.DataFrame({"x": rng.normal(size=60), "count": count, "seen": 1 * (count > 0)} | labels)


def run(table, outcome, family, **options):
    rng = np.random.default_rng(0)
    draws = {
        name: value + 1e-4 * rng.normal(size=(400, *np.shape(value)))
        for name, value in POINTS[family].items()
    }
    result = run_with(draws, table, f"{outcome} ~ x", family=family, **options)
    result.metrics.update(reasons=[], method="gaussian", format_version=5)
    return result


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("count", "hurdle-gamma"), ("count", "gaussian")),
        (("count", "poisson"), ("count", "gaussian")),
        (("count", "hurdle-poisson"), ("count", "hurdle-gamma")),
        (("count", "ordinal"), ("count", "gaussian")),
        (("Surv(count, seen)", "gaussian"), ("count", "gaussian")),
    ],
)
def test_a_probability_is_not_ranked_against_a_density(table, first, second):
    with pytest.raises(cb.InputError, match="one gives a probability and the other a density"):
        cb.loo([run(table, *first), run(table, *second)], table)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("Surv(count, seen)", "gaussian"), ('Surv(count, seen, type="left")', "gaussian")),
        (("grade", "categorical"), ("other", "categorical")),
        (("grade", "categorical"), ("seen", "bernoulli")),
    ],
)
def test_other_events_are_not_ranked(table, first, second):
    with pytest.raises(cb.InputError, match="different outcomes"):
        cb.loo([run(table, *first), run(table, *second)], table)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("count", "hurdle-poisson"), ("count", "poisson")),
        (("count", "ordinal"), ("count", "poisson")),
        (("count", "hurdle-gamma"), ('Surv(count, seen, type="left")', "gaussian")),
    ],
)
def test_the_same_events_are_ranked(table, first, second):
    assert len(cb.loo([run(table, *first), run(table, *second)], table)) == 2


def test_levels_are_ranked_whatever_their_order(table):
    runs = [run(table, "grade", "ordinal", levels=["low", "mid", "high"]), run(table, "grade", "categorical")]
    of_ordinal = np.log(np.diff(stats.logistic.cdf([-np.inf, -1, 1, np.inf])))[table["count"]].sum()
    expected = sorted([of_ordinal, -60 * np.log(3)], reverse=True)
    np.testing.assert_allclose(cb.loo(runs, table).elpd, expected, atol=0.01)


def test_arviz_is_told_of_events_only_if_every_other_row_is_right_censored(table):
    table = table.assign(code=np.resize([-1, 0, 1, 2], 60), end=table["count"] + 1.5)
    found = cb.to_arviz(run(table, "count | cens(code, end)", "gaussian"), table).constant_data
    assert "count" not in found
    np.testing.assert_array_equal(found.count_censoring, table.code)
    np.testing.assert_array_equal(found.count_lower, np.where(table.code == -1, -np.inf, table["count"]))
    upper = np.select([table.code == 1, table.code == 2], [np.inf, table.end], table["count"])
    np.testing.assert_array_equal(found.count_upper, upper)
    found = cb.to_arviz(run(table, "Surv(count, seen)", "gaussian"), table).constant_data
    np.testing.assert_array_equal(found["count"], table.seen)
