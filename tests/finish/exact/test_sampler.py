"""The exact sampler on densities with known answers, from a start that knows little."""

import numpy as np
import pytest
from scipy import stats

from consensus_bary.core.draws import Draws, Layout, Variable
from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.chains import judge_chains
from consensus_bary.diagnostics.importance import weigh
from consensus_bary.diagnostics.other_modes import ClimbStart
from consensus_bary.finish.exact.atlas import Atlas
from consensus_bary.finish.exact.leg import Leg, run_leg
from consensus_bary.finish.exact.sampler import ExactSampler
from consensus_bary.finish.exact.thinning import evenly_spaced, thinned
from consensus_bary.finish.fit import Hints, check_fit
from consensus_bary.finish.target import Target
from tests.densities import among_normals, labels, log_gamma, normal_mixture, rotation, student


def sample(odd, odd_dim=1, dim=4, count=4_000, legs=run_leg, constrain=lambda points: points):
    rng, density = np.random.default_rng(0), among_normals(odd, odd_dim, rotation(dim))
    target = Target(density, labels(dim), Layout(tuple(map(Variable, labels(dim)))), constrain)
    fit = Mixture.gaussian(np.zeros(dim), np.eye(dim))
    hints = Hints([ClimbStart(1, fit.mean, True)], Mixture.empty(dim))
    checked = check_fit(weigh(fit, density, rng), fit.sample(1_000, rng), None, hints, target, rng)
    sampler = ExactSampler(target, lambda asked: [legs(leg, density) for leg in asked], checked, seed=0)
    run = sampler.sample(count)
    return run.points @ rotation(dim), run.evidence


def assert_follows(values, cdf):
    # Kolmogorov's statistic passes 2/√n once in 1,500. A quarter of the draws must count as independent.
    assert stats.kstest(values, cdf).statistic < 2 / np.sqrt(len(values) / 4)


def test_any_atlas_leaves_the_density_as_it_is():
    wrong = Mixture(np.array([0.8, 0.2]), np.array([[2.0], [-2.0]]), np.array([[[0.7]], [[2.0]]]))
    proposal = Mixture(np.array([0.5, 0.5]), np.array([[0.0], [1.0]]), np.array([[[3.0]], [[0.3]]]))
    trace = run_leg(Leg(Atlas(wrong, proposal), np.zeros(1), np.full(2, 0.6), 8_000, 0, None), log_gamma)
    assert stats.kstest(trace["point"][::4, 0], stats.loggamma(2).cdf).statistic < 2 / np.sqrt(2_000)
    np.testing.assert_allclose(trace["lp"], log_gamma(trace["point"])[0])


def test_a_slab_gets_its_share():
    values, evidence = sample(normal_mixture([0.9, 0.1], np.zeros(2), np.array([1.0, 100])), count=10_000)
    assert judge_chains(evidence) == []
    assert_follows(values[:, 0], lambda x: 0.9 * stats.norm.cdf(x) + 0.1 * stats.norm.cdf(x / 100))
    kurtosis = 3 * (0.9 + 0.1 * 100**4) / 1_000.9**2
    assert values[:, 0].std() == pytest.approx(np.sqrt(1_000.9), rel=3 * np.sqrt((kurtosis - 1) / 4 / 5_000))


@pytest.mark.parametrize(("sd", "is_known"), [(0.3, True), (1.3, False), (2.5, False)])
def test_an_sd_that_only_the_users_scale_makes_uncertain_is_named(sd, is_known):
    def constrain(points):
        return np.column_stack([np.exp(sd * points[:, 0]), points[:, 1]])

    _, evidence = sample(normal_mixture([1.0], [0], np.ones(1)), dim=2, count=10_000, constrain=constrain)
    assert [spread.parameter for spread in evidence.uncertain_spreads] == ["x0"] * (not is_known)
    assert ["`x0`" in finding.reason for finding in judge_chains(evidence)] == [True] * (not is_known)


def test_a_heavy_tail_is_kept():
    values, _ = sample(student(2.5))
    assert_follows(values[:, 0], stats.t(2.5).cdf)
    assert np.mean(np.abs(values[:, 0]) > stats.t(2.5).isf(0.005)) == pytest.approx(0.01, abs=0.005)


def test_unequal_modes_get_their_masses():
    values, evidence = sample(normal_mixture([0.25, 0.75], [0, 8], np.array([1, 2])), dim=10)
    assert judge_chains(evidence) == []
    assert np.mean(values[:, 0] < 2.7) == pytest.approx(0.25, abs=0.03)
    assert sorted(mode.mass for mode in evidence.modes.masses) == pytest.approx([0.25, 0.75], abs=0.03)
    assert not evidence.modes.relabelled


def test_chains_that_never_cross_between_modes_are_not_ok(monkeypatch):
    monkeypatch.setattr("consensus_bary.finish.exact.sampler._MOST_GRADIENTS", 0)

    def without_jumps(leg, density):
        here = Mixture.gaussian(leg.start, np.eye(4))
        trace = run_leg(
            Leg(Atlas(here, here), leg.start, np.full(1, 0.9), leg.draws, leg.seed, None), density
        )
        return trace | {"steps": leg.steps, "visits": np.ones(len(leg.steps))}

    modes = normal_mixture([0.2, 0.8], [0, 20], np.ones(2))
    assert "failed" in [finding.status for finding in judge_chains(sample(modes, legs=without_jumps)[1])]


def test_a_wall_that_is_not_declared_is_not_ok():
    def walled(points):
        return np.where(points[:, 0] > 0, -(points[:, 0] ** 2) / 2, -np.inf), -points

    (finding, *_) = judge_chains(sample(walled, dim=2)[1])
    assert "diverged" in finding.reason
    assert "non-centred" in finding.reason


@pytest.mark.parametrize(("count", "chains"), [(4_000, 4), (1_000, 4), (10, 2), (999, 1)])
def test_thinning_keeps_the_size_and_hides_no_divergence(count, chains):
    values = np.random.default_rng(0).normal(size=(4_000, 2))
    rows = evenly_spaced(len(values), count)
    kept = thinned(Draws(Layout(), values, (1_000,) * 4, {"diverging": np.arange(4_000) == 1_234}), rows)
    assert (len(set(rows)), kept.chain_lengths) == (count, (count // chains,) * chains)
    assert kept.stats["diverging"].sum() == 1
