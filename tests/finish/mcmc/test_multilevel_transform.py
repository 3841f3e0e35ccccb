from functools import partial

import numpy as np
import pytest

from consensus_bary.finish.mcmc.multilevel.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.variational import VariationalFit
from consensus_bary.finish.mcmc.split_hmc import transition
from consensus_bary.models.group_search.variance import find_variance_parameters
from tests.finish.mcmc.programs import grouped, simulate


def fitted(model, guess=0.0):
    fit = VariationalFit(model, seed=0)
    return fit, fit.start(Marginal.near(np.full(len(model.groups.globals), guess)))[0]


@pytest.mark.slow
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
    fit, transform = fitted(model)
    # Skewed draws with a funnel, so that every part of the map is in use.
    noise = rng.standard_normal((400, len(transform.marginal.mean)))
    noise[:, 0] *= np.exp(noise[:, 1] / 2)
    transform = fit.adapted(
        transform, transform.marginal.mean + 0.3 * noise - 0.1 * noise**2 * (noise[0] != noise[0, 0])
    )
    state_at, steps = partial(transform.state_at, model.density), 1e-5 * np.eye(model.dim)
    constants = []
    for position in rng.standard_normal((2, model.dim)):
        state, pairs = (
            state_at(position),
            [(state_at(position + h), state_at(position - h)) for h in steps],
        )
        gradient = [(up.log_density - down.log_density) / 2e-5 for up, down in pairs]
        np.testing.assert_allclose(state.gradient, gradient, atol=1e-4, rtol=1e-5)
        np.testing.assert_allclose(transform.locate(state.point), position, atol=1e-7)
        log_volume = np.linalg.slogdet([(up.point - down.point) / 2e-5 for up, down in pairs])[1]
        constants.append(state.log_density - state.point_log_density - log_volume)
        assert transform.log_prob(state.point) == pytest.approx(
            -position @ position / 2 - log_volume, abs=1e-4
        )
    np.testing.assert_allclose(constants, -transform.log_volume, atol=1e-5)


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
    variance = find_variance_parameters(model.density, model.groups.terms, np.random.default_rng(0))
    assert (variance.multipliers, variance.widths, variance.correlations) == (
        multipliers,
        widths,
        correlations,
    )


@pytest.mark.parametrize("program", ["centred", "non-centred"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_thousand_groups_take_two_steps_for_a_fresh_draw_from_a_start_far_off(program, nested):
    model, rng = grouped(program, simulate(4_000, 1_000, 100, (0.8, 0.8), nested)), np.random.default_rng(1)
    transform = fitted(model, guess=2.0)[1]
    state_at, acceptances = partial(transform.state_at, model.density), []
    state = state_at(rng.standard_normal(model.dim))
    for _ in range(60):
        state, stats = transition(state_at, state, 1.1, rng)
        acceptances.append(stats.acceptance_rate)
    assert np.mean(acceptances) > 0.75
