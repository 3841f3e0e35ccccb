"""A site's rules: on sums and their combinations, on points, beside earlier answers, and from its policy."""

import json
from itertools import combinations, count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.sites.leverage import few_rows
from consensus_bary.sites.rounding import rounded
from tests.sites.studies import REQUEST, forge, go_on, reply, start

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
_STUDIES = count()


def patients(seed=0, rows=120):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": 1_000 + np.arange(rows), "age": rng.normal(50, 10, rows).round(1)})
    table["time"] = rng.exponential(5, rows)
    for name, share in {"hiv": 0.25, "female": 0.5, "died": 0.4}.items():
        table[name] = rng.binomial(1, share, rows)
    return table.assign(rare=1 * (table.id < 1_004))


def first_answer(formula, table=None, family="bernoulli", site="a", weights=None, **options):
    study = f"study-{next(_STUDIES)}"
    cb.study(study, formula=formula, family=family, sites="a,b", weights=weights)
    cb.answer(study, patients() if table is None else table, site=site, out="answer.json", **options)
    return json.loads(Path("answer.json").read_text())


def policy(text):
    Path("policy.toml").write_text(text)
    return "policy.toml"


@pytest.mark.parametrize("seed", range(12))
def test_the_greedy_search_agrees_with_trying_every_set(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(24, 3))
    columns[1 + seed % 6 :, 0] = 0
    columns = columns @ rng.normal(size=(3, 3)) + 7
    design = np.column_stack([np.ones(24), columns])
    hat = design @ np.linalg.pinv(design)
    sets = np.array(list(combinations(range(24), 4)))
    most = np.linalg.eigvalsh(hat[sets[:, :, None], sets[:, None]]).max()
    assert bool(list(few_rows(columns, 4, 0.999))) == (most >= 0.999)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(id*10 + hiv) ~ age", "ordinal"),
        ("died ~ scale(age) + scale(age + hiv*(id == 1002))", "bernoulli"),
        ("died ~ scale(female + 0.5*age*(id == 1002))", "bernoulli"),
        ("died ~ scale(hiv * exp(-(id - 1050)**2))", "bernoulli"),
        ("died ~ I(id <= 1050) + I((hiv == 1) & (id >= 1050))", "bernoulli"),
        ("died ~ age + (1 | rare)", "bernoulli"),
        ("rare ~ age", "bernoulli"),
        ("Surv(time, rare) ~ age", "weibull"),
        ("Surv(time, I(1 - rare)) ~ age", "weibull"),
        ("I(time * (1 - rare)) ~ age", "hurdle-gamma"),
    ],
)
def test_no_sum_rests_on_a_few_rows(formula, family):
    with pytest.raises(cb.InputError, match="fewer than 5 rows"):
        first_answer(formula, family=family)
    assert not Path("answer.json").exists()


def test_weights_count_as_people_only_if_the_site_says_so():
    cells = pd.DataFrame({"died": [0, 1, 0, 1], "arm": list("ppqq"), "n": [40, 11, 35, 23]})
    with pytest.raises(cb.InputError, match="the site has 4 rows"):
        first_answer("died ~ arm", cells, weights="n")
    assert first_answer("died ~ arm", cells, weights="n", policy=policy('counts = "n"'))["count"] == 109


def test_hashed_ids_of_single_rows_stay_at_the_site():
    sums = first_answer("died ~ age + (1 | I(id*10 + hiv))")["groups"][0]["sums"]
    assert np.count_nonzero(sums) <= 1  # Five of 120 rows seldom share one of 256 sums.


@pytest.mark.parametrize(
    ("formula", "change", "site"),
    [
        ("died ~ I(id < 1061)", lambda table: table, "a"),
        ("died ~ I(id < 1060)", lambda table: table[1:], "a"),
        ("died ~ age", lambda table: table[2:].sample(frac=1, random_state=0, ignore_index=True), "b"),
        ("died ~ age + hiv", lambda table: table.assign(hiv=table.hiv.mask(table.id == 1_007)), "a"),
        ("died ~ age", lambda table: table.assign(age=table.age + (table.id == 1_007)), "a"),
    ],
)
def test_an_answer_that_reveals_a_row_beside_an_earlier_one(formula, change, site):
    first_answer("died ~ age + I(id < 1060)")
    with pytest.raises(cb.InputError, match="The difference between the two could reveal"):
        first_answer(formula, change(patients()), site=site)
    first_answer("died ~ age + I(id < 1080)")
    first_answer("died ~ age + hiv", patients(1))
    text = cb.record()
    assert text.count("Answered in") == 3 and text.count("Refused, as") == 1 and "I(id < 1060)" in text


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ("min_rows = 60", "fewer than 60 rows"),
        ('columns = ["died", "age"]', "uses `hiv`"),
        ("min_row = 3", "Did you mean `min_rows`"),
        ("min_rows = true", "must be a whole number"),
        ("min_rows: 3", "is not TOML"),
    ],
)
def test_a_policy(text, match):
    with pytest.raises(cb.InputError, match=match):
        first_answer("died ~ age + hiv", policy=policy(text))


def test_a_policy_is_not_loosened_and_may_name_its_record():
    with pytest.raises(cb.InputError, match="cannot loosen"):
        first_answer("died ~ age", policy=policy('record = "kept"'), allow_small=True)
    first_answer("died ~ age", policy="policy.toml")
    assert "has 1 request" in cb.record(policy="policy.toml") and "has 0 requests" in cb.record()


@pytest.mark.slow
def test_parameters_and_points():
    start(sites := {"a": patients(), "b": patients(1)}, "died ~ age * hiv", "bernoulli")
    reply(sites)
    go_on()
    with pytest.raises(cb.InputError, match="4 parameters for 120 rows"):
        reply(sites, policy=policy("max_parameters_per_row = 0.03"))
    reply(sites)
    go_on()
    with pytest.raises(cb.InputError, match="has not ended"):
        cb.effects(REQUEST, sites["a"], site="a", out="own.csv")
    request = json.loads(REQUEST.read_text())

    def answer_at(coefficients):
        stops = coefficients * np.array(request["scaling"]["scale"])
        stops[:, 0] += coefficients @ request["scaling"]["centre"]
        batch = request["batch"] | {
            "stops": stops,
            "held": [-1] * len(stops),
            "count": 400,
            "gradient_count": 400,
        }
        forge("forged.json", request, batch=batch)
        cb.answer("forged.json", sites["a"], site="a", out="a.json")
        return json.loads(Path("a.json").read_text())

    steps = np.array([[-200 * age, 200, 0, 0] for age in np.arange(30.05, 70)])
    for sharp in (steps, steps[:, [2, 3, 0, 1]]):
        with pytest.raises(cb.InputError, match="a few rows would carry"):
            answer_at(sharp)
        answer = answer_at(np.vstack([np.zeros((2, 4)), sharp[20]]))
        assert answer["unanswered_stops"] == [2] and not np.any(answer["gradients_at_stops"][2])
        assert answer["log_likelihoods_at_stops"] == [round(120 * np.log(0.5), 3)] * 2 + [None]


def test_rounding():
    values = [123456.789, -0.00123456, 0.0, -np.inf]
    assert rounded(values, 3).tolist() == [123000, -0.00123, 0, -np.inf]
    assert rounded(values, 8, least_step=1e-3).tolist() == [123456.79, -0.001, 0, -np.inf]
