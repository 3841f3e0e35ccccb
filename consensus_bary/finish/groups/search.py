"""The search for a multilevel posterior's modes. No theorem gives such a model just one.

With the group scales small, the coefficients follow the differences between groups, and with the scales large
those within them. So each scale is held at both ends while the rest settles, and is then let go. Where the
effects may have modes of their own, each level is scanned for a second peak. A user's program is also climbed
from random places, and from each mode's mirror images. A mode that none of these leads to is missed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.finish.groups.atlas import GroupAtlas
from consensus_bary.finish.groups.effect_modes import EffectPeak
from consensus_bary.finish.groups.learning import NO_START, GroupMode
from consensus_bary.finish.groups.marginal import Marginal
from consensus_bary.finish.groups.mixture import ModeMixture

MAX_MODES = 8
_SMALL, _LARGE = -3.0, 2.0  # from a log scale or from zero, whichever goes further
_MOST_SCALES = 12  # that are moved alone
_RETREATS = 3  # of a start whose climb stalls, each time halfway back
_RANDOM_STARTS = 2  # and their mirror images
_SAME_GLOBALS, _SAME_EFFECTS = 3.0, 4.0  # standard deviations
_NEGLIGIBLE = 10.0  # nats below the heaviest mode, on top of what its distance adds to a variance
_MOST_EFFECT_PEAKS = 3  # that are climbed from one mode. Their combinations are modes too.
_WORTH_NAMING = -6.0  # the log odds of a peak that was not climbed


class Start(NamedTuple):
    guess: Marginal
    effects: Array | None = None
    held: tuple[int, ...] = ()


@dataclass(frozen=True)
class Searcher:
    """What the workers do for the search, and what the model says of itself."""

    climb: Callable[[list[Start]], list[GroupMode | None]]
    effect_peaks: (
        Callable[[GroupAtlas], list[EffectPeak]] | None
    )  # None if the effects have one mode, given θ
    scales: Sequence[int]  # besides those that the climbs find
    is_program: bool


@dataclass
class FoundModes:
    modes: list[GroupMode]  # that may hold mass, the heaviest first
    kept_finding_more: bool  # than the `unweighed` peaks account for
    unweighed: list[EffectPeak]
    stalled: list[int]  # the scales from whose far ends no climb came to rest

    @property
    def mixture(self) -> ModeMixture:
        return ModeMixture(
            tuple(mode.atlas for mode in self.modes), np.array([m.log_mass for m in self.modes])
        )


def search_modes(guess: Mixture, searcher: Searcher, rng: np.random.Generator) -> FoundModes:
    far = rng.uniform(-2, 2, (_RANDOM_STARTS * searcher.is_program, guess.dim))
    starts = [Start(Marginal.gaussian(guess.mean, guess.factor))]
    known = _with_new([], searcher.climb(starts + [Start(Marginal.near(theta)) for theta in (*far, *-far)]))
    if not known:
        raise RunError(NO_START)
    if searcher.is_program:  # zero effects may be a saddle, as in a product of two of them
        known = _with_new(known, searcher.climb(_random_starts(_weighty(known)[0].atlas, rng)))
    found, stalled = _climb_from_scales(_weighty(known)[0].atlas, searcher)
    known = _with_new(known, found)

    explored: list[GroupMode] = []
    unweighed: list[EffectPeak] = []
    while waiting := [mode for mode in _weighty(known) if not any(mode is other for other in explored)]:
        explored.append(waiting[0])
        atlas = waiting[0].atlas
        peaks = searcher.effect_peaks(atlas) if searcher.effect_peaks else []
        likely = [peak for peak in peaks if peak.is_certain and peak.log_odds > _WORTH_NAMING]
        if len(likely) > _MOST_EFFECT_PEAKS:  # too many combinations to weigh: only a better mode is followed
            unweighed, peaks = likely, [peak for peak in likely if peak.log_odds > -_WORTH_NAMING]
            starts = [_moved_start(atlas, peaks)] if peaks else []
        else:
            others = [peak for peak in peaks if peak not in likely][:_MOST_EFFECT_PEAKS]
            starts = [_moved_start(atlas, [peak]) for peak in likely + others]
        starts += _mirror_starts(atlas) if searcher.is_program else []
        known = _with_new(known, searcher.climb(starts))
        if len(_weighty(known)) > MAX_MODES or (unweighed and len(explored) > 1):
            return FoundModes(_weighty(known)[:MAX_MODES], not unweighed, unweighed, stalled)
    return FoundModes(_weighty(known), False, unweighed, stalled)


def _centre(atlas: GroupAtlas) -> tuple[Array, Array]:
    point, tiers = atlas.place(np.zeros(atlas.dim))[0], atlas.conditional.tiers
    return point[tiers.globals], point[tiers.effects]


def _group_scales(atlas: GroupAtlas) -> tuple[int, ...]:
    return tuple(np.flatnonzero(atlas.conditional.prior.powers.any(0)).tolist())


def _climb_from_scales(atlas: GroupAtlas, searcher: Searcher) -> tuple[list[GroupMode | None], list[int]]:
    """The modes that are reached, and the scales from which none was. Far out, a likelihood may overflow."""
    ends, found = list(_far_scales(atlas, searcher.scales)), []
    for _ in range(1 + _RETREATS):
        found += (modes := searcher.climb([_rescaled_start(atlas, held, theta) for held, theta in ends]))
        ends = [
            (held, (theta + atlas.marginal.mean) / 2)
            for (held, theta), mode in zip(ends, modes, strict=True)
            if not (mode and mode.is_settled)
        ]
    return found, sorted({index for held, _ in ends for index in held})


def _far_scales(atlas: GroupAtlas, declared: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Array]]:
    """The coordinates that are moved, and the θ that results: the group scales together, and each alone."""
    together = _group_scales(atlas)
    alone = list(dict.fromkeys([*together, *declared]))[:_MOST_SCALES]
    for held in dict.fromkeys([together, *((index,) for index in alone)]):
        for shift, further in ((_SMALL, np.minimum), (_LARGE, np.maximum)) if held else ():
            theta = atlas.marginal.mean.copy()
            theta[list(held)] = further(theta[list(held)], 0) + shift
            yield held, theta


def _rescaled_start(atlas: GroupAtlas, held: tuple[int, ...], theta: Array) -> Start:
    """The effects shrink with a scale, and stay where they are if it grows."""
    (before, effects), prior, tiers = _centre(atlas), atlas.conditional.prior, atlas.conditional.tiers
    origins, _ = prior.standardising(tiers)
    growths = np.exp(prior.powers @ (theta - before))
    is_centred = np.isin(np.arange(len(tiers)), list(prior.centrings))
    factors = np.minimum(np.where(is_centred, growths, 1 / growths), 1)
    return Start(
        replace(atlas.marginal, mean=theta), origins + tiers.spread(factors) * (effects - origins), held
    )


def _random_starts(atlas: GroupAtlas, rng: np.random.Generator) -> list[Start]:
    origins, units = atlas.conditional.prior.standardising(atlas.conditional.tiers)
    noises = rng.standard_normal((_RANDOM_STARTS, len(units)))
    return [Start(atlas.marginal, origins + units * noise) for noise in noises]


def _mirror_starts(atlas: GroupAtlas) -> list[Start]:
    """With the signs reversed: of the effects, of the global parameters other than scales, and of both."""
    theta, effects = _centre(atlas)
    mirrored = Marginal.near(np.where(np.isin(np.arange(len(theta)), _group_scales(atlas)), theta, -theta))
    return [Start(atlas.marginal, -effects), Start(mirrored, effects), Start(mirrored, -effects)]


def _moved_start(atlas: GroupAtlas, peaks: list[EffectPeak]) -> Start:
    """With some effects at their other peaks, and the scales that go with that."""
    (theta, effects), prior, tiers = _centre(atlas), atlas.conditional.prior, atlas.conditional.tiers
    origins, units = prior.standardising(tiers)
    before = (effects - origins) / units
    effects[[peak.effect for peak in peaks]] = [peak.value for peak in peaks]
    added = ((effects - origins) / units) ** 2 - before**2
    for tier, span in enumerate(tiers.spans):
        if (powers := prior.powers[tier]).any():
            growth = np.sqrt(max(1 + added[span].mean(), 0.01))
            theta = theta + np.log(growth) * powers / powers.dot(powers)
            effects[span] /= 1 if tier in prior.centrings else growth
    return Start(replace(atlas.marginal, mean=theta), effects)


def _with_new(known: list[GroupMode], found: list[GroupMode | None]) -> list[GroupMode]:
    """A later climb to the same mode must be clearly better, so that rounding does not choose among them."""
    known = list(known)
    for mode in filter(None, found):
        same = [k for k, other in enumerate(known) if _are_same(mode, other)]
        if not same:
            known.append(mode)
        elif (mode.is_settled, mode.log_mass - 1) > (known[same[0]].is_settled, known[same[0]].log_mass):
            known[same[0]] = mode
    return known


def _weighty(modes: list[GroupMode]) -> list[GroupMode]:
    """A climb that never settled counts only if it went highest."""
    best, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    others = [mode for mode in others if mode.is_settled]
    reach = [2 * np.log(np.clip(_distances(best, mode).max(), 1, 1e4)) for mode in others]
    return [best] + [
        mode
        for mode, nats in zip(others, reach, strict=True)
        if best.log_mass - mode.log_mass < _NEGLIGIBLE + nats
    ]


def _are_same(one: GroupMode, other: GroupMode) -> bool:
    """The lighter of two climbs may have left some effect with a poor width, which is not held against it."""
    lighter, heavier = sorted((one, other), key=lambda mode: mode.log_mass)
    in_globals, in_effects = _distances(heavier, lighter)
    return bool(
        max(in_globals, _distances(lighter, heavier)[0]) < _SAME_GLOBALS and in_effects < _SAME_EFFECTS
    )


def _distances(home: GroupMode, other: GroupMode) -> Array:
    """In the standard deviations at home: of the global parameters together, and of the furthest effect."""
    with np.errstate(all="ignore"):
        position = home.atlas.locate(other.atlas.place(np.zeros(other.atlas.dim))[0])
        t, noise = np.split(position, [len(home.atlas.marginal.mean)])
        return np.nan_to_num([np.linalg.norm(t), np.abs(noise).max()], nan=np.inf, posinf=np.inf)
