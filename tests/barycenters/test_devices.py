import subprocess
import sys

import pytest
import torch

import consensus_bary as cb


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "mixture", "components": 3, "regularizer": "entropy"},
        {"start": "cold", "gradient": "score", "cyclical": "reversed"},
    ],
)
def test_a_step_keeps_every_tensor_on_the_device(trainer_for, gaussians, options):
    """The meta device holds no values, so reading one back, or mixing in a CPU tensor, raises."""
    trainer = trainer_for(gaussians, device="meta", **options)
    objective = trainer.step(1)
    assert {t.device.type for t in [objective, trainer.family.vector, *trainer.dual.parameters]} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore:The barycenter did not converge")
@pytest.mark.parametrize(
    "options", [{}, {"family": "mixture"}, {"cost": lambda x, y: ((x - y) ** 2).sum(-1)}]
)
def test_auto_takes_cuda_and_finds_the_answer(gaussians, pot_barycenter, options):
    fit = cb.barycenter(gaussians, max_steps=2000, **options)
    assert fit.info["device"] == "cuda"
    assert cb.bw_uvp(fit, pot_barycenter(gaussians)) < 0.5


def test_a_fit_gives_torch_back_as_it_was(gaussians):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad():
        assert cb.barycenter(gaussians, device="cpu").converged
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_num_threads() == threads


def test_closed_forms_and_saved_fits_need_no_torch(gaussians, tmp_path):
    cb.barycenter(gaussians).save(tmp_path / "fit.npz")
    script = """
import sys, numpy as np, consensus_bary as cb
inputs = list(np.random.default_rng(0).standard_normal((2, 100, 2)))
for method in ("gaussian", "location-scatter", "swiss", "consensus"):
    fit = cb.barycenter(inputs, method=method)
    fit.log_prob(fit.sample(3))
cb.Barycenter.load(sys.argv[1]).sample(3)
print("torch" in sys.modules)
"""
    command = [sys.executable, "-c", script, tmp_path / "fit.npz"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "False"
