import pickle

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.regression.loading.table import load_dataset
from tests.regressions import (
    Here,
    assert_same_density,
    load,
    random_points,
    settings,
    whole_model,
    with_effects,
)

ONE, BOTH = ("Intercept",), ("Intercept", "x")


@pytest.mark.parametrize(
    ("right", "fixed", "factors"),
    [
        ("(1 | k)", ["intercept"], {"k": (ONE, (1,))}),
        ("(x|k) + z - 1", ["beta[z]"], {"k": (BOTH, (2,))}),
        ("0 + z + (0 + x | k)", ["beta[z]"], {"k": (("x",), (1,))}),
        ("(x || k)", ["intercept"], {"k": (BOTH, (1, 1))}),
        ("(x - 1 | k) + (1 | k) + (1 | k)", ["intercept"], {"k": (BOTH, (1, 1))}),
        ("(1 | k/dose/p)", ["intercept"], dict.fromkeys(["k", "k:dose", "k:dose:p"], (ONE, (1,)))),
        ("(1 | k:dose) + (0 + x | dose:k)", ["intercept"], {"k:dose": (BOTH, (1, 1))}),
        (
            "(1 | `a|b/c`) + (x | I(k > 2))",
            ["intercept"],
            {"a|b_c": (ONE, (1,)), "I(k > 2)": (BOTH, (2,))},
        ),
        ("(z) + (I(p | q) | k)", ["intercept", "beta[z]"], {"k": (("Intercept", "I(p | q)"), (2,))}),
        ("(dose | k)", ["intercept"], {"k": (("Intercept", "dose[T.low]", "dose[T.mid]"), (3,))}),
    ],
)
def test_group_terms_mean_what_they_do_in_lme4(table, right, fixed, factors):
    regression = whole_model(table.assign(**{"a|b/c": table.k}), f"y ~ {right}").regression
    assert regression.units.labels == [*fixed, "sigma"]
    assert {factor.name: (factor.terms, factor.blocks) for factor in regression.factors} == factors


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x | k", "parentheses of its own"),
        ("x * (1 | k)", "parentheses of its own"),
        ("(1 | k):x", "parentheses of its own"),
        ("x - (1 | k)", "parentheses of its own"),
        ("(1 | k | dose)", "one bar"),
        ("( | k)", "one bar"),
        ("(0 | k)", "left of a bar"),
        ("(offset(z) | k)", "left of a bar"),
        ("(x | 1)", "right of a bar"),
        ("(1 | kk)", "no column `kk`"),
        ("(x^2 | k)", r"write I\(x\*\*2\)"),
        ("(1 | k) + (x | k)", "more than one group term lets Intercept vary"),
        ("(1 | I(k > 0))", "has one level, 'True'"),
        ("(1 | k.where(k > 1))", r"row \d+: .* is missing"),
    ],
)
def test_a_group_term_that_cannot_be_fitted_is_refused(table, right, message):
    with pytest.raises(InputError, match=message):
        load(table, f"y ~ {right}")


@pytest.mark.filterwarnings("ignore:.*dropped")
@pytest.mark.parametrize(
    ("ids", "levels"),
    [
        ([10, 9, None, 10**12], (9, 10, 10**12)),
        ([0.5, 2, 0.5, 1], (0.5, 1.0, 2.0)),
        (["b", "é, [1]", None, "a"], ("a", "b", "é, [1]")),
        (pd.Categorical(["z", "a", "a", "z"], ["z", "unused", "a"]), ("z", "a")),
        (pd.to_datetime(["2020-01-02", "2020-01-01"] * 2), ("2020-01-01", "2020-01-02")),
        ([True, False] * 2, ("False", "True")),
    ],
)
def test_ids_keep_their_labels(table, ids, levels):
    table["g"] = pd.Series(ids).array.take(np.arange(200) % 4)
    loaded = whole_model(table, "y ~ x + (1 | g)")
    (factor,) = loaded.groups.factors
    assert repr(factor.levels) == repr(levels)
    assert list(pd.factorize(factor.rows)[0]) == list(pd.factorize(table.g.dropna())[0])
    assert loaded.regression.layout["r_g"].axes[0].labels == levels


def test_ids_with_colons_stay_apart(table):
    table = table.assign(a=["u:v", "u"] * 100, b=["w", "v:w"] * 100)
    assert len(set(whole_model(table, "y ~ (1 | a:b)").groups.factors[0].levels)) == 2


