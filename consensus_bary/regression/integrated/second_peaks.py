"""A scan of each group's integrand for a second peak, which quadrature would miss. For one term alone."""

from itertools import islice

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.core.search.second_peaks import DISTANCES, beyond_valleys
from consensus_bary.regression.integrated.conditional_modes import expand_at_modes
from consensus_bary.regression.integrated.integral import batches
from consensus_bary.regression.integrated.integrand import Given, Integrand

_BLOCK_VALUES = 200_000


def second_peak_odds(integrand: Integrand, given: Given) -> Array:
    """At one point, the log height of each group's highest other peak over the first, or −∞ for none."""
    width, mode = _peak(integrand, given, None)
    odds = np.full(len(mode), -np.inf)
    for outwards in (width, -width):
        profiles, gradients = _profiles(integrand, given, mode + outwards * DISTANCES[:, None])
        heights, distances = beyond_valleys(profiles, gradients * outwards, depth=0)
        if (is_found := heights > -np.inf).any():
            # A far peak may be narrower than the scan's steps, so it is climbed.
            start = mode + outwards * distances
            other = _peak(integrand, given, start[None, None])[1]
            first, scanned, climbed = _profiles(integrand, given, np.vstack([mode, start, other]))[0]
            odds = np.where(is_found, np.fmax(odds, np.fmax(scanned, climbed) - first), odds)
    return odds


def _peak(integrand: Integrand, given: Given, start: Array | None) -> Array:
    return expand_at_modes(integrand, given, start).effects(integrand, given).affines[0][0, 0]


def _profiles(integrand: Integrand, given: Given, z: Array) -> tuple[Array, Array]:
    """The log heights and their gradients, at (places, groups)."""
    (predictor,) = integrand.term_predictors
    members = integrand.members[0]
    found = []
    for span in batches(len(z), _BLOCK_VALUES // len(integrand.seen.y)):
        added = members.spread(given.root[0] * z[span]) * integrand.terms
        etas = [np.broadcast_to(fixed, (1, *added.shape)) for fixed in given.fixed[: predictor + 1]]
        etas[predictor] = etas[predictor] + added
        values, *_, grad_eta = islice(integrand.kernel(given, etas), predictor + 2)
        found.append([members.sum(values[0]), given.root[0] * members.sum(grad_eta[0] * integrand.terms)])
    heights, gradients = np.concatenate(found, axis=1)
    return heights - z**2 / 2, gradients - z
