"""The exact sampler on densities with known answers, from a start that knows little."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.search.starts import Start
from consensus_bary.diagnostics.chains import judge_chains
from consensus_bary.diagnostics.importance import weigh
from consensus_bary.finish.fit import Hints, check_fit
from consensus_bary.finish.mcmc.chains import Chains
from consensus_bary.finish.mcmc.driver import Driver, Starts
from consensus_bary.finish.mcmc.flat.adaptation import ATTEMPTS, MixtureAdaptation
from consensus_bary.finish.mcmc.flat.modes import ModeSurvey
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.flat.transform import MixtureTransform
from consensus_bary.finish.mcmc.kernel import STATS
from consensus_bary.finish.mcmc.run import Request, Run
from consensus_bary.finish.mcmc.segment import Segment, run_segment
from consensus_bary.finish.posterior import Target
from consensus_bary.models.model import CallableModel
from tests.densities import among_normals, labels, log_gamma, normal_mixture, rotation, student


def model_of(density, dim, constrain=lambda points: points):
    return CallableModel(Groups(dim, ()), density, density, lambda points, *_: constrain(points))


def sample(odd, odd_dim=1, dim=4, count=4_000, run_one=run_segment, constrain=lambda points: points):
    rng, density = np.random.default_rng(0), among_normals(odd, odd_dim, rotation(dim))
    target = Target(density, labels(dim), Layout(tuple(map(Variable, labels(dim)))), constrain)
    fit = Mixture.gaussian(np.zeros(dim), np.eye(dim))
    hints = Hints([Start(fit.mean, shard=1, is_visited=True)], Mixture.empty(dim))
    checked = check_fit(weigh(fit, density, rng), fit.sample(1_000, rng), None, hints, target, rng)
    model, adaptation = model_of(density, dim, constrain), MixtureAdaptation.from_fit(checked, target, rng)
    driver = Driver(*adaptation.with_starts(), partial(run_one, model), 0)
    run, evidence = driver.sample(Request(count, target.labels, target.layout), ATTEMPTS)
    return run.points() @ rotation(dim), evidence


def assert_follows(values, cdf):
    # Kolmogorov's statistic passes 2/√n once in 1,500. A quarter of the draws must count as independent.
    assert stats.kstest(values, cdf).statistic < 2 / np.sqrt(len(values) / 4)


@pytest.mark.parametrize(("turn", "has_proposal"), [(1.7, True), (1.7, False), (0.0, True)])
def test_any_transform_leaves_the_density_as_it_is(turn, has_proposal):
    """Each of 4,000 chains starts at an exact draw, so their ends are independent and exact too."""
    wrong = Mixture(np.array([0.8, 0.2]), np.array([[2.0], [-2.0]]), np.array([[[0.7]], [[2.0]]]))
    proposal = Mixture(np.array([0.5, 0.5]), np.array([[0.0], [1.0]]), np.array([[[3.0]], [[0.3]]]))
    transform, law = MixtureTransform(wrong, proposal if has_proposal else None), stats.loggamma(2)
    starts = law.rvs((4_000, 1), np.random.default_rng(0))
    segment = Segment(transform, np.zeros(4_000, int), starts, np.array([0.6, 0.2]), turn, 20, 0)
    trace = run_segment(model_of(log_gamma, 1), segment)
    assert stats.kstest(trace["end"][:, 0], law.cdf).statistic < 2 / np.sqrt(4_000)
    assert abs(np.corrcoef(starts[:, 0], trace["end"][:, 0])[0, 1]) < 0.2
    np.testing.assert_allclose(trace["lp"][:, -1], log_gamma(trace["end"])[0])


def test_a_chain_that_starts_where_it_cannot_move_does_not_spoil_the_run():
    def with_a_trap(points):
        is_trapped = points[:, 0] > 50
        return -np.where(is_trapped, 1e12, 1) * (
            points[:, 0] - 60 * is_trapped
        ) ** 2 / 2 - 1e4 * is_trapped, -points

    nothing, fit = Mixture.empty(1), Mixture.gaussian(np.zeros(1), np.eye(1) / 100)
    target, rng = Target(with_a_trap, ["x"], Layout((Variable("x"),)), np.copy), np.random.default_rng(0)
    adaptation = MixtureAdaptation(Proposal.of(fit, nothing, nothing), ModeSurvey([], True), target, rng)
    starts = Starts(np.zeros(40, int), np.r_[60.0, rng.normal(size=39)][:, None])
    driver = Driver(adaptation, starts, partial(run_segment, model_of(with_a_trap, 1)), 0)
    driver.warm_up(ATTEMPTS[0])
    assert np.abs(driver.chains.points).max() < 5


@pytest.mark.slow
def test_a_slab_gets_its_share():
    values, evidence = sample(normal_mixture([0.9, 0.1], np.zeros(2), np.array([1.0, 100])), count=10_000)
    assert judge_chains(evidence) == []
    assert_follows(values[:, 0], lambda x: 0.9 * stats.norm.cdf(x) + 0.1 * stats.norm.cdf(x / 100))
    kurtosis = 3 * (0.9 + 0.1 * 100**4) / 1_000.9**2
    assert values[:, 0].std() == pytest.approx(np.sqrt(1_000.9), rel=3 * np.sqrt((kurtosis - 1) / 4 / 5_000))


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "is_known"), [(0.3, True), (1.3, False), (2.5, False)])
def test_an_sd_that_only_the_users_scale_makes_uncertain_is_named(sd, is_known):
    def constrain(points):
        return np.column_stack([np.exp(sd * points[:, 0]), points[:, 1]])

    _, evidence = sample(normal_mixture([1.0], [0], np.ones(1)), dim=2, count=10_000, constrain=constrain)
    assert [spread.parameter for spread in evidence.uncertain_spreads] == ["x0"] * (not is_known)
    assert ["`x0`" in finding.reason for finding in judge_chains(evidence)] == [True] * (not is_known)


@pytest.mark.slow
def test_a_heavy_tail_is_kept():
    values, _ = sample(student(2.5))
    assert_follows(values[:, 0], stats.t(2.5).cdf)
    assert np.mean(np.abs(values[:, 0]) > stats.t(2.5).isf(0.005)) == pytest.approx(0.01, abs=0.005)


@pytest.mark.slow
def test_unequal_modes_get_their_masses():
    values, evidence = sample(normal_mixture([0.25, 0.75], [0, 8], np.array([1, 2])), dim=10)
    assert judge_chains(evidence) == []
    assert np.mean(values[:, 0] < 2.7) == pytest.approx(0.25, abs=0.03)
    assert sorted(mode.mass for mode in evidence.modes.masses) == pytest.approx([0.25, 0.75], abs=0.03)
    assert not evidence.modes.relabelled


def test_chains_that_never_cross_between_modes_are_not_ok(monkeypatch):
    monkeypatch.setattr("consensus_bary.finish.mcmc.driver._MOST_GRADIENTS", 0)

    def without_jumps(model, segment):
        here = MixtureTransform(Mixture.gaussian(np.zeros(4), np.eye(4)), None)
        alone = replace(segment, transform=here, components=0 * segment.components, steps=np.full(1, 0.1))
        trace = run_segment(model, replace(alone, turn=0.3, target_acceptance=None))
        return trace | {"steps": segment.steps[None], "visits": np.ones((1, len(segment.steps)))}

    modes = normal_mixture([0.2, 0.8], [0, 20], np.ones(2))
    assert "failed" in [finding.status for finding in judge_chains(sample(modes, run_one=without_jumps)[1])]


@pytest.mark.slow
def test_a_wall_that_is_not_declared_is_not_ok():
    def walled(points):
        return np.where(points[:, 0] > 0, -(points[:, 0] ** 2) / 2, -np.inf), -points

    (finding, *_) = judge_chains(sample(walled, dim=2)[1])
    assert "diverged" in finding.reason
    assert "non-centred" in finding.reason


@pytest.mark.parametrize(("count", "chains"), [(4_000, 4), (1_000, 4), (500, 4), (10, 1), (999, 1)])
def test_thinning_keeps_the_size_and_the_order_and_hides_no_divergence(count, chains):
    numbers, nothing = np.arange(4_000.0).reshape(40, 100), np.empty((40, 0, 0))
    trace = dict.fromkeys(STATS, numbers) | {"diverging": numbers == 1_934, "parameters": numbers[..., None]}
    trace |= {"effects": nothing, "derived": nothing, "component": np.zeros((40, 100), int)}
    trace |= dict.fromkeys(("batch_means", "batch_variances"), np.empty((40, 1, 0)))
    trace |= {"batch_sizes": np.ones((40, 1)), "end": nothing, "steps": np.ones(1), "visits": np.ones(1)}
    many = Chains(np.zeros(40, int), np.zeros((40, 1)), None, 0)
    many.advance = lambda *_, **__: [trace]
    run = Run(Request(count, ["x"], Layout((Variable("x"),))), many)
    run.extend(100)
    kept = run.draws()
    assert (len(kept), kept.chain_lengths) == (count, (count // chains,) * chains)
    assert (np.diff(kept.values[:, 0]) > 0).all()
    assert kept.stats["diverging"].sum() == 1
