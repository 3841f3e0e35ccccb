"""A model's groups: guessed from its integers and its parameters' shapes, and kept if the density agrees.

A parameter belongs to an index if swapping rows among some levels changes its gradient at those levels alone,
and moving some of its levels leaves the gradient of the others as it was.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.groups import Groups
from consensus_bary.core.limits import MAX_PARAMETERS
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.models.group_search.claims import Claim, Searchable, by_level, groups_of
from consensus_bary.models.group_search.variance import find_variance_parameters
from consensus_bary.models.model import Model

FEWEST_LEVELS = 3  # with fewer, the first test cannot fail
_MANY_EFFECTS = 200  # up to which a model that gives them no scale stays flat


def is_index(value: Any) -> bool:
    is_integers = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
    return is_integers and len(np.unique(value)) >= FEWEST_LEVELS and value.min() >= 0


def find_claims(
    model: Searchable, indices: Mapping[str, Indices], rows: int, per_row: str | None
) -> list[Claim]:
    """`per_row` is a name for the rows, if each of them may be a group."""
    search = _Search(model)
    claims = []
    # An index runs over the rows, or over the levels of a factor that is nested in it.
    ways = {rows: np.arange(rows)}
    for name, index in sorted(indices.items(), key=lambda item: -len(item[1])):
        first = min(int(index.min()), 1)
        if len(index) in ways and (found := search.by_index(name, index, first)):
            claims.append(Claim(name, found[0], (index - first)[ways[len(index)]], first))
            ways.setdefault(found[1], claims[-1].rows)
    if per_row and (found := search.by_row(rows)):
        claims.append(Claim(per_row, found[0], np.arange(rows)))
    return claims


def inspect_claims(model: Searchable, claims: list[Claim]) -> tuple[Groups, bool]:
    """The groups, and whether some parameter is a scale of their effects."""
    groups = groups_of(model, claims)

    def unbalanced(index: Indices) -> Indices:
        """Among groups of equal size the residual scale would pass for theirs."""
        return np.where(np.arange(len(index)) < len(index) // 2, index[0], index)

    with contextlib.suppress(InputError):  # the model checks its indices
        model = model.with_indices(unbalanced, [claim.name for claim in claims])
    variance = find_variance_parameters(model.density, groups.terms, stream(0))
    # It takes another global parameter to tell a multiplier from the residual scale.
    return groups, bool(variance.widths or (variance.multipliers and len(groups.globals) > 1))


def needs_groups(groups: Groups, has_scales: bool) -> bool:
    """If not, it is better taken for a flat model."""
    return has_scales or len(groups.effects) > _MANY_EFFECTS or groups.dim > MAX_PARAMETERS


def positive_coordinates(model: Model, names: list[str]) -> tuple[int, ...]:
    """The global coordinates that are logarithms of parameters, any of which may be a scale."""
    theta = np.linspace(0.3, 0.6, len(model.groups.globals))
    values = model.constrain(theta[None], names)[0]
    return tuple(np.flatnonzero(np.isclose(np.exp(theta)[:, None], values, rtol=1e-12).any(1)).tolist())


def is_sound(shard: Model, global_count: int) -> bool:
    try:
        value = shard.density(np.zeros((1, shard.dim)))[0][0]
        return len(shard.groups.globals) == global_count and bool(np.isfinite(value))
    except InputError:
        return False


_Found = tuple[dict[str, int], int] | None  # each parameter's axis, and the number of levels


class _Search:
    def __init__(self, model: Searchable) -> None:
        self._model = model
        self._rng = np.random.default_rng(0)
        self._point = self._rng.uniform(0.005, 0.02, model.dim)  # small, so that no predictor overflows
        (value,), (self._gradient,) = model.density(self._point[None])
        self._unclaimed = dict(model.coordinates) if np.isfinite(value) else {}

    def by_index(self, name: str, index: Indices, first: int) -> _Found:
        levels = index - first
        if not (candidates := [one for one in self._blocks() if len(one[2]) > levels.max()]):
            return None
        present = self._rng.permutation(np.unique(levels))
        swapped = present[: max(2, len(present) // 2)]
        relabelled = np.arange(levels.max() + 1)
        relabelled[swapped] = np.roll(swapped, 1)
        try:
            changed = self._changed(
                self._model.with_indices(lambda _: relabelled[levels] + first, [name]), self._point
            )
        except InputError:  # the model checks these integers, so they are something else
            return None
        touched = ((one, np.flatnonzero(changed[one[2]].any(1))) for one in candidates)
        return self._claim([one for one, at in touched if len(at) and np.isin(at, swapped).all()])

    def by_row(self, rows: int) -> _Found:
        return self._claim([one for one in self._blocks() if len(one[2]) == rows >= FEWEST_LEVELS])

    def _blocks(self) -> Iterator[tuple[str, int, Indices]]:
        """Each parameter as (levels, terms), with each of its axes in turn as the levels."""
        for name, place in self._unclaimed.items():
            yield from (
                (name, axis, by_level(place, axis)) for axis in range(place.ndim if place.size else 0)
            )

    def _claim(self, fitting: list[tuple[str, int, Indices]]) -> _Found:
        axes: dict[str, int] = {}
        blocks: list[Indices] = []
        for name, axis, block in fitting:
            fits = name not in axes and all(len(other) == len(block) for other in blocks)
            if fits and self._are_independent(np.hstack([*blocks, block])):
                axes[name] = axis
                blocks.append(block)
                del self._unclaimed[name]
        return (axes, len(blocks[0])) if blocks else None

    def _are_independent(self, block: Indices) -> bool:
        """Any two levels differ in some bit of their numbers, so every pair is tried."""
        for bit in range((len(block) - 1).bit_length()):
            moved = (np.arange(len(block)) >> bit) % 2 == 1
            point = self._point.copy()
            point[block[moved]] += self._rng.uniform(0.05, 0.2, block[moved].shape)
            if self._changed(self._model, point)[block[~moved]].any():
                return False
        return True

    def _changed(self, model: Searchable, point: Array) -> np.ndarray:
        return ~np.isclose(model.density(point[None])[1][0], self._gradient, rtol=1e-9, atol=1e-11)
