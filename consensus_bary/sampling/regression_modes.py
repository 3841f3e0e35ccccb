"""The modes of a regression that no theorem gives just one.

If the family is log-concave, each value of its dispersion has one best set of coefficients. All modes then
lie along that profile, which is entered from both ends and from a few places between. Other families, such as
Student's, are also climbed from fits to small subsets of the rows, and from random coefficients.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from consensus_bary.core.numerics import Array, Density, climb, in_units
from consensus_bary.models.regression.model import RegressionModel

_LOG_SCALES = (-5.0, -2.0, 0.0, 2.0, 5.0)  # a regression is standardised
_EVALUATIONS, _SLOPE = 200, 0.01
_SUBSETS, _WORK = (20, 500), 2e8  # how many are fitted, as far as this many multiplications allow
_BEST_SUBSETS, _RANDOM_STARTS = 8, 8
_HEAVY_TAILS = -0.7  # log degrees of freedom, at which a fit need suit only a part of the rows
_SAME_TOP = 0.01  # in standardised units


def search_regression(
    model: RegressionModel, known: Array, scales: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """The distinct tops that are reached, apart from the one next to the `known` point."""
    tops = [climb(model.density, known, _EVALUATIONS, _SLOPE)]
    for start in _starts(model, known, list(scales), rng):
        top = climb(model.density, start, _EVALUATIONS, _SLOPE)
        if all(np.abs(top - other).max() > _SAME_TOP for other in tops):
            tops.append(top)
    return tops[1:]


def _starts(
    model: RegressionModel, known: Array, scales: list[int], rng: np.random.Generator
) -> Iterator[Array]:
    for scale in scales:
        for value in _LOG_SCALES:
            start = known.copy()
            start[scale] = value
            yield _climb_holding(model.density, start, [scale])
    if model.regression.family.is_log_concave:
        return
    yield from rng.uniform(-2, 2, (_RANDOM_STARTS, len(known)))
    if model.regression.family.standardises:
        fits, residuals = model.elemental_fits(int(np.clip(_WORK / len(known) ** 3, *_SUBSETS)), rng)
        starts = np.pad(fits, ((0, 0), (0, len(scales))), constant_values=_HEAVY_TAILS)
        starts[:, scales[0]] = np.log(np.maximum(residuals, 1e-6))
        for start in starts[np.argsort(-model.density(starts)[0], kind="stable")[:_BEST_SUBSETS]]:
            yield _climb_holding(model.density, start, scales)


def _climb_holding(density: Density, start: Array, held: list[int]) -> Array:
    free = np.delete(np.eye(len(start)), held, axis=1)
    return start + free @ climb(in_units(density, start, free), np.zeros(free.shape[1]), _EVALUATIONS, _SLOPE)
