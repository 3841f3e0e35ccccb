"""The search for a multilevel posterior's modes. No theorem gives such a model just one.

With the group scales small, the coefficients follow the differences between groups, and with the scales large
those within them. So each scale is held at both ends while the rest settles, and is then let go. Where the
effects may have modes of their own, each level is scanned for a second peak. A model of unknown form is also
climbed from random places, and from each mode's mirror images. A mode that none of these leads to is missed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, stream
from consensus_bary.core.search.modes import negligible_gap
from consensus_bary.core.search.starts import Proposed, Start, holding, random_starts
from consensus_bary.finish.mcmc.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.adaptation import Map
from consensus_bary.finish.mcmc.multilevel.effect_modes import EffectPeak, effect_peaks
from consensus_bary.finish.mcmc.multilevel.given_effects import optima_given_effects
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.transform import GroupTransform
from consensus_bary.finish.mcmc.multilevel.variational import NO_START, GroupMode, VariationalFit
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import Properties

MAX_MODES = 8
_SMALL = -3.0  # from a log scale or from zero, whichever goes further
_LARGE = 2.0  # likewise
_MOST_SCALES = 12  # that are moved alone
# More than so many are screened, with so many evaluations while they are held.
_FEW_ENDS = 8
_SETTLING = 15
_RETREATS = 3  # of a start whose climb stalls, each time halfway back
_RANDOM_STARTS = 2  # and their mirror images
_SAME_GLOBALS = 3.0  # standard deviations
_SAME_EFFECTS = 4.0  # standard deviations
_MOST_EFFECT_PEAKS = 3  # that are climbed from one mode. Their combinations are modes too.
_WORTH_NAMING = -6.0  # the log odds of a peak that was not climbed


class GroupStart(NamedTuple):
    guess: Marginal
    effects: Array | None = None
    held: tuple[int, ...] = ()
    lets_go: bool = True  # of the `held` coordinates, once the others have settled


@dataclass
class FoundModes:
    modes: list[GroupMode]  # that may hold mass, the heaviest first
    kept_finding_more: bool  # than the `unweighed` peaks account for
    unweighed: list[EffectPeak]
    stalled: list[int]  # the scales from whose far ends no climb came to rest

    @property
    def mixture(self) -> ModeMixture:
        transforms, log_masses, _, are_shelves = zip(*self.modes, strict=True)
        return ModeMixture(transforms, np.array(log_masses), tuple(np.flatnonzero(are_shelves).tolist()))


def search_modes(
    guess: Mixture, properties: Properties, propose: Callable[[Mixture], Proposed], run: Map, seed: int
) -> FoundModes:
    """`propose` gives the starts that the model would have without its groups, around a fit."""

    def climb(starts: list[GroupStart]) -> list[GroupMode | None]:
        settled = [mode for mode in known if mode.is_settled]
        return [
            settled[end] if isinstance(end, int) else end
            for end in run(_climb, [(start, seed, settled) for start in starts])
        ]

    rng = stream(seed, "far starts")
    is_blind = not properties.has_known_form
    far = random_starts(guess.dim, rng, _RANDOM_STARTS * is_blind)
    starts = [GroupStart(Marginal.gaussian(guess.mean, guess.factor))]
    known: list[GroupMode] = []
    known = _with_new(known, climb(starts))
    known = _with_new(known, climb([GroupStart(Marginal.near(start.point)) for start in far]))
    if not known:
        raise RunError(NO_START)
    if is_blind:  # zero effects may be a saddle, as in a product of two of them
        known = _with_new(known, climb(_random_starts(_weighty(known)[0].transform, rng)))
    home = _weighty(known)[0].transform
    proposed = None if is_blind else propose(home.marginal.fit)
    if not proposed or proposed.candidates or not all(start.held for start in proposed.starts):
        (optima,) = run(optima_given_effects, [(home, proposed, seed)])
        known = _with_new(
            known, climb([GroupStart(Marginal.near(theta), effects) for theta, effects in optima])
        )
    home = _weighty(known)[0].transform
    ends = list(_far_scales(home, properties.scales))
    if properties.is_log_concave and len(ends) > _FEW_ENDS:
        ends = [end for some in run(_straying, [(home, ends[k::2], seed) for k in (0, 1)]) for end in some]
    found, stalled = _climb_from_scales(home, ends, climb)
    known = _with_new(known, found)
    known = _with_new(known, climb(_peak_starts(_weighty(known)[0].transform, properties)))

    explored: list[GroupMode] = []
    unweighed: list[EffectPeak] = []
    while waiting := [mode for mode in _weighty(known) if not any(mode is other for other in explored)]:
        explored.append(waiting[0])
        transform = waiting[0].transform
        peaks = [] if properties.is_log_concave else run(effect_peaks, [(transform,)])[0]
        likely = [peak for peak in peaks if peak.is_certain and peak.log_odds > _WORTH_NAMING]
        if len(likely) > _MOST_EFFECT_PEAKS:  # too many combinations to weigh: only a better mode is followed
            unweighed = likely
            peaks = [peak for peak in likely if peak.log_odds > -_WORTH_NAMING]
            starts = [_moved_start(transform, peaks)] if peaks else []
        else:
            others = [peak for peak in peaks if peak not in likely][:_MOST_EFFECT_PEAKS]
            starts = [_moved_start(transform, [peak]) for peak in likely + others]
            if len(explored) == 1:
                starts += _shelf_starts(transform, [peak for peak in others if not peak.is_certain])
        starts += _mirror_starts(transform) if is_blind else []
        known = _with_new(known, climb(starts))
        if len(_weighty(known)) > MAX_MODES or (unweighed and len(explored) > 1):
            return FoundModes(_weighty(known)[:MAX_MODES], not unweighed, unweighed, stalled)
    return FoundModes(_weighty(known), False, unweighed, stalled)


def only_mode(guess: Mixture, run: Map, seed: int) -> FoundModes:
    """Of a model that is known to have no other."""
    (mode,) = run(_climb, [(GroupStart(Marginal.gaussian(guess.mean, guess.factor)), seed, [])])
    if not mode:
        raise RunError(NO_START)
    return FoundModes([mode], False, [], [])


def _climb(model: Model, start: GroupStart, seed: int, known: list[GroupMode]) -> GroupMode | int | None:
    """The mode that is reached, or its number if it is known. A rough climb shows that for far less work."""

    def matches(mode: GroupMode) -> list[int]:
        return [k for k, old in enumerate(known) if _are_same(old, mode._replace(log_mass=-np.inf))]

    if (
        known
        and (rough := VariationalFit(model, seed, True, lambda mode: bool(matches(mode))).start(*start))
        and (numbers := matches(rough))
    ):
        return numbers[0]
    return VariationalFit(model, seed).start(*start)


def _centre(transform: GroupTransform) -> tuple[Array, Array]:
    point = transform.centre
    terms = transform.conditional.terms
    return point[terms.globals], point[terms.effects]


def _group_scales(transform: GroupTransform) -> tuple[int, ...]:
    return tuple(np.flatnonzero(transform.conditional.prior.powers.any(0)).tolist())


def _climb_from_scales(
    transform: GroupTransform, ends: list[Start], climb: Callable[[list[GroupStart]], list[GroupMode | None]]
) -> tuple[list[GroupMode | None], list[int]]:
    """The modes that are reached, and the scales from which none was. Far out, a likelihood may overflow."""
    found = []
    for _ in range(1 + _RETREATS):
        found += (modes := climb([_rescaled_start(transform, end.held, end.point) for end in ends]))
        ends = [
            end._replace(point=(end.point + transform.marginal.mean) / 2)
            for end, mode in zip(ends, modes, strict=True)
            if not (mode and mode.is_settled)
        ]
    return found, sorted({index for end in ends for index in end.held})


def _far_scales(transform: GroupTransform, declared: Sequence[int]) -> Iterator[Start]:
    """With the group scales together, and each alone."""
    together = _group_scales(transform)
    alone = list(dict.fromkeys([*together, *declared]))[:_MOST_SCALES]
    for held in dict.fromkeys([together, *((index,) for index in alone)]):
        for shift, further in ((_SMALL, np.minimum), (_LARGE, np.maximum)) if held else ():
            theta = transform.marginal.mean
            yield holding(theta, held, further(theta[list(held)], 0) + shift, _SETTLING)


def _straying(model: Model, home: GroupTransform, ends: list[Start], seed: int) -> list[Start]:
    """The ends from which the mode's own lower bound does not lead back to it. One batch climbs from all."""
    distances = VariationalFit(model, seed, is_rough=True).distances_left(home, ends, _SAME_GLOBALS)
    return [end for end, distance in zip(ends, distances, strict=True) if not distance < _SAME_GLOBALS]


