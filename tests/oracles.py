"""An oracle that iterates may stop short of its answer, so each is checked before a test trusts it."""

import arviz as az
import numpy as np

_NATS_SHORT = 1e-3
_RHAT = 1.02


def converged(fit):
    """Return a statsmodels fit that is at a maximum, by its optimiser's word and by a Newton step from it."""
    assert fit.mle_retvals["converged"] if hasattr(fit, "mle_retvals") else fit.converged
    estimates = np.ravel(fit.params, order="F")
    score = np.ravel(fit.model.score(estimates))
    information = -fit.model.hessian(estimates)
    assert np.linalg.eigvalsh(information).min() > 0
    assert score @ np.linalg.solve(information, score) / 2 < _NATS_SHORT
    return fit


def mixed(chains):
    """Return draws whose chains agree, and so do their halves. Each variable is (chain, draw, ...)."""
    for name, draws in chains.items():
        draws = np.asarray(draws)
        count = max(len(draws), 2)  # ArviZ needs two chains, so a single one is cut in two.
        for column in np.moveaxis(draws.reshape(count, -1, draws[0, 0].size), -1, 0):
            assert np.ptp(column) == 0 or az.rhat(column) < _RHAT, (name, az.rhat(column))
    return chains


def bures_barycenter(covariances, weights):
    """Return POT's barycenter of covariances. Its tolerance is absolute, so it gets unit scale."""
    import ot

    unit = np.trace(covariances[0])
    cov, log = ot.gaussian.bures_barycenter_fixpoint(covariances / unit, weights, eps=1e-13, log=True)
    assert log["final_diff"] < 1e-12
    return cov * unit
