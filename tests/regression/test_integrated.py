"""Group effects integrated out, against dense Gaussian algebra and brute-force grids in the user's units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from consensus_bary.regression.integrated.integral import Rule
from tests.regression.laws import CASES, Case
from tests.regressions import assert_same_density, load

GRID = np.linspace(-7, 7, 1401)  # of a standard normal z


def integrated(table, formula, family="gaussian", count=3, **options):
    """The model of all the rows, some points, and a function from a name to its values at those points."""
    sharded = load(table, formula, family, **options).split(1)
    model = sharded.builder(None)()
    points = model.start + 0.3 * np.random.default_rng(0).standard_normal((count, model.dim))

    def values(name):
        return model.constrain(points, [name]).reshape(count, *sharded.layout[name].shape or [1])

    return model, points, values


def assert_likelihood(model, points, rule, expected, tolerance):
    found, gradients = model.density(points, rule)
    assert np.ptp(found - model.prior(points)[0] - expected) < tolerance
    steps = 1e-5 * np.eye(model.dim)
    slopes = (model.density(points[0] + steps, rule)[0] - model.density(points[0] - steps, rule)[0]) / 2e-5
    np.testing.assert_allclose(gradients[0], slopes, atol=100 * tolerance)


def effects_at(model, point, rule, count, factor=0):
    parts = model.draw_effects(np.tile(point, (count, 1)), rule, 5, np.random.default_rng(1))
    (part,) = (part for part in parts if part.factor == factor)
    return part.values.swapaxes(1, 2)[:, np.argsort(part.levels)]


def nested_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=["x", "o", "y"])
    return table.assign(x=3 + 2 * table.x, g=rng.permutation(60) % 12, w=rng.integers(1, 4, 60)).eval(
        "h = g % 3"
    )


def dense_parts(table, values, point):
    """The fixed predictor, and the design and covariance of (r_g, r_h)."""
    terms, blocks, designs = np.column_stack([np.ones(len(table)), table.x]), [], []
    for factor in "gh":
        sd, levels = values(f"sd_{factor}")[point], np.eye(table[factor].nunique())
        blocks.append(np.kron(levels, np.outer(sd, sd) * values(f"cor_{factor}")[point]))
        designs.append((levels[table[factor]][:, :, None] * terms[:, None]).reshape(len(table), -1))
    cov = np.block([[blocks[0], np.zeros((24, 6))], [np.zeros((6, 24)), blocks[1]]])
    fixed = values("intercept")[point] + values("beta")[point] * table.x + table.o
    return fixed.to_numpy(), np.hstack(designs), cov


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_the_closed_form_is_the_dense_gaussian_one(family):
    table, formula = nested_table(), "y ~ x + offset(o) + (x | g) + (x | h)"
    given = table.assign(y=np.exp(table.y)) if family == "lognormal" else table
    (model, points, values), expected = integrated(given, formula, family, weights="w"), []
    table = table.loc[table.index.repeat(table.w)]
    for point in range(3):
        fixed, design, cov = dense_parts(table, values, point)
        marginal = design @ cov @ design.T + values("sigma")[point] ** 2 * np.eye(len(table))
        expected.append(stats.multivariate_normal.logpdf(table.y, fixed, marginal))
    assert_likelihood(model, points, Rule(), expected, 1e-7)

    gain = cov @ design.T @ np.linalg.inv(marginal)
    mean, cov = gain @ (table.y - fixed), cov - gain @ design @ cov
    drawn = np.hstack([effects_at(model, points[2], Rule(), 20_000, k).reshape(20_000, -1) for k in (0, 1)])
    white = np.linalg.solve(np.linalg.cholesky(cov), (drawn - mean).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=4 / 20_000**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(30), atol=4.5 * (2 / 20_000) ** 0.5)


def on_grid(case, table, values, point):
    """Each group's log density at each effect of a grid, as (grid, groups); and those effects."""
    effects = values("sd_g")[point] * GRID
    eta, *others = case.parameters(table, lambda name: values(name)[[point]], effects[:, None])
    if "-" in case.name and case.family.outcome.is_discrete:  # its table of chances must reach the means
        eta = np.minimum(eta, 5)
    with np.errstate(all="ignore"):
        rows = case.log_likelihood(table, [eta, *others])
    rows = np.maximum(np.nan_to_num(rows, nan=-np.inf), -1e6) * table.w.to_numpy()
    return rows @ np.eye(5)[table.g] - GRID[:, None] ** 2 / 2, effects


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * ("-" in case.name), id=str(case))
        for case in CASES
        if not (
            case.family.is_normal
            or case.family.is_nominal
            or case.family.is_bounded
            or case.family.has_closed_form
            or str(case).endswith("negbin zi")
            or "phi zi" in str(case)
        )
    ],
)
def test_quadrature_and_effects_are_those_of_a_fine_grid(case):
    table = case.simulate(40)
    model, points, values = integrated(table, case.formula(" + (1 | g)"), **case.options, weights="w")
    grids = [on_grid(case, table, values, point) for point in range(3)]
    expected = [logsumexp(logs, axis=0).sum() for logs, _ in grids]
    anchored = Rule((41,), tuple(points[1]))
    for rule in (Rule((41,)), anchored):
        assert_likelihood(model, points, rule, expected, 1e-3)

    weights, effects = softmax(grids[0][0], axis=0), grids[0][1]
    drawn = effects_at(model, points[0], anchored, 8_000)[:, :, 0]
    below = (drawn[:, None] <= effects[:, None]).mean(0)
    # Kolmogorov's limit at one chance in a thousand, and the grid's step.
    assert np.abs(below - (weights.cumsum(0) - weights / 2)).max() < 2 / 8_000**0.5 + 0.002


