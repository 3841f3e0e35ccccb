"""The sparse curvature of the log density in the effects: as the model states it, or else from a few
gradients.

Levels that no larger factor's level joins are moved together, so one gradient serves them all. A single
or nested factor takes one gradient per term.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from consensus_bary.core.groups import Factor
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.model import Model

_STEP = 1e-6
_MANY_PROBES = 20


class Curvature:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._terms = model.groups.terms

    @cached_property
    def _probes(self) -> list[tuple[Indices, Indices, Indices]]:
        """For each gradient: the effects that it moves, and the lower triangle's entries that it shows."""
        groups = self._model.groups
        terms = self._terms
        probes = []
        for index in dict.fromkeys(terms.factors):
            factor = groups.factors[index]
            first = terms.factors.index(index)
            links = {other: _links(groups.factors[other], factor) for other in set(terms.factors[first:])}
            colours = _colour(list(links.values()))
            for term in range(first, first + factor.coordinates.shape[1]):
                entries = sparse.vstack([links[other] for other in terms.factors[term:]], format="csc")
                start = terms.spans[term].start
                for colour in range(colours.max() + 1):
                    levels = np.flatnonzero(colours == colour)
                    shown = entries[:, levels].tocoo()
                    probes.append((start + levels, start + shown.row, start + levels[shown.col]))
        return probes

    def measure(self, theta: Array, places: Array, units: Array) -> sparse.csr_array:
        """Minus the Hessian in effects / units, averaged over these values of the effects."""
        points = self._terms.point(np.tile(theta, (len(places), 1)), places)
        density = self._model.density
        if (stated := self._model.effect_curvature(points)) is not None:
            scaling = sparse.diags_array(units)
            return sparse.csr_array(scaling @ stated[self._terms.effects][:, self._terms.effects] @ scaling)
        places = places[:2] if len(self._probes) > _MANY_PROBES else places
        _, rows, columns = map(np.concatenate, zip(*self._probes, strict=True))
        values = np.zeros(len(rows))
        for effects in places:
            base = self._terms.gradients(density, theta, effects)[1]
            changes = []
            for moved, shown, _ in self._probes:
                shifted = effects.copy()
                shifted[moved] += _STEP * units[moved]
                changes.append(base[shown] - self._terms.gradients(density, theta, shifted)[1][shown])
            values += np.concatenate(changes)
        values *= units[rows] / (_STEP * len(places))
        lower = sparse.csr_array((values, (rows, columns)), shape=(len(units),) * 2)
        return lower + sparse.tril(lower, -1).T


def _links(first: Factor, second: Factor) -> sparse.csr_array:
    """Which levels of the two share a row."""
    if first is second:
        return sparse.eye_array(len(first.levels), format="csr")
    shape = len(first.levels), len(second.levels)
    return sparse.csr_array((np.ones(len(first.rows)), (first.rows, second.rows)), shape=shape)


def _colour(links: list[sparse.csr_array]) -> Indices:
    """Greedily, so that no two columns of one colour share a row."""
    joined = sparse.vstack(links, format="csr")
    clashes = (joined.T @ joined).tocsr()
    counts = np.diff(clashes.indptr)
    colours = np.where(counts > 1, -1, 0)
    for level in np.argsort(-counts, kind="stable")[: np.sum(counts > 1)]:
        taken = colours[clashes.indices[clashes.indptr[level] : clashes.indptr[level + 1]]]
        colours[level] = np.bincount(taken[taken >= 0], minlength=len(taken) + 1).argmin()
    return colours
