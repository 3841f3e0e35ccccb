"""A predictor that has the name of one of the model's own parameters."""

import re

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.regression.families import FAMILIES
from consensus_bary.regression.priors.names import check_terms
from tests.regressions import load, whole_model

CLASHES = [
    ("shape", "gamma", "y ~ x + shape", ["shape"]),
    ("sigma", "gaussian", "y ~ x + sigma", ["sigma"]),
    ("phi", "negbin", "y ~ x + phi", ["phi"]),
    ("nu", "student", "y ~ x + nu", ["nu"]),
    ("zi", "hurdle-poisson", "y ~ x + zi", ["zi"]),
    ("beta", "poisson", "y ~ x + beta", ["beta[x]", "beta[beta]"]),
    ("intercept", "poisson", "y ~ x + intercept", ["intercept"]),
    ("cutpoints", "ordinal", "y ~ x + cutpoints", ["cutpoints[1|2]", "cutpoints[2|3]"]),
    ("sd_g", "poisson", "y ~ sd_g + (1 | g)", ["sd_g[Intercept]"]),
    ("sigma_beta", "gaussian", "y ~ sigma_beta; sigma ~ x", ["sigma_beta[x]"]),
    ("sigma_intercept", "gaussian", "y ~ sigma_intercept; sigma ~ x", ["sigma_intercept"]),
]


def table(name):
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 60))
    return pd.DataFrame({"x": x, name: other, "g": np.arange(60) % 5, "y": rng.integers(1, 4, 60)})


@pytest.mark.parametrize(("name", "family", "formula", "own"), CLASHES)
def test_the_bare_name_is_refused_and_each_spelling_that_is_offered_works(name, family, formula, own):
    with pytest.raises(cb.InputError, match="both a predictor and") as refusal:
        load(table(name), formula, family, prior={name: "normal(0, 1)"}).split(1)
    spellings = re.findall(r"`(\w+\[\w+\])`", str(refusal.value))
    for spelling, labels in zip(spellings, ([f"beta[{name}]"], own), strict=True):
        regression = whole_model(table(name), formula, family, prior={spelling: "normal(0, 1)"}).regression
        assert [regression.global_labels[k] for k in regression.stated_places] == labels
    described = load(table(name), formula, family).split(1).training.specification["in_words"]
    names = [row["parameter"] for row in described]
    assert f"beta[{name}]" in names and len(set(names)) == len(names)


def test_a_factor_of_that_name_clashes_too():
    rows = table("other").rename(columns={"g": "shape"})
    with pytest.raises(cb.InputError, match="both a predictor and"):
        load(rows, "y ~ factor(shape)", "gamma", prior="shape ~ normal(0, 1)").split(1)


def test_a_name_that_the_family_does_not_have_is_the_predictors():
    regression = whole_model(table("shape"), "y ~ x + shape", prior="shape ~ normal(0, 1)").regression
    assert [regression.global_labels[k] for k in regression.stated_places] == ["beta[shape]"]


def test_a_study_refuses_it_before_any_site_is_asked():
    check_terms(
        {"parameter[shape]": "gamma(2, 1)", "beta[shape]": "normal(0, 1)"}, ["shape"], FAMILIES["gamma"]
    )
    with pytest.raises(cb.InputError, match="both a predictor and"):
        check_terms({"shape": "normal(0, 1)"}, ["shape"], FAMILIES["gamma"])
