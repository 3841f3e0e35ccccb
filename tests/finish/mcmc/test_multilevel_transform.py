import numpy as np
import pytest

from consensus_bary.finish.mcmc.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.variational import VariationalFit
from consensus_bary.finish.mcmc.split_hmc import Landscape, transition
from consensus_bary.models.group_search.variance import find_variance_parameters
from tests.finish.mcmc.maps import check_map, states_at
from tests.finish.mcmc.programs import grouped, simulate


def alone(transform):
    return ModeMixture((transform,), np.zeros(1))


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
    for position in rng.standard_normal((2, model.dim)):
        assert check_map(alone(transform), model.density, position) == pytest.approx(0, abs=1e-5)
        points, (log_jacobian,), _ = transform.place(position[None])
        assert transform.locate(points)[1][0] == pytest.approx(-position @ position / 2 - log_jacobian)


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
    states = states_at(alone(transform), model.density, rng.standard_normal((10, model.dim)))
    landscape = Landscape(model.density, alone(transform))
    rates = [transition(landscape, states, np.full(10, 1.1), 1.7, rng).acceptance_rate for _ in range(6)]
    assert np.mean(rates) > 0.75
