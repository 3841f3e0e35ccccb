"""A scan of each group's integrand for a second peak, which quadrature would miss. For one term alone."""

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.integrated.conditional_modes import expand_at_modes
from consensus_bary.models.regression.integrated.integral import batches
from consensus_bary.models.regression.integrated.integrand import Given, Integrand

# In standard deviations of the peak that the nodes are on: close together near it, and far out.
_OFFSETS = np.sinh(np.linspace(-8, 8, 129))[:, None]
_BLOCK_VALUES = 200_000
_APART = 0.5


def second_peak_odds(integrand: Integrand, given: Given) -> Array:
    """At one point, the log height of each group's highest other peak over the first, or −∞ for none."""
    width, mode = _peak(integrand, given, None)
    z = mode + width * _OFFSETS
    heights = _log_heights(integrand, given, z)
    is_top = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]) & (abs(_OFFSETS[1:-1]) > _APART)
    if not is_top.any():
        return np.full(len(mode), -np.inf)
    # A far peak may be narrower than the scan's steps, so it is climbed.
    start = np.take_along_axis(z[1:-1], np.where(is_top, heights[1:-1], -np.inf).argmax(0)[None], 0)
    other = _peak(integrand, given, np.where(is_top.any(0), start, mode)[None])[1]
    first, scanned, climbed = _log_heights(integrand, given, np.vstack([mode, start, other]))
    return np.where(is_top.any(0), np.fmax(scanned, climbed) - first, -np.inf)


def _peak(integrand: Integrand, given: Given, start: Array | None) -> Array:
    return expand_at_modes(integrand, given, start).effects(integrand, given).affines[0][0, 0]


def _log_heights(integrand: Integrand, given: Given, z: Array) -> Array:
    """At (places, groups)."""
    found = []
    for span in batches(len(z), _BLOCK_VALUES // len(integrand.seen.y)):
        eta = given.fixed[0] + integrand.members[0].spread(given.mixing[0] * z[span]) * integrand.terms
        found.append(integrand.members[0].sum(next(integrand.kernel(given, [eta[None]]))[0]))
    return np.vstack(found) - z**2 / 2