def _rescaled_start(transform: GroupTransform, held: tuple[int, ...], theta: Array) -> GroupStart:
    """The effects shrink with a scale, and stay where they are if it grows."""
    before, effects = _centre(transform)
    prior = transform.conditional.prior
    terms = transform.conditional.terms
    origins, _ = prior.standardising(terms)
    growths = np.exp(prior.powers @ (theta - before))
    is_centred = np.isin(np.arange(len(terms)), list(prior.centrings))
    factors = np.minimum(np.where(is_centred, growths, 1 / growths), 1)
    return GroupStart(
        replace(transform.marginal, mean=theta), origins + terms.spread(factors) * (effects - origins), held
    )


def _peak_starts(transform: GroupTransform, properties: Properties) -> list[GroupStart]:
    """With each coefficient held at the peak of its heavy-tailed prior."""
    theta = transform.marginal.mean
    peaks = list(properties.prior_peaks(theta).items())[:_MOST_SCALES]
    return [
        _rescaled_start(transform, (k,), np.where(np.arange(len(theta)) == k, peak, theta))
        for k, (peak, _) in peaks
    ]


def _random_starts(transform: GroupTransform, rng: np.random.Generator) -> list[GroupStart]:
    origins, units = transform.conditional.prior.standardising(transform.conditional.terms)
    noises = rng.standard_normal((_RANDOM_STARTS, len(units)))
    return [GroupStart(transform.marginal, origins + units * noise) for noise in noises]


