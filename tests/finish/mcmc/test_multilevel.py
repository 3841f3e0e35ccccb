from functools import partial

import numpy as np
import pytest

from consensus_bary.core.draws import Layout
from consensus_bary.diagnostics.chains import judge_chains
from consensus_bary.diagnostics.quantities import Quantities
from consensus_bary.finish.mcmc.driver import Attempt, Driver
from consensus_bary.finish.mcmc.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.adaptation import ATTEMPTS, GroupAdaptation
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.variational import VariationalFit
from consensus_bary.finish.mcmc.run import Request
from consensus_bary.finish.mcmc.segment import run_segment
from consensus_bary.models.stan.groups.model import sort_variables
from tests.finish.mcmc.programs import grouped, simulate


def sample(model, count, attempts=ATTEMPTS):
    def here(function, tasks):
        return [function(model, *task) for task in tasks]

    transform = VariationalFit(model, 0).start(Marginal.near(np.zeros(3))).transform
    adaptation = GroupAdaptation(ModeMixture((transform,), np.zeros(1)), here, Layout(), 0)
    driver = Driver(adaptation, adaptation.starts(), partial(run_segment, model), 0)
    layout, labels, rest = sort_variables(model, model.derived_layout())
    return driver.sample(Request(count, labels, layout, rest.effects, Quantities(rest.derived)), attempts)


def by_quadrature(data):
    """Means and sds of mu, tau, omega, u and v. Given the scales, the rest is Gaussian."""
    first, second, grid = data["A"], data["B"], (np.arange(80) + 0.5) / 20
    design = np.column_stack(
        [np.ones(data["N"]), np.eye(first)[data["a"] - 1], np.eye(second)[data["b"] - 1]]
    )
    scales = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    sds = np.column_stack([np.full(len(scales), 3.0), scales.repeat([first, second], 1)])
    covs = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / sds[:, None] ** 2)
    means = covs @ (design.T @ data["y"])
    logs = (means @ design.T @ data["y"] + np.linalg.slogdet(covs)[1] - (scales**2).sum(1)) / 2
    weights = np.exp(logs - logs.max()) / sds.prod(1)
    centring = np.eye(design.shape[1])
    centring[1 : 1 + first, 0] = 1
    means = np.insert(means @ centring.T, [1, 1], scales, 1)
    variances = np.insert(np.einsum("ij,njk,ik->ni", centring, covs, centring), [1, 1], 0, 1)
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))


@pytest.mark.slow
@pytest.mark.parametrize(("program", "levels"), [("centred", (6, 4)), ("non-centred", (35, 4))])
def test_crossed_factors_with_a_scale_near_zero_agree_with_quadrature(program, levels):
    data = simulate(60, *levels)  # the second has singleton groups
    (run, evidence), (mean, sd) = sample(grouped(program, data), 4_000), by_quadrature(data)
    values = np.hstack([run.draws().values, run.effects().thinned.select(["u", "v"]).values])
    assert judge_chains(evidence) == []
    assert min(evidence.health.ess_bulk, evidence.effects.ess) > 1_000
    np.testing.assert_allclose((values.mean(0) - mean) / sd, 0, atol=4 / 1_500**0.5)
    np.testing.assert_allclose(values.std(0) / sd, 1, atol=4 / 1_500**0.5)


@pytest.mark.slow
def test_thinned_effects_are_those_of_the_numbered_draws_and_keep_exact_summaries(monkeypatch):
    monkeypatch.setattr("consensus_bary.finish.mcmc.run.FEWEST_DRAWS", 250)
    monkeypatch.setattr("consensus_bary.finish.mcmc.driver.MOST_DOUBLINGS", 0)
    model, brief = grouped("centred", simulate(60, 6, 4)), [Attempt(0.8, (), 10, 1.0)]
    whole = sample(model, 1_000, brief)[0].effects().thinned.values
    monkeypatch.setattr("consensus_bary.finish.mcmc.run.MAX_EFFECT_VALUES", 1_500)
    run, _ = sample(model, count := 997, brief)  # which four chains cannot share equally
    thinned, numbers = run.effects().thinned, run.effects().draw_numbers
    assert (len(run.draws()), run.draws().layout.names) == (count, ["mu", "tau", "omega"])
    assert thinned.values.size <= 1_500 + 40 * 10  # Each chain may keep one more.
    np.testing.assert_array_equal(
        thinned.by_chain(thinned.values), run.draws().by_chain(whole[:count])[:, numbers]
    )
    np.testing.assert_allclose(run.effects().summary[:2], [whole.mean(0), whole.std(0, ddof=1)])


def test_transitions_that_meet_the_step_cap_are_counted_and_judged(monkeypatch):
    monkeypatch.setattr("consensus_bary.finish.mcmc.split_hmc.MAX_SPLIT_HMC_STEPS", 1)
    run, evidence = sample(grouped("centred", simulate(60, 6, 4)), 4_000, ATTEMPTS[:1])
    assert evidence.health.max_tree_depth_hits == run.draws().stats["reached_max_treedepth"].sum() > 3_000
    assert any("cut short" in finding.reason for finding in judge_chains(evidence))
