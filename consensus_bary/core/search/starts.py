"""Places from which to climb, for a density of which nothing is known but its values."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.numerics.peaks import Mode

# The first is Stan's own.
_NEAR_RADIUS = 2.0
_FAR_RADIUS = 50.0
# In standard deviations. These shrink as the data grow, while the modes stay where they are.
_SCATTER_RADII = (*(6.0, 21.0, 74.0) * 3, *(260.0, 900.0, 3_200.0, 11_000.0) * 2)
_BETWEEN = 24
# From shards whose own starts agree, and from those that have shown more than one mode.
_MOST_PLAIN = 12
_MOST_DIVIDED = 48
_APART = 2.0  # standard deviations, within a shard


class Start(NamedTuple):
    point: Array
    held: tuple[int, ...] = ()  # coordinates that wait until the others have settled
    settling: int = 200  # evaluations for that
    shard: int | None = None  # whose chain or optimiser came to rest here, counted from one
    is_visited: bool = False  # by a chain


class Proposed(NamedTuple):
    """The starts that a model's form suggests."""

    starts: Sequence[Start] = ()
    candidates: Sequence[Start] = ()  # too many to climb from, so only the highest are


def at(points: Iterable[Array]) -> list[Start]:
    return [Start(point) for point in points]


def holding(point: Array, held: Sequence[int], values: float | Array, settling: int = 200) -> Start:
    """With some coordinates moved to these values, and held there at first."""
    moved = point.copy()
    moved[list(held)] = values
    return Start(moved, tuple(held), settling)


def random_starts(dim: int, rng: np.random.Generator, near: int = 2, far: int = 0) -> list[Start]:
    """And their mirror images, which are sure to find both signs of a parameter whose sign is open."""
    radii = np.repeat([_NEAR_RADIUS, _FAR_RADIUS], [near, far])
    half = radii[:, None] * rng.uniform(-1, 1, (len(radii), dim))
    return at([*half, *-half])


def scattered_starts(fit: Mixture, rng: np.random.Generator) -> list[Start]:
    """Mirrored guesses on the fit's own scale, and the fit with every sign reversed."""
    radii = np.array(_SCATTER_RADII)[:, None]
    offsets = radii * rng.normal(size=(len(radii), fit.dim)) @ fit.factor.T
    return at([*(fit.mean + offsets), *(fit.mean - offsets), -fit.mean])


def starts_among(modes: Sequence[Mode], rng: np.random.Generator) -> list[Start]:
    """Blends of some modes, and points that take each coordinate from any of them."""
    places = np.array([mode.point for mode in modes])
    centre = places.mean(0)
    count, dim = places.shape
    blends = centre + 1.5 * rng.normal(size=(_BETWEEN, count)) @ (places - centre) / np.sqrt(count)
    shuffles = places[rng.integers(count, size=(_BETWEEN, dim)), np.arange(dim)]
    return at(np.vstack([blends, shuffles]) + modes[0].laplace.sample(2 * _BETWEEN, rng) - places[0])


def worth_following(starts: list[Start], fit: Mixture) -> list[Start]:
    """Without near repeats. Chains come first, then the shards' optimisers, and then guesses."""
    places = fit.standardised(np.reshape([start.point for start in starts], (-1, fit.dim)))
    by_shard: dict[int | None, list[int]] = {}
    for index, start in enumerate(starts):
        known = by_shard.setdefault(start.shard, [])
        if (np.linalg.norm(places[known] - places[index], axis=1) > _APART).all():
            known.append(index)
    guesses = by_shard.pop(None, [])
    plain = [known[0] for known in by_shard.values() if len(known) == 1]
    divided = [index for known in by_shard.values() if len(known) > 1 for index in known]
    chosen = _most_scattered(plain, places, _MOST_PLAIN) + _most_scattered(divided, places, _MOST_DIVIDED)
    return [starts[index] for index in sorted(chosen, key=lambda k: not starts[k].is_visited) + guesses]


def _most_scattered(among: list[int], places: Array, most: int) -> list[int]:
    """Each next one is the farthest from the centre and from those before it."""
    distances = np.linalg.norm(places[among], axis=1)
    chosen: list[int] = []
    while len(chosen) < min(most, len(among)):
        chosen.append(among[int(distances.argmax())])
        distances = np.minimum(distances, np.linalg.norm(places[among] - places[chosen[-1]], axis=1))
    return chosen