def _mirror_starts(transform: GroupTransform) -> list[GroupStart]:
    """With the signs reversed: of the effects, of the global parameters other than scales, and of both."""
    theta, effects = _centre(transform)
    mirrored = Marginal.near(
        np.where(np.isin(np.arange(len(theta)), _group_scales(transform)), theta, -theta)
    )
    return [
        GroupStart(transform.marginal, -effects),
        GroupStart(mirrored, effects),
        GroupStart(mirrored, -effects),
    ]


def _moved_start(transform: GroupTransform, peaks: list[EffectPeak]) -> GroupStart:
    """With some effects at their other peaks, and the scales that go with that."""
    theta, effects = _centre(transform)
    prior = transform.conditional.prior
    terms = transform.conditional.terms
    origins, units = prior.standardising(terms)
    before = (effects - origins) / units
    effects[[peak.effect for peak in peaks]] = [peak.value for peak in peaks]
    added = ((effects - origins) / units) ** 2 - before**2
    for term, span in enumerate(terms.spans):
        if (powers := prior.powers[term]).any():
            growth = np.sqrt(max(1 + added[span].mean(), 0.01))
            theta = theta + np.log(growth) * powers / powers.dot(powers)
            effects[span] /= 1 if term in prior.centrings else growth
    return GroupStart(replace(transform.marginal, mean=theta), effects)


def _shelf_starts(transform: GroupTransform, peaks: list[EffectPeak]) -> list[GroupStart]:
    """A free climb slides off a shelf, whose little mass may yet decide a variance. It counts as a mode."""
    held = _group_scales(transform)
    return [_moved_start(transform, [peak])._replace(held=held, lets_go=False) for peak in peaks]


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
    return [best] + [
        mode
        for mode in others
        if mode.is_settled and best.log_mass - mode.log_mass < negligible_gap(_distances(best, mode).max())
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
        position = home.transform.locate(other.transform.centre[None])[0][0]
        t, noise = np.split(position, [len(home.transform.marginal.mean)])
        return np.nan_to_num([np.linalg.norm(t), np.abs(noise).max()], nan=np.inf, posinf=np.inf)
