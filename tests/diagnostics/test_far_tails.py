import numpy as np
import pytest

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.far_tails import find_tail_components, measure_far_tail
from consensus_bary.diagnostics.importance import check_weights, weigh
from consensus_bary.diagnostics.verdict import judge_far_tail, judge_weights
from consensus_bary.finish.refine import refine
from consensus_bary.finish.reshape import reshape
from tests.densities import among_normals, labels, log_gamma, normal_mixture, rotation, student


def far_tail(batch, density, rng):
    return measure_far_tail(
        batch.fit,
        batch,
        find_tail_components(batch.fit, batch, density, rng),
        density,
        labels(batch.fit.dim),
        rng,
    )


def judged(odd, dim, seed):
    rng, density = np.random.default_rng(seed), among_normals(odd, 1, rotation(dim))
    fit, _ = refine(Mixture.gaussian(np.zeros(dim), np.eye(dim)), density, labels(dim), rng)
    batch, _ = reshape(weigh(fit, density, rng), density, rng)
    check = check_weights(batch, labels(dim))
    findings = judge_weights(check, dim, True) + judge_far_tail(far_tail(batch, density, rng), check.k_hat)
    return findings, np.sqrt(rotation(dim)[:, 0] @ batch.fit.cov @ rotation(dim)[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "odd_dim"), [(2, 1), (10, 1), (60, 1), (10, 3)])
@pytest.mark.parametrize(("share", "width"), [(0.1, 100.0), (0.01, 20.0)])
def test_a_slab_is_measured_in_any_direction(dim, odd_dim, share, width):
    slab = normal_mixture([1 - share, share], np.zeros(2), np.array([1, width]))
    density, rng = among_normals(slab, odd_dim, rotation(dim)), np.random.default_rng(0)
    batch = weigh(Mixture.gaussian(np.zeros(dim), np.eye(dim)), density, rng)
    assert far_tail(batch, density, rng).missing_variance == pytest.approx(share * width**2, rel=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("freedom", [2.5, 3.5])
def test_a_student_marginal_passes_only_if_it_is_right(freedom, seed):
    findings, spread = judged(student(freedom), 5, seed)
    assert findings or spread == pytest.approx(np.sqrt(freedom / (freedom - 2)), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("odd", [log_gamma, student(30)])
def test_mild_tails_pass(odd, seed):
    assert judged(odd, 5, seed)[0] == []