def test_one_row_for_each_level_is_confounded_with_the_noise(table):
    with pytest.warns(ConsensusBaryWarning, match="sd_when from sigma"):
        load(table, "y ~ (1 | when)")


WIDE = "y ~ x + offset(z) + (x * z | k) + (0 + p + q | k) + (z || dose) + (1 | dose:p)"


@pytest.mark.parametrize("priors", [{}, {"sd_prior": (0.5,), "cor_prior": 3.0}, {"sd_prior": (0.5, 7.0)}])
def test_density_and_prior_are_those_of_the_stan_program(table, priors):
    model = whole_model(table, WIDE, **priors)
    assert_same_density(model.density, model.stan.density, random_points(model.dim))
    assert_same_density(model.prior, model.stan.prior, random_points(model.dim))
    values, gradients = model.density(np.full((1, model.dim), 800.0))
    assert values[0] == -np.inf and not gradients.any()


def test_sds_and_correlations_are_those_of_the_effects(table):
    loaded = whole_model(table.assign(y=30 * table.y), WIDE)
    groups, constrain = loaded.groups, loaded.regression.constrain
    points = np.repeat(random_points(groups.dim, 1), 10_000, 0)
    points[:, groups.effects] = np.random.default_rng(1).standard_normal((10_000, len(groups.effects)))
    effects, known = constrain(points, ["r_k"]).reshape(-1, 7), points[:1, groups.globals]
    np.testing.assert_allclose(constrain(known, ["sd_k"])[0], effects.std(0), rtol=0.02)
    np.testing.assert_allclose(constrain(known, ["cor_k"]).reshape(7, 7), np.corrcoef(effects.T), atol=0.02)
    assert "cor_dose" not in loaded.regression.layout.names


def test_a_slope_far_from_zero_is_no_harder_than_a_centred_one(table):
    near, far = (whole_model(table.assign(x=table.x + by), "y ~ x + (x | k)") for by in (0, 2000))
    assert_same_density(near.density, far.density, random_points(near.dim))


def test_shards_of_whole_groups_add_up(table):
    model = with_effects(load(table.assign(k=np.arange(200) % 10), "y ~ x + (x | k/dose)").split(2))
    whole = model.builder(None)()
    groups = whole.groups
    points = random_points(whole.dim)
    total = -whole.prior(np.where(np.isin(np.arange(whole.dim), groups.globals), points, 0))[0]
    for number in range(2):
        shard = pickle.loads(pickle.dumps(model.builder(number)))()
        own = np.empty((len(points), shard.dim))
        own[:, shard.groups.globals] = points[:, groups.globals]
        for part, factor in zip(shard.groups.factors, groups.factors, strict=True):
            own[:, part.coordinates] = points[
                :, factor.coordinates[list(map(factor.levels.index, part.levels))]
            ]
        total += shard.density(own)[0]
    np.testing.assert_allclose(total, whole.density(points)[0])


@pytest.mark.filterwarnings("ignore:.*dropped")
def test_a_parquet_folder_gives_the_model_of_its_table(table, tmp_path):
    table = table.assign(id=np.arange(200) // 3, w=np.arange(200) % 4).astype({"id": float})
    table.loc[[70, 71], "id"] = np.nan
    table.loc[145, "k"] = 9  # a level of the outcome that one late row has
    for number in range(4):
        table.iloc[50 * number : 50 * number + 50].to_parquet(tmp_path / f"{number}.parquet", index=False)
    model = "k ~ x + (x | dose) + (1 | id) + (1 | dose:p)", "ordinal"
    folder, frame = (
        load_dataset(str(tmp_path), settings(*model, weights="w"), Here()),
        load(table, *model, weights="w"),
    )
    for shard in (None, 1):
        ours, theirs = (pickle.loads(pickle.dumps(one.split(3).builder(shard)))() for one in (folder, frame))
        assert ours.regression.layout == theirs.regression.layout
        assert_same_density(ours.density, theirs.density, random_points(theirs.dim))


def test_other_groups_or_priors_make_another_run(table):
    variants = [
        (table, {}),
        (table.assign(k=table.k + 1), {}),
        (table.assign(k=table.k.to_numpy()[::-1]), {}),
    ]
    variants += [(table, {"cor_prior": 2.0}), (table, {"sd_prior": (1.0, 3.0)})]
    assert (
        len({load(rows, "y ~ (x | k)", **options).split(1).hashes["data"] for rows, options in variants}) == 5
    )
