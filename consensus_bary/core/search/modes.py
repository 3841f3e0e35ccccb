"""The modes that climbs reach, and which of them matter. Importance weights cannot see one that a fit misses.

Shards may lie far apart around one peak, so distance proves nothing, and their scatter can hide a valley. So
each start is climbed from, and only a valley between the optima means a second mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.numerics.peaks import Mode, polish
from consensus_bary.core.search.climbs import tops_of
from consensus_bary.core.search.screening import has_valley
from consensus_bary.core.search.starts import Start, starts_among, worth_following

MAX_MODES = 32
_SEARCHES = 4
_NEGLIGIBLE = 10.0  # nats
# A rough width is the widest of these, in the fit's standard deviations, that loses so few nats.
_WIDTHS = 3.0 ** np.arange(-7, 3)
_FALL = 1.5
_STOPS = np.array([0, 0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98, 1])


@dataclass(frozen=True)
class Peak:
    mode: Mode
    start: Start


def negligible_gap(distance: float = 3.0) -> float:
    """By how many nats a mode must be lighter than the heaviest, to be left out.

    Its part in a variance grows with the square of its `distance`, in the heaviest one's standard deviations.
    """
    return _NEGLIGIBLE + 2 * float(np.log(np.clip(distance, 1, 1e4)))


def is_negligible(mode: Mode, best: Mode) -> bool:
    """A optimum and its curvature may understate a mass, so each dimension is allowed a nat."""
    return mode.gap_below(best) > negligible_gap(best.distance_to(mode.point)) + len(best.point)


def weighty(modes: Sequence[Mode]) -> list[Mode]:
    """Those that matter, the highest first."""
    ordered = sorted(modes, key=lambda mode: -mode.log_density)
    return [mode for mode in ordered if not is_negligible(mode, ordered[0])]


def find_modes(density: Density, starts: list[Start]) -> list[Mode]:
    """Where there is no fit yet. The heaviest is first, and there may be none."""
    peaks = _with_new([], starts, tops_of(density, starts), density, None)
    return sorted((peak.mode for peak in peaks), key=lambda mode: -mode.log_mass)


def find_peaks(fit: Mixture, starts: list[Start], density: Density, known: Sequence[Mode] = ()) -> list[Peak]:
    """The `known` peaks, or else the fit's own, and then every other that a valley parts from the rest."""
    starts = worth_following(starts, fit)
    # The mean may sit on a saddle between two peaks, so the climb from it starts a little to one side.
    side = starts[0].point - fit.mean if starts else np.zeros(fit.dim)
    nudge = 0.1 * side / max(1.0, float(np.linalg.norm(fit.standardised(fit.mean + side[None]))))
    starts = [Start(fit.mean + nudge, is_visited=True), *starts]
    peaks = [Peak(mode, Start(mode.point)) for mode in known]
    return _with_new(peaks, starts, tops_of(density, starts, fit), density, fit)


def survey(modes: list[Mode], density: Density, rng: np.random.Generator) -> tuple[list[Mode], bool]:
    """Where there are two there may be more. Returns those that matter, and whether no more turned up."""
    if len(modes) < 2:
        return modes, True
    modes = weighty([polish(density, modes[0].point) or modes[0], *modes[1:]])
    for _ in range(_SEARCHES):
        found = find_peaks(modes[0].laplace, starts_among(modes, rng), density, known=modes)
        before = modes
        modes = weighty([peak.mode for peak in found])
        if len(modes) > MAX_MODES:
            break
        if all(any(mode is old for old in before) for mode in modes):
            return modes, True
    return modes[:MAX_MODES], False


def _with_new(
    peaks: list[Peak], starts: list[Start], optima: Array, density: Density, fit: Mixture | None
) -> list[Peak]:
    for start, optimum, value in zip(starts, optima, density(optima)[0], strict=True):
        if fit and not peaks:
            peaks.append(Peak(Mode(optimum, float(value), fit.factor), start))
        elif np.isfinite(value) and not _is_known(optimum, peaks, density):
            if mode := polish(density, optimum):
                peaks += [] if _is_known(mode.point, peaks, density) else [Peak(mode, start)]
            elif fit and start.is_visited:
                peaks.append(Peak(Mode(optimum, float(value), fit.factor), start))
            elif fit and (rough := _if_heavy(optimum, float(value), peaks[0].mode, density)):
                peaks.append(Peak(rough, start))
    return peaks


def _if_heavy(optimum: Array, value: float, home: Mode, density: Density) -> Mode | None:
    """A optimum that has no curvature to go by, if its widths along the axes show that it holds mass.

    It may be a kink, or be blurred by a quadrature. But an optimiser may also run down a funnel's empty neck.
    """
    if value < home.log_density - negligible_gap() - len(optimum):
        return None
    steps = _WIDTHS[:, None] * np.linalg.norm(home.factor, axis=1)
    falls = np.empty(steps.shape)
    for fall, moves in zip(falls, map(np.diag, steps), strict=True):
        fall[:] = value - np.minimum(density(optimum + moves)[0], density(optimum - moves)[0])
    widths = np.where(np.logical_and.accumulate(falls < _FALL), steps, steps[0] / 1e6).max(0)
    mode = Mode(optimum, value, np.diag(widths))
    return mode if home.log_mass - mode.log_mass < negligible_gap() else None


def _is_known(optimum: Array, peaks: list[Peak], density: Density) -> bool:
    """Whether some peak can be reached from here without crossing a valley."""
    if not peaks:
        return False
    # The first peak's width may be a fit's, which may span several modes.
    if any(peak.mode.distance_to(optimum) < (0.05 if peak is peaks[0] else 1.0) for peak in peaks):
        return True
    lines = np.vstack([optimum + np.outer(_STOPS, peak.mode.point - optimum) for peak in peaks])
    profiles = np.maximum(density(lines)[0], -1e300).reshape(len(peaks), -1)
    return not has_valley(profiles).all()
