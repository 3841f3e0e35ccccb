import json
import re

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from tests.regressions import load, random_points, training_of

ORDER = ["low", "mid", "High"]


def stan_data(*arguments, **options):
    return json.loads(load(*arguments, **options).split(1).builder(None)().stan.data_json)


def test_cbind_and_trials_are_one_model(table):
    table = table.assign(n=table.k + np.arange(200) % 3)
    paired = stan_data(table, "cbind(k, np.maximum(n - k, 0)) ~ x", "binomial")
    for data in (paired, stan_data(table[["k", "n", "x"]], "k ~ .", "binomial", trials="n")):
        assert (data["K"], list(data["y"]), list(data["trials"])) == (2, list(table.k), list(table.n))


def test_the_order_of_levels_is_the_users(table):
    ranks = table.dose.map({"low": 1, "mid": 2, "High": 3})
    table = table.assign(ordered=pd.Categorical(table.dose, ORDER, ordered=True), number=ranks**3 / 2)
    for outcome, levels in [
        ("dose", ORDER),
        ("ordered", None),
        ("number", None),
        ("number", ["0.5", "4", "13.5"]),
    ]:
        assert list(stan_data(table, f"{outcome} ~ x", "ordinal", levels=levels)["y"]) == list(ranks)
    with pytest.warns(ConsensusBaryWarning, match="lists 'top', which no row has"):
        model = load(table, "dose ~ 1", "ordinal", levels=[*ORDER, "top"]).split(1)
    assert model.layout.labels == ["cutpoints[low|mid]", "cutpoints[mid|High]", "cutpoints[High|top]"]


def test_two_ordered_levels_are_a_logistic_regression(table):
    ordinal, logistic = (
        load(table, "p ~ x", name).split(1).builder(None)() for name in ("ordinal", "bernoulli")
    )
    points = random_points(2)
    slopes = [model.density(points)[1] - model.prior(points)[1] for model in (ordinal, logistic)]
    np.testing.assert_allclose(*slopes)
    np.testing.assert_allclose(ordinal.constrain(points), logistic.constrain(points)[:, ::-1] * [1, -1])


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        (
            "z ~ x",
            "poisson",
            {},
            r"row 2: the outcome z.*fitted by gaussian, student, lognormal, gamma, weibull",
        ),
        ("k - 1 ~ x", "gamma", {}, r"row \d+: the outcome k - 1 is 0.*fitted by poisson, negbin"),
        ("y ~ x", "lognormal", {}, r"above 0.*fitted by gaussian and student\."),
        ("k / 5 ~ x", "beta", {}, r"is 1\.0, as `k` is 5.*not 0 or 1"),
        ("dose ~ x", "gaussian", {}, "fitted by categorical, or by ordinal"),
        ("dose ~ x", "ordinal", {}, "Give their order"),
        ("C(dose) ~ x", "ordinal", {}, "Give their order"),
        ("dose ~ x", "ordinal", {"levels": ORDER[:2]}, "row 4: the outcome dose is High"),
        ("I(0 * k) ~ x", "ordinal", {}, "the same in every row"),
        ("k ~ 0 + x", "ordinal", {}, "cutpoints"),
        ("k ~ x", "poisson", {"levels": ORDER}, "--levels goes with"),
        ("k ~ x", "binomial", {}, "needs the number of trials"),
        ("k ~ x", "poisson", {"trials": "people"}, "go with --family binomial"),
        ("people ~ x", "binomial", {"trials": "k"}, r"row 2: .* in only \d trials"),
        ("cbind(k, 3 - k) ~ x", "binomial", {}, r"row \d+: 3 - k is -"),
        ("cbind(k, 0 * k) ~ x", "binomial", {}, "the same in every row"),
        ("cbind(k) ~ x", "binomial", {}, "needs two columns"),
        ("cbind(k, k) ~ x", "binomial", {"trials": "k"}, "Leave out --trials"),
        ("y ~ x", "gaussian", {"weights": "z"}, "row 2: z is 1.*Frequency weights must be whole"),
        ("y ~ x", "gaussian", {"weights": "w"}, "no column `w`"),
    ],
)
def test_what_a_family_cannot_take_is_refused(table, formula, family, options, message):
    with pytest.raises(InputError, match=message):
        load(table, formula, family, **options)


@pytest.mark.parametrize("option", ["trials", "weights"])
def test_shares_of_trials_are_told_what_to_write(option):
    table = pd.DataFrame({"germinated": [0.0, 0.25, 0.6], "seeds sown": [2, 4, 5]})
    term = "np.round(germinated * `seeds sown`)"
    with pytest.raises(InputError, match=re.escape(f"{term}, with --trials 'seeds sown'")):
        load(table, "germinated ~ 1", "binomial", **{option: "seeds sown"})
    assert training_of(table, f"{term} ~ 1", "binomial", trials="seeds sown")[1].y.tolist() == [0, 1, 3]
