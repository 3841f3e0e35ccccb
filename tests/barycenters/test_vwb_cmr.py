"""Gaussian inputs, where the closed form is the oracle. Errors are BW-UVP, in percent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import consensus_bary as cb

# What the sampling noise of the `gaussians` fixture alone is worth: 100·(1 + (D + 1)/4)/draws.
NOISE = 100 * 2 / 15_000
UNSETTLED = pytest.mark.filterwarnings("ignore:The barycenter did not converge")


@pytest.mark.parametrize("weights", [None, [5, 1, 2], [1, 0, 1]])
def test_default_fit_is_within_sampling_noise_of_pot(gaussians, pot_barycenter, weights):
    fit = cb.barycenter(gaussians, weights)
    assert fit.converged
    assert cb.bw_uvp(fit, pot_barycenter(gaussians, weights)) < NOISE


def test_closed_form_equals_pot(gaussians, pot_barycenter):
    fit = cb.barycenter(gaussians, [5, 1, 2], method="gaussian")
    assert cb.bw_uvp(fit, pot_barycenter(gaussians, [5, 1, 2])) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("align", [True, False])
def test_a_distant_start_reaches_the_answer(gaussians, pot_barycenter, rng, align):
    truth = pot_barycenter(gaussians)
    start = cb.barycenter([rng.standard_normal((500, 3)) * [4, 0.3, 3] + 10], method="gaussian")
    fit = cb.barycenter(
        gaussians,
        start=start,
        align=align,
        batch_size=96,
        tolerance=NOISE * 2,
        monitor=lambda b: cb.bw_uvp(b, truth),
    )
    assert cb.bw_uvp(start, truth, centered=True) > 200
    assert fit.history["monitor"][0] > 50
    assert fit.converged
    assert cb.bw_uvp(fit, truth) < 5 * NOISE


@pytest.mark.slow
@UNSETTLED
@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({}, 0.1),
        ({"regularizer": "entropy"}, 0.1),
        ({"gradient": "score"}, 0.3),
        ({"cyclical": "reversed"}, 1),
        ({"cyclical": "off"}, 1),
    ],
)
def test_each_variant_learns_from_a_cold_start(gaussians, pot_barycenter, options, bound):
    inputs = [gaussians[0], gaussians[0][::-1] * 2, gaussians[1]]
    truth = pot_barycenter(inputs)
    fit = cb.barycenter(
        inputs, start="cold", steps=400, batch_size=128, monitor=lambda b: cb.bw_uvp(b, truth), **options
    )
    assert options.items() <= fit.info.items()
    assert fit.history["monitor"][0] > 2
    assert cb.bw_uvp(fit, truth) < bound


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale_changes_nothing(gaussians, pot_barycenter, scale):
    inputs = [x * scale for x in gaussians]
    assert cb.bw_uvp(cb.barycenter(inputs), pot_barycenter(inputs)) < NOISE


def test_coordinates_of_very_different_scales_are_each_right(rng):
    scales = np.array([1e-8, 1, 1e8])
    inputs = [rng.standard_normal((20_000, 3)) * scales * width for width in (1, 3)]
    # A standard deviation from n draws has a relative error of 1/√(2n) = 0.005.
    np.testing.assert_allclose(np.sqrt(np.diag(cb.barycenter(inputs).cov)), 2 * scales, rtol=0.02)


def test_one_dimension_averages_means_and_deviations(rng):
    inputs = [rng.normal(0, 1, 3000), rng.normal(4, 3, (2000, 1))]
    fit = cb.barycenter(inputs)
    assert fit.mean == pytest.approx([np.mean([x.mean() for x in inputs])])
    assert fit.cov[0, 0] ** 0.5 == pytest.approx(np.mean([x.std(ddof=1) for x in inputs]), rel=0.01)
    assert fit.sample(5).shape == (5, 1)


@pytest.mark.parametrize("method", ["vwb-cmr", "gaussian"])
def test_a_constant_coordinate_stays_constant(gaussians, pot_barycenter, method):
    inputs = [np.insert(x, 1, value, axis=1) for x, value in zip(gaussians, (1, 2, 6), strict=True)]
    fit = cb.barycenter(inputs, method=method)
    draws, kept = fit.sample(10), [0, 2, 3]
    np.testing.assert_allclose(draws[:, 1], 3)
    assert cb.bw_uvp((fit.mean[kept], fit.cov[np.ix_(kept, kept)]), pot_barycenter(gaussians)) < NOISE
    assert np.isfinite(fit.log_prob(draws)).all()
    assert (fit.log_prob(draws + np.array([0, 1, 0, 0])) == -np.inf).all()


def test_a_point_mass_halves_the_other_input(rng):
    spread = rng.standard_normal((4000, 2))
    fit = cb.barycenter([spread, np.ones((10, 2))])
    assert cb.bw_uvp(fit, (spread + 1) / 2) < 0.02


def test_point_masses_meet_at_their_mean():
    fit = cb.barycenter([np.zeros((5, 2)), np.ones((5, 2))], [1, 3])
    np.testing.assert_allclose(fit.sample(3), 0.75)


def test_many_short_inputs_settle_quickly(rng, pot_barycenter):
    inputs = list(rng.standard_normal((100, 200, 20)))
    fit = cb.barycenter(inputs, family="auto")
    assert fit.info["steps"] < 100
    assert cb.bw_uvp(fit, pot_barycenter(inputs)) < 100 * (1 + 21 / 4) / 20_000


def test_the_seed_decides_the_fit(gaussians):
    first, again, other = (cb.barycenter(gaussians, seed=seed).cov for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.slow
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 4), st.integers(-8, 8))
def test_copies_that_differ_by_scale_and_shift_average_those(seed, dim, count, exponent):
    rng = np.random.default_rng(seed)
    base = rng.standard_normal((1000, dim)) @ rng.standard_normal((dim, dim)) * 10.0**exponent
    widths, shifts = rng.uniform(0.2, 5, count), rng.normal(0, 100 * 10.0**exponent, (count, dim))
    weights = rng.dirichlet(np.ones(count))
    fit = cb.barycenter([base * a + b for a, b in zip(widths, shifts, strict=True)], weights)
    assert cb.bw_uvp(fit, base * (weights @ widths) + weights @ shifts) < 0.02


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 1000), st.integers(2, 6))
def test_closed_form_turns_with_its_inputs_in_any_order(seed, dim):
    rng = np.random.default_rng(seed)
    inputs = list(rng.standard_normal((3, 50, dim)) @ rng.standard_normal((3, dim, dim)))
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    fit = cb.barycenter(inputs, [1, 2, 3], method="gaussian")
    turned = cb.barycenter([x @ rotation for x in inputs[::-1]], [3, 2, 1], method="gaussian")
    assert cb.bw_uvp(turned, (fit.mean @ rotation, rotation.T @ fit.cov @ rotation)) < 1e-8
