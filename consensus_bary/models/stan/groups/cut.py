"""A program on some of its rows, with only the levels that those rows show, numbered afresh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Indices, stream
from consensus_bary.models.group_search.claims import Claim, groups_of
from consensus_bary.models.stan.cut import Original
from consensus_bary.models.stan.groups.model import GroupedStanModel
from consensus_bary.models.stan.model import StanData, StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.candidates import Candidate
from consensus_bary.models.stan.rewrite.hoist import Shardable, loosen
from consensus_bary.models.stan.rewrite.rows import Rows, shape
from consensus_bary.models.stan.rewritten import Multiple
from consensus_bary.models.stan.syntax.editing import Editor, code

_FEW_LEVELS = 8
_NEAR_ZERO = 0.005, 0.02  # so that no predictor overflows


@dataclass(frozen=True, eq=False)
class GroupCut:
    """It is a guess from the declarations, until `has_own_prior` and `is_part_of` confirm it."""

    program: Program
    data: StanData  # untempered
    rows: Rows
    claims: list[Claim]
    factors: list[Rows]  # for each claim: the integers that count its levels, and the data that have them

    @property
    def finest(self) -> Claim:
        """The factor with most levels, whose groups stay whole in any shard."""
        return max(self.claims, key=lambda claim: len(np.unique(claim.rows)))

    def levels(self, chosen: Indices) -> dict[str, list[int]]:
        """The user's numbers of the levels that some rows show, in their new order."""
        return {claim.name: (np.unique(claim.rows[chosen]) + claim.first).tolist() for claim in self.claims}

    def part(self, chosen: Indices, copies: int = 1) -> dict[str, Any]:
        """The data of some rows. Each copy of them has levels of its own."""
        data = self.rows.cut(self.data, np.tile(chosen, copies))
        kept = self.levels(chosen)
        for claim, factor in zip(self.claims, self.factors, strict=True):
            data = factor.cut(data, np.tile(kept[claim.name], copies) - claim.first)
        for claim in self.claims:
            if isinstance(index := data.get(claim.name), np.ndarray):
                copy = np.arange(len(index)) * copies // len(index)
                levels = kept[claim.name]
                data[claim.name] = np.searchsorted(levels, index) + copy * len(levels) + claim.first
        return data

    def prior(self, levels: int = _FEW_LEVELS) -> list[Multiple]:
        """The same groups twice over double every term but the global parameters' prior."""
        few = np.sort(np.unique(self.finest.rows, return_index=True)[1][-levels:])
        return [(2.0, self.program, self.part(few)), (-1.0, self.program, self.part(few, copies=2))]


def cut_groups(original: Original, candidate: Candidate, claims: list[Claim]) -> GroupCut | None:
    """None if some factor's levels are not counted by an integer of its own."""
    own = original.program.tree
    tree = replace(original.program, source=candidate.source).tree
    declared = own.declared("data", "transformed data", "parameters", "transformed parameters", "model")
    texts = {name: [code(own, size) for size in kind.sizes] for name, kind in declared.items()}
    data = candidate.data
    rows = candidate.rows
    factors = []
    taken: set[str] = set()
    for claim in claims:
        sizes = sorted({texts[name][axis] for name, axis in claim.axes.items()} - {*rows.sizes})
        if taken.intersection(sizes) or not all(isinstance(data.get(size), int) for size in sizes):
            return None
        taken.update(sizes)
        count = data[sizes[0]] if sizes else -1
        editor = Editor(tree)
        axes: dict[str, int] = {}
        for name, kind in tree.declared("data").items():
            for axis, (size, length) in enumerate(zip(kind.sizes, shape(data.get(name)), strict=False)):
                # What the rewrite computed has no declaration of the user's, and only its length can tell.
                has_levels = texts[name][axis] in sizes if name in texts else length == count
                if has_levels and rows.axes.get(name) != axis and name not in axes:
                    axes[name] = axis
                    if name not in original.data:
                        editor.replace(size, sizes[0])
        factors.append(Rows(count, tuple(sizes), axes))
        tree = loosen(Shardable(editor.result(), data, factors[-1])).tree if sizes else tree
    untempered = {**data, **({candidate.power: 1.0} if candidate.power else {})}
    return GroupCut(replace(original.program, source=tree.source), untempered, rows, claims, factors)


def has_own_prior(whole: GroupedStanModel, cut: GroupCut) -> bool:
    """Whether any few groups give the same prior, of the same global parameters."""
    theta = stream(0).uniform(*_NEAR_ZERO, (1, len(whole.groups.globals)))
    try:
        first, second = (
            GroupedStanModel(cut.program, {}, cut.claims, prior).global_prior_gradient(theta)
            for prior in (cut.prior(), cut.prior(levels=2))
        )
    except (InputError, ValueError, IndexError):  # the program does not run so, or has other parameters
        return False
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-6))


def is_part_of(whole: GroupedStanModel, program: Program, data: StanData, levels: list[Indices]) -> bool:
    """Whether a shard's whole groups have the gradients that they have among all the rows.

    `levels` are those of each factor, counted from zero.
    """
    part = StanModel(program, data)
    factors = whole.groups.factors
    point = stream(0).uniform(*_NEAR_ZERO, whole.dim)
    try:
        own = groups_of(part, whole.claims)
        places = np.empty(part.dim, np.intp)
        places[own.globals] = whole.groups.globals
        for mine, factor, kept in zip(own.factors, factors, levels, strict=True):
            places[mine.coordinates] = factor.coordinates[kept]
    except (InputError, ValueError):
        return False
    finest = own.factors[np.argmax([len(np.unique(factor.rows)) for factor in factors])].coordinates
    (value,), (gradient,) = part.density(point[places][None])
    expected = whole.density(point[None])[1][0][places][finest]
    return bool(np.isfinite(value) and np.allclose(gradient[finest], expected, rtol=1e-7, atol=1e-9))
