"""Look for peaks of the full posterior that the fit misses. Importance weights cannot see one.

Shards may lie far apart around one peak, so distance proves nothing, and their scatter can hide a valley.
So each lead first climbs the full density. A valley between the tops that they reach means a second mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, climb, in_lockstep, in_units
from consensus_bary.core.numerics.peaks import Mode, polish
from consensus_bary.diagnostics.evidence import OtherMode
from consensus_bary.diagnostics.far_tails import RADII

# From shards whose own leads agree, and from those that have shown more than one mode.
_MAX_PLAIN_LEADS, _MAX_DIVIDED_LEADS = 12, 48
_APART = 2.0  # standard deviations, within a shard
# In standard deviations. These shrink as the data grow, while the modes stay where they are.
_GUESS_RADII = (*RADII * 3, *(260.0, 900.0, 3_200.0, 11_000.0) * 2)
_CLIMB_EVALUATIONS = 150
_STOPS = np.array([0, 0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98, 1])
_DIP = 0.5  # nats


@dataclass(frozen=True)
class ClimbStart:
    """A place from which to climb: where a shard's chain or optimiser came to rest, or a guess."""

    shard: int | None
    point: Array
    visited: bool  # by a chain


@dataclass(frozen=True)
class Peak:
    mode: Mode
    lead: ClimbStart


def scattered_starts(fit: Mixture, rng: np.random.Generator) -> Array:
    """Mirrored guesses on the fit's own scale, and the fit with every sign reversed."""
    radii = np.array(_GUESS_RADII)[:, None]
    offsets = radii * rng.normal(size=(len(radii), fit.dim)) @ fit.factor.T
    return np.vstack([fit.mean + offsets, fit.mean - offsets, -fit.mean])


def find_peaks(
    fit: Mixture, leads: list[ClimbStart], density: Density, known: Sequence[Mode] = ()
) -> list[Peak]:
    """The `known` peaks, or else the fit's own, and then every other that a valley parts from the rest."""
    standard = in_units(density, fit.mean, fit.factor)
    starts = fit.standardised(np.array([lead.point for lead in leads]))
    chosen = _worth_following(leads, starts)
    # The mean may sit on a saddle between two peaks, so the climb from it starts a little to one side.
    nudge = 0.1 * starts[chosen[0]] / max(1.0, float(np.linalg.norm(starts[chosen[0]])))
    jobs = [partial(_climb, start) for start in (nudge, *starts[chosen])]
    tops = np.array(in_lockstep(standard, jobs))
    peaks = [Peak(mode, ClimbStart(None, mode.point, False)) for mode in known]
    followed = [ClimbStart(None, fit.mean, True), *(leads[index] for index in chosen)]
    for lead, top, log_density in zip(
        followed, fit.mean + tops @ fit.factor.T, standard(tops)[0], strict=True
    ):
        if peaks and (not np.isfinite(log_density) or _is_known(top, peaks, density)):
            continue
        mode = polish(density, top) if peaks else None
        # An optimiser alone may have run down the neck of a funnel, where there is no mass.
        if (mode and not _is_known(mode.point, peaks, density)) or (lead.visited and not mode):
            peaks.append(Peak(mode or Mode(top, float(log_density), fit.factor), lead))
    return peaks


def highest_other_mode(peaks: list[Peak], fit: Mixture, labels: list[str]) -> OtherMode | None:
    home, found = peaks[0].mode, []
    for peak in peaks[1:]:
        parameter = labels[int(np.argmax(np.abs(peak.mode.point - home.point) / np.sqrt(np.diag(fit.cov))))]
        found.append(OtherMode(peak.lead.shard, parameter, peak.mode.gap_below(home), peak.lead.visited))
    return min(found, key=lambda mode: mode.log_density_gap, default=None)


def _worth_following(leads: list[ClimbStart], starts: Array) -> list[int]:
    """Chains first, then the shards' optimisers, then guesses."""
    by_shard: dict[int | None, list[int]] = {}
    for index, lead in enumerate(leads):
        known = by_shard.setdefault(lead.shard, [])
        if (np.linalg.norm(starts[known] - starts[index], axis=1) > _APART).all():
            known.append(index)
    guesses = by_shard.pop(None, [])
    plain = [known[0] for known in by_shard.values() if len(known) == 1]
    divided = [index for known in by_shard.values() if len(known) > 1 for index in known]
    chosen = _most_scattered(plain, starts, _MAX_PLAIN_LEADS)
    chosen += _most_scattered(divided, starts, _MAX_DIVIDED_LEADS)
    return sorted(chosen, key=lambda index: not leads[index].visited) + guesses


def _most_scattered(among: list[int], starts: Array, most: int) -> list[int]:
    """Each next lead is the farthest from the centre and from those before it."""
    distances = np.linalg.norm(starts[among], axis=1)
    chosen: list[int] = []
    while len(chosen) < min(most, len(among)):
        chosen.append(among[int(distances.argmax())])
        distances = np.minimum(distances, np.linalg.norm(starts[among] - starts[chosen[-1]], axis=1))
    return chosen


def _climb(start: Array, density: Density) -> Array:
    return climb(density, start, _CLIMB_EVALUATIONS, tolerance=0.01)


def _is_known(top: Array, peaks: list[Peak], density: Density) -> bool:
    """Whether some peak can be reached from here without crossing a valley."""
    # The first peak's width is the fit's, which may span several modes.
    if any(peak.mode.is_near(top, 0.05 if peak is peaks[0] else 1.0) for peak in peaks):
        return True
    lines = np.vstack([top + np.outer(_STOPS, peak.mode.point - top) for peak in peaks])
    profiles = np.maximum(density(lines)[0], -1e300).reshape(len(peaks), -1)
    left, right = np.maximum.accumulate(profiles, 1), np.maximum.accumulate(profiles[:, ::-1], 1)[:, ::-1]
    return bool(((np.minimum(left, right) - profiles).max(1) <= _DIP).any())
