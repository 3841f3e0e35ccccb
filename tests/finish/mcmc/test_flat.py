"""The exact sampler on densities with known answers, from a start that knows little."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.chains import judge_chains
from consensus_bary.diagnostics.importance import weigh
from consensus_bary.diagnostics.other_modes import ClimbStart
from consensus_bary.finish.fit import Hints, check_fit
from consensus_bary.finish.mcmc.chains import stacked
from consensus_bary.finish.mcmc.driver import Driver
from consensus_bary.finish.mcmc.flat.adaptation import ATTEMPTS, MixtureAdaptation
from consensus_bary.finish.mcmc.flat.transform import MixtureTransform
from consensus_bary.finish.mcmc.nuts import NUTS
from consensus_bary.finish.mcmc.run import Request, Run
from consensus_bary.finish.mcmc.segment import STATS, Segment, run_segment
from consensus_bary.finish.posterior import Target
from consensus_bary.models.model import CallableModel
from tests.densities import among_normals, labels, log_gamma, normal_mixture, rotation, student


def model_of(density, dim, constrain=lambda points: points):
    return CallableModel(Groups(dim, ()), density, density, lambda points, *_: constrain(points))


def sample(odd, odd_dim=1, dim=4, count=4_000, run_one=run_segment, constrain=lambda points: points):
    rng, density = np.random.default_rng(0), among_normals(odd, odd_dim, rotation(dim))
    target = Target(density, labels(dim), Layout(tuple(map(Variable, labels(dim)))), constrain)
    fit = Mixture.gaussian(np.zeros(dim), np.eye(dim))
    hints = Hints([ClimbStart(1, fit.mean, True)], Mixture.empty(dim))
    checked = check_fit(weigh(fit, density, rng), fit.sample(1_000, rng), None, hints, target, rng)
    model, adaptation = model_of(density, dim, constrain), MixtureAdaptation.from_fit(checked, target, rng)
    driver = Driver(*adaptation.with_starts(), lambda asked: stacked([run_one(model, s) for s in asked]), 0)
    run, evidence = driver.sample(Request(count, target.labels, target.layout), ATTEMPTS)
    return run.points() @ rotation(dim), evidence


def assert_follows(values, cdf):
    # Kolmogorov's statistic passes 2/√n once in 1,500. A quarter of the draws must count as independent.
    assert stats.kstest(values, cdf).statistic < 2 / np.sqrt(len(values) / 4)


def test_any_transform_leaves_the_density_as_it_is():
    wrong = Mixture(np.array([0.8, 0.2]), np.array([[2.0], [-2.0]]), np.array([[[0.7]], [[2.0]]]))
    proposal = Mixture(np.array([0.5, 0.5]), np.array([[0.0], [1.0]]), np.array([[[3.0]], [[0.3]]]))
    segment = Segment(NUTS, MixtureTransform.of(wrong, proposal), 0, np.zeros(1), np.full(2, 0.6), 8_000, 0)
    trace = run_segment(model_of(log_gamma, 1), segment)
    assert stats.kstest(trace["point"][::4, 0], stats.loggamma(2).cdf).statistic < 2 / np.sqrt(2_000)
    np.testing.assert_allclose(trace["lp"], log_gamma(trace["point"])[0])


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
        here = Mixture.gaussian(segment.start, np.eye(4))
        alone = replace(
            segment, transform=MixtureTransform.of(here, here), component=0, steps=np.full(1, 0.9)
        )
        trace = run_segment(model, replace(alone, target_acceptance=None))
        return trace | {"steps": segment.steps, "visits": np.ones(len(segment.steps))}

    modes = normal_mixture([0.2, 0.8], [0, 20], np.ones(2))
    assert "failed" in [finding.status for finding in judge_chains(sample(modes, run_one=without_jumps)[1])]


@pytest.mark.slow
def test_a_wall_that_is_not_declared_is_not_ok():
    def walled(points):
        return np.where(points[:, 0] > 0, -(points[:, 0] ** 2) / 2, -np.inf), -points

    (finding, *_) = judge_chains(sample(walled, dim=2)[1])
    assert "diverged" in finding.reason
    assert "non-centred" in finding.reason


@pytest.mark.parametrize(("count", "chains"), [(4_000, 4), (1_000, 4), (10, 1), (999, 1)])
def test_thinning_keeps_the_size_and_hides_no_divergence(count, chains):
    numbers, nothing = np.arange(4_000.0).reshape(4, 1_000), np.empty((4, 0, 0))
    trace = dict.fromkeys(STATS, numbers) | {"diverging": numbers == 1_234, "parameters": numbers[..., None]}
    run = Run(Request(count, ["x"], Layout((Variable("x"),))))
    trace |= {"effects": nothing, "derived": nothing}
    run.extend(SimpleNamespace(advance=lambda *_, **__: [trace]), 1_000)
    kept = run.draws()
    assert (len(np.unique(kept.values)), kept.chain_lengths) == (count, (count // chains,) * chains)
    assert kept.stats["diverging"].sum() == 1