def test_each_classs_effects_are_integrated_out_together():
    case, z = Case("categorical"), GRID[::14]
    table, expected = case.simulate(40), []
    model, points, values = integrated(table, case.formula(" + (1 | g)"), **case.options, weights="w")
    grid = np.reshape(np.meshgrid(z, z), (2, -1, 1))
    for point in range(3):
        effects = values("sd_g")[point, :, None, None] * grid
        rows = case.log_likelihood(
            table, case.parameters(table, lambda name, k=point: values(name)[k].reshape(1, -1), effects)
        )
        logs = (rows * table.w.to_numpy()) @ np.eye(5)[table.g] - (grid**2).sum(0) / 2
        expected.append(logsumexp(logs, axis=0).sum())
    for rule in (Rule((15,)), Rule((15,), tuple(points[1]))):
        assert_likelihood(model, points, rule, expected, 1e-3)
    weights, drawn = softmax(logs, axis=0), effects_at(model, points[2], rule, 4_000)
    mean = effects[..., 0] @ weights
    sd = np.sqrt(effects[..., 0] ** 2 @ weights - mean**2)
    np.testing.assert_allclose((drawn.mean(0).T - mean) / sd, 0, atol=4.5 / 4_000**0.5)
    np.testing.assert_allclose(drawn.std(0).T / sd, 1, atol=4.5 / 8_000**0.5)


@pytest.mark.parametrize("right", ["(x | g)", "(1 | g) + (1 | h)"])
def test_slopes_and_nested_factors_are_those_of_a_fine_grid(right):
    table, z = nested_table().eval("y = 1 * (y > 0)"), GRID[::14]
    (model, points, values), expected = integrated(table, f"y ~ x + {right}", "bernoulli"), []
    x, prior = table.x.to_numpy(), -(z**2) / 2
    for point in range(3):
        eta, sd = values("intercept")[point] + values("beta")[point] * x, values("sd_g")[point]
        if "h" in right:
            eta = eta + (sd * z[:, None] + values("sd_h")[point] * z)[..., None]
        else:
            root = np.linalg.cholesky(np.outer(sd, sd) * values("cor_g")[point])
            eta = eta + np.stack(np.meshgrid(z, z), -1) @ root.T @ [np.ones(60), x]
        groups = (table.y.to_numpy() * eta - np.logaddexp(0, eta)) @ np.eye(12)[table.g]
        inner = logsumexp(groups + prior[:, None, None], axis=0)
        inner = inner @ np.eye(3)[np.arange(12) % 3] if "h" in right else inner
        expected.append(logsumexp(inner + prior[:, None], axis=0).sum())
    rule = Rule((15, 15) if "h" in right else (15,), tuple(points[1]))
    assert_likelihood(model, points, rule, expected, 1e-3)
    if "h" in right:
        weights, effects = softmax(inner + prior[:, None], axis=0), values("sd_h")[2] * z
        mean, drawn = effects @ weights, effects_at(model, points[2], rule, 4_000, factor=1)[:, :, 0]
        sd = np.sqrt(effects**2 @ weights - mean**2)
        np.testing.assert_allclose((drawn.mean(0) - mean) / sd, 0, atol=4 / 4_000**0.5)
        np.testing.assert_allclose(drawn.std(0) / sd, 1, atol=4 / 8_000**0.5)


