import numpy as np
import pytest

from consensus_bary.finish.groups.learning import Learner
from consensus_bary.finish.groups.marginal import Marginal
from consensus_bary.finish.groups.orbits import transition
from consensus_bary.finish.groups.roles import find_roles
from consensus_bary.finish.groups.tiers import Tiers
from tests.finish.groups.programs import grouped, simulate


def learn(model, guess=0.0):
    learner = Learner(model.density, model.groups, seed=0)
    return learner, learner.start(Marginal.near(np.full(len(model.groups.globals), guess)))[0]


@pytest.mark.parametrize(
    ("program", "levels"),
    [
        ("centred", (4, 3)),
        ("centred", (40, 32)),
        ("slopes", (5, 3)),
        ("slopes", (31, 33)),
        ("heavy tails", (9, 3)),
    ],
)
def test_the_jacobian_the_gradient_and_the_inverse_are_those_of_the_map(program, levels):
    model, rng = grouped(program, simulate(150, *levels)), np.random.default_rng(1)
    learner, atlas = learn(model)
    # Skewed draws with a funnel, so that every part of the map is in use.
    noise = rng.standard_normal((400, len(atlas.marginal.mean)))
    noise[:, 0] *= np.exp(noise[:, 1] / 2)
    atlas = learner.taught(
        atlas, atlas.marginal.mean + 0.3 * noise - 0.1 * noise**2 * (noise[0] != noise[0, 0])
    )
    landscape, steps = atlas.landscape(model.density), 1e-5 * np.eye(model.dim)
    constants = []
    for position in rng.standard_normal((2, model.dim)):
        site, pairs = landscape(position), [(landscape(position + h), landscape(position - h)) for h in steps]
        slope = [(up.height - down.height) / 2e-5 for up, down in pairs]
        np.testing.assert_allclose(site.slope, slope, atol=1e-4, rtol=1e-5)
        np.testing.assert_allclose(atlas.locate(site.point), position, atol=1e-7)
        log_volume = np.linalg.slogdet([(up.point - down.point) / 2e-5 for up, down in pairs])[1]
        constants.append(site.height - site.log_density - log_volume)
        assert atlas.log_prob(site.point) == pytest.approx(-position @ position / 2 - log_volume, abs=1e-4)
    np.testing.assert_allclose(constants, -atlas.log_volume, atol=1e-5)


@pytest.mark.parametrize(
    ("program", "multipliers", "widths", "correlations"),
    [
        ("centred", {}, {0: 2, 1: 1}, {}),
        ("non-centred", {0: 2, 1: 1}, {}, {}),
        ("slopes", {0: 2, 1: 3, 2: 4, 3: 5}, {}, {(2, 1): 6, (3, 1): 7, (3, 2): 8}),
        # In a balanced design the residual scale acts on every level alike, as a prior's would.
        (
            "parameters { real mu; real<lower=0> s, tau; vector[A] u; }"
            "model { u ~ normal(mu, tau); y ~ normal(u[a], s); }",
            {},
            {0: 2},
            {},
        ),
    ],
)
def test_scales_and_correlations_are_told_from_the_gradient(program, multipliers, widths, correlations):
    model = grouped(program, simulate(60, 10, 4))
    roles = find_roles(model.density, Tiers.of(model.groups), np.random.default_rng(0))
    assert (roles.multipliers, roles.widths, roles.correlations) == (multipliers, widths, correlations)


@pytest.mark.parametrize("program", ["centred", "non-centred"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_thousand_groups_take_two_steps_for_a_fresh_draw_from_a_start_far_off(program, nested):
    model, rng = grouped(program, simulate(4_000, 1_000, 100, (0.8, 0.8), nested)), np.random.default_rng(1)
    atlas = learn(model, guess=2.0)[1]
    landscape, acceptances = atlas.landscape(model.density), []
    site = landscape(rng.standard_normal(model.dim))
    for _ in range(60):
        site, stats = transition(landscape, site, 1.1, rng)
        acceptances.append(stats.acceptance_rate)
    assert np.mean(acceptances) > 0.75
