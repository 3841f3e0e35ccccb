"""Look for mass far beyond the fit, as under a spike-and-slab prior. No draw from the fit lands there."""

import numpy as np

from consensus_bary.core.climb import Density
from consensus_bary.core.evidence import FarTail
from consensus_bary.core.mixture import Mixture

_SPACING = 3.5
_REACHES = 6 * _SPACING ** np.arange(3)  # in standard deviations


def heaviest_far_tail(fit: Mixture, density: Density, labels: list[str]) -> FarTail:
    """The variance that the fit lacks along each parameter's own axis, as a coarse sum over ∫ t² p(t) dt."""
    reaches = np.r_[_REACHES, -_REACHES]
    conditional_sd = np.linalg.norm(np.linalg.inv(np.linalg.cholesky(fit.cov)), axis=0) ** -1
    offsets = (reaches[:, None, None] * np.diag(conditional_sd)).reshape(-1, fit.dim)
    points = fit.mean + np.vstack([np.zeros(fit.dim), offsets])
    true, fitted = density(points)[0], fit.log_prob(points)
    if not np.isfinite(true[0]):
        return FarTail(labels[0], 0.0)  # the importance weights report a fit with no density
    excess = np.exp(np.minimum(true[1:] - true[0], 0)) - np.exp(np.minimum(fitted[1:] - fitted[0], 0))
    widths = np.abs(reaches) * np.log(_SPACING) / np.sqrt(2 * np.pi)
    missing = (reaches**2 * widths) @ np.maximum(excess, 0).reshape(len(reaches), fit.dim)
    return FarTail(labels[int(missing.argmax())], float(missing.max()))