def test_nodes_are_laid_anew_far_from_their_anchor():
    table, options = Case("poisson").simulate(400), {"family": "poisson"}
    model, points, _ = integrated(table, "y ~ x + (x | g)", **options)
    far = points[:1] + np.array([6, -2, -3, -3, 0])
    anchored, adapted = (model.density(far, Rule((5,), anchor))[0] for anchor in (tuple(points[1]), None))
    np.testing.assert_allclose(anchored, adapted, atol=0.05)


@pytest.mark.parametrize(("family", "rule"), [("gaussian", Rule()), ("bernoulli", Rule((5, 5)))])
def test_tempered_shards_of_whole_groups_add_up(family, rule):
    table = nested_table().eval("y = 1 * (y > 0)")
    sharded = load(table, "y ~ x + (1 | h) + (1 | g)", family, shards=3).split(3)
    whole, *shards = (sharded.builder(shard)() for shard in (None, 0, 1, 2))
    points = whole.start + 0.3 * np.random.default_rng(0).standard_normal((3, whole.dim))
    parts = zip(*(shard.density(points, rule) for shard in shards), strict=True)
    for total, expected in zip(parts, whole.density(points, rule), strict=True):
        np.testing.assert_allclose(np.tensordot(sharded.weights, total, 1), expected, atol=2e-3)


def test_single_precision_is_used_only_where_it_holds():
    rng, g = np.random.default_rng(0), np.arange(4_000) % 200
    for level, is_single in ((0, True), (14, False)):
        table = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(level + rng.normal(size=200)[g]))})
        model, points, _ = integrated(table, "y ~ (1 | g)", "poisson", count=100)
        rule = Rule((7,), tuple(points[0]))
        gap = np.abs(model.rough_density(points, rule)[0] - model.density(points, rule)[0]).max()
        assert gap < 0.01 and (gap > 0) == is_single


def test_the_prior_is_that_of_the_model_with_effects():
    sharded = load(nested_table(), "y ~ x + (x | g)", sd_prior=(0.5, 7.0), cor_prior=3.0).split(1)
    model, joint = sharded.builder(None)(), sharded.integrated.joint("a test asks").builder(None)()

    def stans(points):
        values, gradients = joint.stan.prior(np.pad(points, ((0, 0), (0, joint.dim - model.dim))))
        return values, gradients[:, : model.dim]

    assert_same_density(model.prior, stans, np.random.default_rng(0).normal(size=(4, model.dim)))


@pytest.mark.parametrize(
    ("right", "family", "reason"),
    [
        ("(1 | g) + (1 | w)", "gaussian", "g and w are crossed"),
        ("(x | g)", "student", "may have several peaks"),
        ("(x + o | g) + (x | h)", "bernoulli", "would cost too much"),
    ],
)
def test_what_keeps_the_chains(right, family, reason):
    sharded = load(nested_table().eval("y = 1 * (y > 0)"), f"y ~ {right}", family).split(2)
    assert not sharded.integrated and reason in sharded.grouped.obstacle


def test_an_outlying_groups_effect_follows_the_scale_across_its_jump():
    """Under Student's law it leaps from the centre to its rows as the scale grows."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(5), [3, 20, 20, 20, 20])
    table = pd.DataFrame({"g": g, "x": rng.normal(size=83), "o": 0.0, "z": 0.0, "w": 1})
    table["y"] = rng.normal(np.array([9, 0, 0.5, -0.5, 0])[g])
    model, _, _ = integrated(table, "y ~ x + (1 | g)", "student")
    points = np.tile([0, 0, -0.7, 1.4, 0], (3, 1))
    points[:, -1] = -0.55, -0.3, -0.1

    def values(name):
        return model.constrain(points, [name])

    order = rng.integers(3, size=12_000)
    (part,) = model.draw_effects(points[order], Rule((9,), tuple(points[2])), 5, rng)
    for point in range(3):
        logs, effects = on_grid(Case("student"), table, values, point)
        below = (part.values[order == point, :, 0] <= effects).mean(0)
        assert np.abs(below - softmax(logs[:, 0]).cumsum()).max() < 2 / 4_000**0.5 + 0.005
