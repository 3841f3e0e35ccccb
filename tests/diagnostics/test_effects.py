import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.diagnostics.chains import judge_chains
from consensus_bary.diagnostics.effects import batch_spread_errors, effects_health, summarise_batches
from consensus_bary.diagnostics.evidence import ChainEvidence, Health


def summarise(chains):
    batches = chains.reshape(4, -1, 125, chains.shape[2])
    return summarise_batches(batches.mean(2), batches.var(2), chains.shape[1])


def test_batches_give_the_diagnostics_of_the_draws():
    chains = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((4, 2_500, 100)), axis=1)
    _, _, rhat, ess = summarise(chains)
    assert rhat[0] == pytest.approx(az.rhat(chains[..., 0], method="split"))
    assert np.median(ess) == pytest.approx(10_000 * 0.4 / 1.6, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "faulty"), [("none", False), ("apart", True), ("slow", True), ("rare", True)]
)
def test_one_bad_effect_among_many_is_found_behind_healthy_global_parameters(fault, faulty):
    chains = np.random.default_rng(0).standard_normal((4, 2_500, 300))
    chains[..., 0] = 1.5  # a constant is no fault
    chains[0, :, 77] += 0.5 * (fault == "apart")
    chains[..., 77] += (fault == "slow") * np.tile(np.repeat([-1, 1], 125), 10)
    chains[:, 900::1_000, 77] += (fault == "rare") * 40
    batches = chains.reshape(4, -1, 125, 300)
    errors = batch_spread_errors(batches.mean(2), batches.var(2))
    effects = effects_health(summarise(chains), errors, Layout((Variable.of_shape("u", [300]),)), 10_000)
    healthy = Health(10_000, 1.0, "mu", 9_000, 9_000, "mu", 0)
    findings = judge_chains(ChainEvidence(healthy, 0.01, "mu", None, None, effects))
    assert ["`u[77]`" in finding.reason for finding in findings] == [True] * faulty


@pytest.mark.parametrize(("ebfmi", "reasons"), [(0.9, []), (0.2, ["E-BFMI is 0.20"])])
def test_energy_is_judged(ebfmi, reasons):
    health = Health(10_000, 1.0, "mu", 9_000, 9_000, "mu", 0, 0, ebfmi)
    findings = judge_chains(ChainEvidence(health, 0.01, "mu", None, None))
    assert [finding.reason.partition(",")[0] for finding in findings] == reasons
