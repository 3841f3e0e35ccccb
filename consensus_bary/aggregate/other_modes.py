"""Look for a peak of the full posterior that the fit misses. Importance weights cannot see one.

Shards may lie far apart around one peak, so distance proves nothing. A valley in the full density does.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.arrays import Array
from consensus_bary.core.climb import Density, climb
from consensus_bary.core.evidence import OtherMode
from consensus_bary.core.mixture import Mixture

_MAX_LEADS = 12
_MAX_CLIMBS = 4
_CLIMB_EVALUATIONS = 150
_STOPS = np.array([0, 0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98, 1])
_DIP = 0.5  # nats


@dataclass(frozen=True)
class Lead:
    """A place where a shard's chain, or its optimiser, came to rest."""

    shard: int
    point: Array
    visited: bool


def find_other_mode(fit: Mixture, leads: list[Lead], density: Density, labels: list[str]) -> OtherMode | None:
    """The highest peak that a valley parts from the fit's own."""
    factor = np.linalg.cholesky(fit.cov)
    leads = _most_scattered(leads, fit.mean, factor)
    profiles = _profiles(density, [lead.point for lead in leads], fit.mean)
    # Towards the middle of a single peak the density only rises.
    suspects = [lead for lead, profile in zip(leads, profiles, strict=True) if _fall(profile).max() > _DIP]
    if not suspects:
        return None
    # The mean may sit on a saddle between two peaks, so start a little towards the first suspect.
    nudge = suspects[0].point - fit.mean
    nudge *= 0.1 / max(1.0, float(np.linalg.norm(np.linalg.solve(factor, nudge))))
    home = _climb(density, fit.mean + nudge, factor)
    found = []
    for lead in suspects[:_MAX_CLIMBS]:
        peak = _climb(density, lead.point, factor)
        (profile,) = _profiles(density, [peak], home)
        if np.minimum(_fall(profile), _fall(profile[::-1])[::-1]).max() > _DIP:
            parameter = labels[int(np.argmax(np.abs(peak - home) / np.sqrt(np.diag(fit.cov))))]
            visited = lead.visited or any(_is_nearer(other, peak, home, factor) for other in suspects)
            found.append(OtherMode(lead.shard, parameter, float(profile[-1] - profile[0]), visited))
    return min(found, key=lambda mode: mode.log_density_gap, default=None)


def _is_nearer(lead: Lead, peak: Array, home: Array, factor: Array) -> bool:
    to_peak, to_home = (np.linalg.norm(np.linalg.solve(factor, lead.point - end)) for end in (peak, home))
    return lead.visited and bool(to_peak < to_home)


def _most_scattered(leads: list[Lead], centre: Array, factor: Array) -> list[Lead]:
    """Each next lead is the farthest from the centre and from those before it."""
    standard = np.linalg.solve(factor, (np.array([lead.point for lead in leads]) - centre).T).T
    distances = np.linalg.norm(standard, axis=1)
    chosen: list[Lead] = []
    while len(chosen) < _MAX_LEADS and (not chosen or distances.max() > 1):
        chosen.append(leads[farthest := int(distances.argmax())])
        distances = np.minimum(distances, np.linalg.norm(standard - standard[farthest], axis=1))
    return chosen


def _profiles(density: Density, starts: list[Array], end: Array) -> Array:
    lines = np.vstack([start + np.outer(_STOPS, end - start) for start in starts])
    return np.maximum(density(lines)[0], -1e300).reshape(len(starts), -1)


def _fall(profile: Array) -> Array:
    return np.maximum.accumulate(profile) - profile


def _climb(density: Density, start: Array, factor: Array) -> Array:
    def in_standard_units(offsets: Array) -> tuple[Array, Array]:
        values, gradients = density(start + offsets @ factor.T)
        return values, gradients @ factor

    return start + factor @ climb(in_standard_units, np.zeros(len(start)), _CLIMB_EVALUATIONS)
