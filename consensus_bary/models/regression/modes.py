"""The modes of a regression that no theorem gives just one.

If the family is log-concave, each value of its dispersion has one best set of coefficients. All modes then
lie along that profile, which is entered from both ends and from a few places between. Other families, such as
Student's, are also climbed from fits to small subsets of the rows, and from random coefficients.
"""

from collections.abc import Iterator

import numpy as np

from consensus_bary.core.numerics import Array, Density, climb, in_units
from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.rows import Rows

_LOG_SCALES = (-5.0, -2.0, 0.0, 2.0, 5.0)  # a regression is standardised
_EVALUATIONS, _TOLERANCE = 200, 0.01
_SUBSETS, _WORK = (20, 500), 2e8  # how many are fitted, as far as this many multiplications allow
_BEST_SUBSETS, _RANDOM_STARTS = 8, 8
_HEAVY_TAILS = -0.7  # log degrees of freedom, at which a fit need suit only a part of the rows
_SAME_TOP = 0.01  # in standardised units


def search_modes(
    density: Density, family: Family, rows: Rows, known: Array, scales: list[int], rng: np.random.Generator
) -> list[Array]:
    """The distinct tops that are reached, apart from the one next to the `known` point."""
    tops = [climb(density, known, _EVALUATIONS, _TOLERANCE)]
    for start in _starts(density, family, rows, known, scales, rng):
        top = climb(density, start, _EVALUATIONS, _TOLERANCE)
        if all(np.abs(top - other).max() > _SAME_TOP for other in tops):
            tops.append(top)
    return tops[1:]


def _starts(
    density: Density, family: Family, rows: Rows, known: Array, scales: list[int], rng: np.random.Generator
) -> Iterator[Array]:
    for scale in scales:
        for value in _LOG_SCALES:
            start = known.copy()
            start[scale] = value
            yield _climb_holding(density, start, [scale])
    if family.is_log_concave:
        return
    yield from rng.uniform(-2, 2, (_RANDOM_STARTS, len(known)))
    if family.standardises:
        fits, residuals = _elemental_fits(rows, int(np.clip(_WORK / len(known) ** 3, *_SUBSETS)), rng)
        starts = np.pad(fits, ((0, 0), (0, len(scales))), constant_values=_HEAVY_TAILS)
        starts[:, scales[0]] = np.log(np.maximum(residuals, 1e-6))
        for start in starts[np.argsort(-density(starts)[0], kind="stable")[:_BEST_SUBSETS]]:
            yield _climb_holding(density, start, scales)


def _elemental_fits(rows: Rows, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Coefficients that each fit a few random rows, and how closely they fit the nearest quarter of all.

    Robust regression starts this way (Rousseeuw, 1984). The rows' outcome must be standardised.
    """
    x, y = rows.x, rows.y
    subsets = rng.integers(len(y), size=(count, x.shape[1] + 1))
    fits = np.array([np.linalg.lstsq(x[subset], y[subset])[0] for subset in subsets])
    return fits, np.array([np.quantile(np.abs(y - x @ fit), 0.25) for fit in fits])


def _climb_holding(density: Density, start: Array, held: list[int]) -> Array:
    free = np.delete(np.eye(len(start)), held, axis=1)
    return start + free @ climb(
        in_units(density, start, free), np.zeros(free.shape[1]), _EVALUATIONS, _TOLERANCE
    )
