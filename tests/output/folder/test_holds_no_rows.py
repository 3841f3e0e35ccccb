"""A run folder may be sent to a colleague: it holds no row's own values."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.regression.prediction.grids import (
    inner_quantiles,
    pooled_bands,
    quantile_grid,
    round_grid,
)

QUICK = {"method": "gaussian", "workers": 1, "out_draws": 400, "progress": False}


def patients(count, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(60, 10, count), "days": 500 * rng.weibull(1.5, count)})
    return table.assign(died=rng.random(count) < 0.7)


def own_values_in(folder, table):
    text = "".join(file.read_text() for file in folder.iterdir() if file.suffix in (".json", ".html"))
    numbers = np.array(re.findall(r"\d+\.\d+", text), float)
    own = table[["age", "days"]].to_numpy().ravel()
    return own[np.isclose(own[:, None], numbers, rtol=1e-9, atol=0).any(1)].tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("formula", ["Surv(days, died) ~ age", "days ~ scale(age)"])
def test_no_file_has_a_rows_value_nor_does_an_update_by_one_row(formula):
    table, one = patients(41, 0), patients(1, 1)
    result = cb.run(table, formula=formula, family="weibull", **QUICK)
    assert result.metrics["curves"] and result.metrics["predictive_checks"]
    assert not own_values_in(result.path, table)
    updated = cb.update(result, one, **QUICK)
    assert not own_values_in(updated.path, pd.concat([table, one]))
    assert "predictive_checks" not in updated.metrics
    assert set(json.loads((updated.path / "run.json").read_text())["hashes"]) == {"data", "model"}


@pytest.mark.parametrize("seed", range(20))
def test_grids_are_round_and_cover_the_values_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    values = 10 ** rng.uniform(-8, 8) * (rng.uniform(0, 1e3) + rng.lognormal(size=rng.integers(20, 2_000)))
    low, high = inner_quantiles(values, [0, 1])
    assert (low, high) == pytest.approx((np.sort(values)[:5].mean(), np.sort(values)[-5:].mean()))
    even, uneven = round_grid(low, high, 30), quantile_grid(values, 0, 1, 60)
    assert even[0] <= low < even[1] and even[-2] < high <= even[-1] and 12 <= len(even) <= 33
    assert 3 <= len(uneven) <= len(values) / 5
    assert not np.isin(values, np.r_[even, uneven]).any()


@pytest.mark.parametrize("seed", range(20))
def test_no_band_of_the_calibration_has_outcomes_that_are_all_alike(seed):
    rng, bands = np.random.default_rng(seed), np.repeat(np.arange(10), 15)
    y = rng.random(150) < np.linspace(-0.3, rng.uniform(0.6, 1.5), 150)
    pooled = pooled_bands(bands, 1.0 * y)
    events, sizes = np.bincount(pooled, y), np.bincount(pooled)
    assert len(sizes) > 1 and np.minimum(events, sizes - events).min() >= 3
    np.testing.assert_array_equal(pooled_bands(bands, rng.normal(size=150)), bands)
