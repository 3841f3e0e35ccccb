"""Settings that are passed through, and everything that is refused or warned about."""

import numpy as np
import pytest
import torch

import consensus_bary as cb

GOOD = np.random.default_rng(0).standard_normal((50, 2))
NORMAL = torch.distributions.Normal(torch.zeros(2), torch.ones(2))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([GOOD, np.where(GOOD > 1, np.nan, GOOD)], r"inputs\[1\] holds a NaN"),
        ([np.where(GOOD > 1, np.inf, GOOD)], "infinity"),
        ([GOOD, GOOD[:, :1]], r"inputs\[1\] has 1 columns"),
        ([GOOD, GOOD[:2]], r"inputs\[1\] has too few draws"),
        ([GOOD[None]], r"must be a \(draws, D\) array"),
        ([[["a", "b"]]], "real numbers"),
        ([GOOD * 1e200], "overflow"),
        ([], "empty"),
        (GOOD, "single array"),
        ("draws.csv", "list of arrays"),
    ],
)
@pytest.mark.parametrize("method", ["vwb-cmr", "gaussian"])
def test_bad_inputs_are_named(inputs, message, method):
    with pytest.raises(cb.InputError, match=message):
        cb.barycenter(inputs, method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1]}, "one weight to each"),
        ({"weights": [1, -1]}, "negative"),
        ({"weights": [0, 0]}, "at least one must be positive"),
        ({"weights": [1, np.nan]}, "NaN"),
        ({"epsilom": 1}, "Did you mean `epsilon`"),
        ({"epsilon": 0}, "positive number"),
        ({"regularizer": "l2"}, "quadratic, entropy"),
        ({"cyclical": True}, "cyclical must be one of"),
        ({"gradient": "exact"}, "gradient must be one of"),
        ({"start": "warm"}, "start must be one of"),
        ({"start": GOOD}, "Unless it is a Barycenter, start must be"),
        ({"progress": True}, "progress must be a function"),
        ({"norm": 0.5}, "at least 1"),
        ({"steps": 1.5}, "whole number"),
        ({"hidden": 32}, "list of layer widths"),
        ({"seed": "one"}, "whole number"),
        ({"device": "tpu"}, "device must be"),
        ({"device": "cuda:99"}, "finds no cuda:99"),
        ({"family": "student"}, "family must be one of"),
        ({"components": 4}, "only to family='mixture'"),
        ({"family": "mixture", "components": 0}, "at least 1"),
        ({"family": torch.distributions.Normal(0.0, 1.0)}, "have 2 coordinates"),
        ({"family": torch.distributions.Poisson(torch.ones(2))}, "no rsample"),
        ({"family": torch.distributions.Poisson(torch.ones(2)), "gradient": "score"}, "continuous"),
        ({"family": NORMAL, "align": True}, "needs a quadratic cost"),
        ({"cost": 3, "align": True}, "needs a quadratic cost"),
        ({"cost": 0.5}, "p ≥ 1"),
        ({"cost": np.eye(3)}, "must have shape"),
        ({"cost": -np.eye(2)}, "positive definite"),
        ({"cost": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"cost": np.eye(2), "norm": 1}, "only when cost is a power"),
        ({"cost": lambda x, y: x - y}, "without that axis"),
        ({"cost": lambda x, y: (x * y * np.nan).sum(-1)}, "must be finite"),
        ({"preset": "paper", "cyclical": "shifts"}, "Drop the preset"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.barycenter([GOOD, GOOD + 1], **options)


@pytest.mark.parametrize("limit", ["steps", "max_steps"])
def test_an_unfinished_fit_warns_and_says_why(gaussians, limit):
    with pytest.warns(cb.ConsensusBaryWarning, match=f"Raise {limit}"):
        fit = cb.barycenter(gaussians, start="cold", **{limit: 30})
    assert not fit.converged
    assert fit.info["steps"] == fit.history["step"][-1] == 30


@pytest.mark.filterwarnings("error::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("options", [{}, {"start": "cold"}, {"family": "mixture"}, {"family": NORMAL}])
@pytest.mark.parametrize("learning_rate", [30, 1e4])
def test_a_diverged_fit_is_never_quiet(options, learning_rate):
    with pytest.raises((cb.RunError, cb.ConsensusBaryWarning), match=r"diverged|did not converge"):
        cb.barycenter([GOOD, 2 * GOOD], learning_rate=learning_rate, max_steps=60, batch_size=32, **options)


@pytest.mark.filterwarnings("ignore:The barycenter did not converge")
@pytest.mark.parametrize("regularizer", ["quadratic", "entropy"])
def test_a_tiny_epsilon_does_not_overflow(gaussians, regularizer):
    fit = cb.barycenter(gaussians, regularizer=regularizer, epsilon=1e-9, steps=30)
    assert np.isfinite(fit.history["objective"]).all()
    assert np.isfinite(fit.cov).all()


def test_automatic_epsilon_is_in_the_units_of_the_cost(gaussians):
    plain, scaled = (cb.barycenter([x * scale for x in gaussians]).info["epsilon"] for scale in (1, 1e-3))
    assert scaled == pytest.approx(plain * 1e-6)


@pytest.mark.slow
def test_given_settings_are_used(gaussians, trainer_for):
    given = {"epsilon": 5.0, "batch_size": 32, "tolerance": 1.0}
    assert given.items() <= cb.barycenter(gaussians, **given).info.items()
    tuning = trainer_for(gaussians, hidden=(5, 7), learning_rate=0.5).tuning
    assert (tuning.hidden, tuning.learning_rate) == ((5, 7), 0.5)


def test_progress_rises_and_is_complete_only_at_the_end(gaussians):
    calls = []
    fit = cb.barycenter(gaussians, progress=lambda *call: calls.append(call))
    assert calls == sorted(calls, key=lambda call: call[0])
    assert all(done < expected for done, expected in calls[:-1])
    assert calls[-1] == (fit.info["steps"],) * 2
