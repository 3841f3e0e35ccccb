"""What an update makes of earlier groups, of a study's sites, and of exports that repeat rows."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import consensus_bary as cb
from consensus_bary.core.settings import RunSettings
from consensus_bary.regression.update.finished import FinishedFit
from consensus_bary.regression.update.new_rows import load_update
from tests.formula.test_overlap import patients
from tests.sites.studies import QUICK, pooled, study, whitened

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]
GROUPED = {"formula": "y ~ x + (1 | g)", "family": "gaussian"} | QUICK


def groups(name, count, sd, rng):
    g = np.repeat(np.arange(count), 8)
    x = rng.normal(size=len(g))
    y = rng.normal(0.5 * x + rng.normal(0, sd, count)[g])
    return pd.DataFrame({"g": [f"{name}{one}" for one in g], "x": x, "y": y})


def check_closed_form(result, rows):
    """The effects must be those that the rows give, at the result's own global draws."""
    draws = xr.Dataset(dict(result.posterior.posterior.data_vars)).squeeze()
    for name, own in rows.groupby("g"):
        variance = 1 / (len(own) / draws.sigma**2 + 1 / draws.sd_g**2)
        mean = (
            variance * (own.y.sum() - len(own) * draws.intercept - own.x.sum() * draws.beta) / draws.sigma**2
        )
        standardised = (draws.r_g.sel(g_level=name) - mean) / np.sqrt(variance)
        # Three sds from 10,000 draws, a regression's error is 0.03.
        assert abs(standardised.mean()) < 0.12
        assert abs(standardised.std() - 1) < 0.06


def test_earlier_effects_follow_a_falling_sd_through_updates_and_combine():
    rng = np.random.default_rng(0)
    first, second, third = groups("a", 10, 0.8, rng), groups("b", 100, 0.4, rng), groups("c", 50, 0.4, rng)
    result = cb.run(first, out="a", **GROUPED)
    for rows in (second, third):
        result = cb.update(result, rows, **QUICK)
    check_closed_form(result, pd.concat([first, second, third]))
    check_closed_form(cb.combine(["a", cb.run(second, out="b", **GROUPED)], **QUICK), first)


def test_effects_that_too_few_draws_cannot_carry_are_left_out_and_their_groups_stay_known():
    rng = np.random.default_rng(1)
    first, second = groups("a", 30, 0.6, rng), groups("b", 30, 0.6, rng)
    result = cb.update(cb.run(first, out="a", out_draws=200, **GROUPED), second, **QUICK)
    assert result.metrics["groups"]["without_effects"] == {"g": 30}
    assert any("no effects for 30 of the 60 groups of g" in note for note in result.metrics["warnings"])
    assert set(result.posterior.posterior.g_level.values) == set(second.g)
    new = pd.DataFrame({"g": ["a3", "b7"], "x": 0.0})
    for function in (cb.average, cb.predict):
        with pytest.warns(cb.ConsensusBaryWarning, match=r"whose effects it does not hold \(a3\)"):
            means = function(result, new, progress=False)["mean"]
    draws = result.posterior.posterior
    assert means[0] == pytest.approx(draws.intercept.mean().item(), abs=0.03)
    assert means[1] == pytest.approx((draws.intercept + draws.r_g.sel(g_level="b7")).mean().item(), abs=1e-6)
    with pytest.raises(cb.InputError, match="lacks some groups' effects"):
        cb.loo(result, pd.concat([first, second]))
    with pytest.raises(cb.InputError, match=r"already knows \(a3\)"):
        cb.update(result, groups("c", 5, 0.6, rng).replace("c0", "a3"))


def hospitals(names):
    rng = np.random.default_rng(0)
    doses = {name: rng.normal(size=150) for name in names}
    return {
        name: pd.DataFrame({"x": x, "y": rng.normal(x + rng.normal(0, 0.5))}) for name, x in doses.items()
    }


def test_a_study_takes_a_new_site_and_refuses_a_known_one():
    every = hospitals("abcde")
    formula = "y ~ x + (1 | site)"
    earlier = study({name: every[name] for name in "abcd"}, formula, "gaussian")
    result = cb.update(earlier, every["e"].assign(site="e"), **QUICK)
    whole = pooled(every, formula, "gaussian")
    assert whitened(result, whole) < 1
    ours, truth = (one.posterior.posterior.r_site.sel(site_level="e") for one in (result, whole))
    assert abs(ours.mean() - truth.mean()) < 0.1 * truth.std()
    for fit, name in ((earlier, "a"), (earlier, "B"), (result, "c"), (result, "e")):
        with pytest.raises(cb.InputError, match="already knows"):
            cb.update(fit, (every["e"] + 1).assign(site=name))
    with pytest.raises(cb.InputError, match="the same rows"):
        cb.update(earlier, every["a"].assign(site="f"))


@pytest.mark.release
def test_a_study_whose_sites_have_other_ids_than_their_names_takes_no_new_one():
    sites = {name: rows.assign(site=f"clinic {name}") for name, rows in hospitals("abc").items()}
    with pytest.raises(cb.InputError, match="cannot tell a known group"):
        cb.update(study(sites, "y ~ x + (1 | site)", "gaussian"), sites["a"].assign(x=1 + sites["a"].x))


def test_a_shuffled_export_of_discrete_rows_is_refused():
    rng = np.random.default_rng(0)
    rows = patients(rng, 900).assign(id=np.arange(900))
    rows[:400].to_csv("old.csv", index=False)
    cb.run("old.csv", formula="y ~ arm + sex", family="bernoulli", out="old", **QUICK)
    earlier = FinishedFit.read(Path("old"))

    def check_refused(data):
        with pytest.raises(cb.InputError, match="would count twice"):
            load_update(earlier, data, RunSettings())

    shuffled = rows[:500].sample(frac=1, random_state=0)
    Path("files").mkdir()
    shuffled[:200].to_parquet("files/1.parquet", index=False)
    shuffled[200:].to_parquet("files/2.parquet", index=False)
    check_refused(shuffled.drop(columns="id").drop([5, 6]))
    check_refused(rows[300:].sample(frac=1, random_state=0))
    load_update(earlier, rows[400:].assign(id=np.arange(500)), RunSettings())
    # Without the earlier table, its rows are found by sorting on the id.
    shutil.move("old.csv", "gone.csv")
    check_refused(shuffled)
    check_refused("files")
