"""What the coordinator is shown of the sites after the first exchange, and which site is named as odd."""

import json

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.core.settings import RunSettings
from consensus_bary.regression.loading.table import read_complete_rows
from consensus_bary.sites.comparison import check_alike, unmatched_levels
from consensus_bary.sites.description import Description, agree
from tests.sites.studies import STUDY, forge, go_on, reply, start, study, unlike_sites

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
NAMES = ("north", "south", "west", "east")


def described(columns, formula="y ~ g", family="poisson"):
    """Each site has one of the `columns` as its `g`."""
    settings = RunSettings(formula=formula, family=family)
    found = {}
    for name, column in zip(NAMES, columns, strict=False):
        table = pd.DataFrame({"g": pd.concat([pd.Series(column)] * 6, ignore_index=True)})
        rows, _, parsed = read_complete_rows(table.assign(y=1 + table.index), name, settings)
        found[name] = Description.of(parsed, family, rows, name, "salt")
    return found, settings


@pytest.mark.parametrize(
    ("levels", "odd"),
    [
        (["Obs,Lev", "obs,lev", "Obs,Lev"], {"south"}),
        (["obs,lev", "Obs,Lev", "Obs,Lev"], {"north"}),
        (["Obs,Lev,5FU", "Obs,Lev,5FU", "obs,Lev,5FU"], {"west"}),
        (["non-smoker,smoker", "non smoker,smoker", "non-smoker,smoker"], {"south"}),
        (["male,female", "M,F", "male,female"], {"south"}),
        (["male,female,other", "M,F,other", "male,female,other"], {"south"}),
        (["male,female", "W", "male,female"], {"south"}),
        (["male,female", "M,F"], {"north", "south"}),
        (["male,female", "M,F", "M,F", "male,female"], set(NAMES)),
        (["p,q,r", "p,q", "p,q,r"], set()),
        (["p,q", "p,q,r", "p,q"], set()),
        (["q,r", "p,q"], set()),
        (["p,q", "q,r", "r,s"], set()),
        (["male,female", "female", "male,female"], set()),
        (["A+,B+", "A+,A-", "A+,B+"], set()),
        (["north", "south", "west"], set()),
        (["urban", "rural", "urban"], set()),
    ],
)
def test_which_sites_have_levels_that_match_no_others(levels, odd):
    assert set(unmatched_levels(described([own.split(",") for own in levels])[0])) == odd


def test_levels_that_the_formula_makes_need_not_be_shared():
    sites, _ = described([[5, 15], [45, 65], [45, 65]], "y ~ cut(g, c(0, 10, 20, 50, 100))")
    assert not unmatched_levels(sites)


def test_an_outcome_s_levels_are_compared_too():
    sites, _ = described([["a", "b", "c"], ["a", "b", "c"], ["A", "B", "C"]], "g ~ y", "categorical")
    assert list(unmatched_levels(sites)) == ["west"]


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    ("usual", "odd", "formula", "family"),
    [
        (["p", "q"], [0.5, 1.5], "y ~ g", "poisson"),
        ([0.5, 1.5], ["p", "q"], "y ~ g", "poisson"),
        ([0.5, 1.5], ["p", "q"], "y ~ I(g == 0.5)", "poisson"),
        ([0, 1], [1, 2], "Surv(y, g) ~ 1", "weibull"),
        ([1, 2], [0, 1], "Surv(y, g) ~ 1", "weibull"),
    ],
)
def test_a_refusal_names_only_the_odd_site(usual, odd, formula, family, place):
    sites, settings = described([odd if k == place else usual for k in range(3)], formula, family)
    with pytest.raises(cb.InputError) as refusal:
        check_alike(sites)
        agree(sites, settings)
    assert [name for name in NAMES if name in str(refusal.value)] == [NAMES[place]]


def test_a_study_stops_at_other_levels_until_they_are_accepted():
    sites = unlike_sites(60)
    start(sites, "y ~ g", "poisson")
    reply(sites | {"b": sites["b"].assign(g=sites["b"].g.str.upper())})
    for accepted in (None, "a"):
        with pytest.raises(
            cb.InputError, match=r"^At the site b, g is 'P', 'Q' and 'R', but elsewhere it is"
        ):
            go_on(accept_levels=accepted)
    with pytest.raises(cb.InputError, match="has no site `d`"):
        go_on(accept_levels="d")
    assert go_on(accept_levels="b").exchange == 2
    assert go_on().sites == ["a", "b", "c"]


def test_the_sites_are_shown_after_the_first_exchange():
    sites = unlike_sites(60)
    sites["b"].loc[:6, "age"] = np.nan
    assert not start(sites, "y ~ scale(age) + g", "poisson").overview
    reply(sites)
    # An answer of the last release has neither the means nor the dropped rows.
    older = json.loads((path := STUDY / "answers" / "c.json").read_text())
    forge(path, {name: value for name, value in older.items() if name not in ("means", "dropped")})
    shown = repr(go_on())
    cells = {line.split()[0]: line.split()[1:] for line in shown.splitlines()[1:4]}
    complete = sites["b"].dropna()
    assert cells["b"][:2] == ["53", "7"]
    assert list(map(float, cells["b"][2:])) == pytest.approx(
        [complete.y.mean(), complete.age.mean()], rel=0.01
    )
    assert cells["c"][:3] == ["60", "n/a", "n/a"]
    assert "Levels of g at a: 'q' and 'r'" in shown
    assert repr(go_on()) == shown


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda y: y + 2, lambda y: 30 * y], ids=["shifted", "in other units"])
def test_a_site_that_drags_the_result_is_the_only_one_that_disagrees(change):
    rng = np.random.default_rng(0)
    sites = {name: pd.DataFrame({"x": (x := rng.normal(size=200)), "y": rng.normal(x)}) for name in "abc"}
    sites["b"]["y"] = change(sites["b"].y)
    result = study(sites, "y ~ x", "gaussian")
    assert [site["name"] for site in result.metrics["study"]["sites"] if site["is_clear"]] == ["b"]
