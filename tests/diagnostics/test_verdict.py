from dataclasses import replace

import numpy as np
import pytest

import consensus_bary as cb
from consensus_bary.core.draws import Draws, Layout, Variable
from consensus_bary.diagnostics.evidence import Refinement, Verdict, WeightCheck
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.diagnostics.verdict import judge_refinement, judge_shards, judge_solver, judge_weights
from tests.support import ROOT, own_program

GOOD = WeightCheck(4_000, 3_900, 0.2, 0.0, 0.01, 0.01, "tau", 0.0)
BREAKERS = ROOT / "workflows" / "models"


def health(values=lambda x: x, **stats):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(2_000, 2))
    columns[:, 1] = values(columns[:, 1])
    usual = {"diverging": np.zeros(2_000), "tree_depth": np.full(2_000, 3), "energy": rng.normal(size=2_000)}
    return measure_health(Draws(Layout((Variable("a"), Variable("b"))), columns, (500,) * 4, usual | stats))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"values": lambda x: x + np.repeat([0, 0, 0, 9], 500)}, "for `b`"),
        ({"values": lambda x: x[:40].repeat(50)}, "effective sample size of `b`"),
        ({"diverging": np.arange(2_000) < 50}, "50 of 2,000 transitions diverged"),
        ({"tree_depth": np.full(2_000, 10)}, "maximum tree depth"),
        ({"energy": np.arange(2_000.0)}, "E-BFMI"),
    ],
)
def test_an_unhealthy_shard_is_named(fault, words):
    (finding,) = judge_shards([health(), health(**fault), health()])
    assert finding.status == "warning"
    assert finding.reason.startswith("Shard 2 is unhealthy")
    assert words in finding.reason


@pytest.mark.parametrize(
    ("change", "dim", "status"),
    [
        ({}, 5, "ok"),
        ({"k_hat": 0.72, "ess": 3_804}, 5, "ok"),
        ({"ess": 1_500}, 200, "ok"),
        ({"ess": 1_500}, 5, "warning"),
        ({"k_hat": 0.55, "ess": 1_500}, 200, "warning"),
        ({"k_hat": 0.8, "ess": 2_500}, 5, "warning"),
        ({"estimated_error": 2}, 5, "warning"),
        ({"marginal_gap": 0.1}, 5, "warning"),
        ({"rejected_share": 0.01}, 5, "warning"),
        ({"estimated_error": 6}, 5, "failed"),
        ({"k_hat": 3.5, "ess": 3}, 5, "failed"),
    ],
)
def test_weights(change, dim, status):
    verdict = Verdict(tuple(judge_weights(replace(GOOD, **change), dim, refined=True)))
    assert verdict.status == status
    assert all("tau" in reason for reason in verdict.reasons)


def test_an_unfinished_solver_or_refinement_is_a_warning():
    findings = judge_solver(False, {"reason": "it still moved"}) + judge_refinement(
        Refinement(False, [], "tau")
    )
    assert [finding.status for finding in findings] == ["warning", "warning"]


def run_breaker(name, data, **options):
    split = [key for key, value in data.items() if np.ndim(value)]
    with pytest.warns(cb.ConsensusBaryWarning, match="The verdict is"):
        return cb.run(
            data,
            model=BREAKERS / name,
            split=split,
            size="N",
            draws=400,
            method="gaussian",
            finish="fit",
            **options,
        )


@pytest.mark.slow
@pytest.mark.parametrize("refine", [True, False])
def test_a_sign_that_the_data_leave_open_fails(refine):
    x, error = np.random.default_rng(0).normal(size=(2, 1_000))
    result = run_breaker("unknown_sign.stan", {"N": 1_000, "x": x, "y": 2 * x + error}, refine=refine)
    assert result.verdict == "failed"
    assert "second mode" in result.reasons[0]
    assert "differs most in `a`" in result.reasons[0]


@pytest.mark.slow
def test_label_switching_fails():
    rng = np.random.default_rng(0)
    result = run_breaker("label_switching.stan", {"N": 400, "y": rng.normal(rng.choice([-2, 2], 400))})
    assert result.verdict == "failed"


@pytest.mark.slow
def test_a_mode_far_from_stans_own_starts_fails(tmp_path):
    source = (BREAKERS / "unknown_sign.stan").read_text()
    moved = tmp_path / "moved.stan"
    moved.write_text(
        source.replace("normal(0, 2)", "normal(10, 20)").replace("square(a)", "square(a / 10 - 1)")
    )
    x, error = np.random.default_rng(0).normal(size=(2, 1_000))
    assert run_breaker(moved, {"N": 1_000, "x": x, "y": x + error}).verdict == "failed"


@pytest.mark.slow
def test_a_funnel_is_not_ok():
    data = {"N": 500, "J": 10, "group": np.tile(np.arange(1, 11), 50)}
    result = run_breaker("funnel.stan", data | {"y": np.random.default_rng(0).normal(0, 10, 500)})
    assert result.verdict in ("warning", "failed")


@pytest.mark.slow
def test_the_best_mode_is_followed_though_no_chain_starts_there():
    prior = "a ~ normal(20, 5); target += -c^4 - 0.001 * c^2;"
    result = run_breaker(*own_program("real a; real c;", prior, "square(a / 10 - 1) * x"), shards=4)
    assert "second mode" in result.reasons[0]


@pytest.mark.slow
def test_a_slab_along_a_ridge_fails():
    prior = "a ~ normal(0, 100); target += log_mix(0.9, normal_lpdf(b | 0, 0.03), normal_lpdf(b | 0, 3));"
    result = run_breaker(*own_program("real a; real b;", prior, "(a + b) * x"))
    assert result.verdict == "failed"


@pytest.mark.slow
def test_combining_with_a_model_looks_for_modes():
    program, data = own_program("real a;", "a ~ normal(0, 2);", "square(a) * x")
    shards = [{"a": draws} for draws in np.random.default_rng(0).normal(1, 0.016, (4, 1, 1_000))]
    options = {"model": program, "data": data, "split": "x,y", "size": "N", "method": "gaussian"}
    with pytest.warns(cb.ConsensusBaryWarning, match="second mode"):
        assert cb.combine(shards, tempering="likelihood", finish="fit", **options).verdict == "failed"


@pytest.mark.slow
def test_a_spike_too_small_to_hit_by_chance_fails():
    prior = "target += log_mix(0.5, normal_lpdf(b | 0, 0.002), normal_lpdf(b | 0, 1));"
    result = run_breaker(*own_program("real a; vector[3] b;", prior, "a * x"))
    assert result.verdict == "failed"
