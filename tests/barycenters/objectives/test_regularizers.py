import pytest
import torch

from consensus_bary.barycenters.objectives.regularizers import REGULARIZERS


@pytest.mark.slow
@pytest.mark.parametrize("name", REGULARIZERS)
def test_the_plan_is_the_slope_of_the_penalty_and_never_overflows(name):
    violations = torch.tensor([-1e9, -3, 0.5, 7, 20, 1e9], requires_grad=True)
    expected = REGULARIZERS[name].penalty(violations)
    plan, penalty = REGULARIZERS[name].plan_and_penalty(violations.detach().clone())
    assert torch.isfinite(penalty).all()
    torch.testing.assert_close(penalty, expected.detach())
    torch.testing.assert_close(plan, torch.autograd.grad(expected.sum(), violations)[0])
