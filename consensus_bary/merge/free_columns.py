"""Find the columns of finished draws that are functions of others, so that only free ones are merged.

A constant or linear one would make a covariance singular. A curved one, such as σ² beside σ, is worse:
each shard would pin the answer to its own tangent, and precision weighting would come out too narrow.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from consensus_bary.core.draws import Rule, Term, monomials
from consensus_bary.core.numerics import Array, Indices

_MAX_ROWS = 6_000
_CURVE_INPUTS = 6
# A polynomial must leave less than this share of what a straight line leaves within the shards.
_CURVE_RESIDUAL = 0.05
# Columns that a straight line explains less well than this do no harm, even if they are curved functions.
_NEARLY_LINEAR = 0.5


def find_rules(shards: Sequence[Array]) -> tuple[Indices, tuple[Rule, ...]]:
    """The free columns, and rules for the rest. Of columns that determine each other, the first are free."""
    parts = [shard[:: max(1, len(shard) * len(shards) // _MAX_ROWS)] for shard in shards]
    parts = parts if sum(map(len, parts)) > 5 * shards[0].shape[1] else list(shards)
    pooled = np.vstack(parts)
    varies = (
        np.max(
            [np.ptp(shard - shards[0][0], axis=0) + np.abs(shard[0] - shards[0][0]) for shard in shards], 0
        )
        > 0
    )
    constants = [_fit_rule(pooled, int(column), [], ((),)) for column in np.flatnonzero(~varies)]
    independent, linear = _linear_rules(pooled, np.flatnonzero(varies))
    within = np.vstack([part - part.mean(0) for part in parts])
    free, curved = _curved_rules(pooled, within, independent)
    return np.array(free, np.intp), (*constants, *curved, *linear)


def _linear_rules(pooled: Array, columns: Indices) -> tuple[list[int], list[Rule]]:
    rounding = np.array([rounding_error(column) for column in pooled.T])
    centred = pooled - pooled.mean(0)
    basis = np.empty((len(columns), len(pooled)))
    independent: list[int] = []
    rules = []
    for column in map(int, columns):
        residual = centred[:, column]
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding error
            residual = residual - basis[: len(independent)].T @ (basis[: len(independent)] @ residual)
        if independent and residual.std() < 0.05 * centred[:, column].std():
            rule = _fit_rule(pooled, column, independent, ((), *((i,) for i in range(len(independent)))))
            inherited = rule.coefficients[1:] / rule.scale * rounding[independent]
            if residual.std() <= 2 * np.hypot(rounding[column], np.linalg.norm(inherited)):
                rules.append(rule)
                continue
        basis[len(independent)] = residual / np.linalg.norm(residual)
        independent.append(column)
    return independent, rules


def rounding_error(values: Array) -> float:
    """The standard deviation of the error with which a column was stored."""
    sample = values[:: max(1, len(values) // 40)].tolist()
    largest = float(np.abs(values).max())
    digits = next((d for d in range(3, 13) if all(float(f"{x:.{d}g}") == x for x in sample)), 13)
    if digits > 7 and np.array_equal(values.astype(np.float32), values):
        return largest * float(np.finfo(np.float32).eps)
    return 10 ** (np.floor(np.log10(largest)) - digits + 1) / np.sqrt(12) if largest else 0.0


def _curved_rules(pooled: Array, within: Array, columns: list[int]) -> tuple[list[int], list[Rule]]:
    spread = within[:, columns].std(0)
    standard = within[:, columns] / np.where(spread > 0, spread, 1.0)
    correlation = standard.T @ standard / len(standard)
    free: list[int] = []  # positions in `columns`
    rules = []
    for position, column in enumerate(columns):
        slopes = np.linalg.solve(
            correlation[np.ix_(free, free)] + 1e-12 * np.eye(len(free)), correlation[free, position]
        )
        left = float(np.var(standard[:, position] - standard[:, free] @ slopes))
        if free and left < _NEARLY_LINEAR:
            inputs = [columns[free[i]] for i in np.argsort(-np.abs(slopes))[:_CURVE_INPUTS]]
            rule = _fit_curve(pooled, column, inputs, _CURVE_RESIDUAL * left * spread[position] ** 2)
            if rule:
                rules.append(rule)
                continue
        free.append(position)
    return [columns[position] for position in free], rules


def _fit_curve(pooled: Array, column: int, inputs: list[int], tolerance: float) -> Rule | None:
    """The best polynomial, if it is within tolerance. Few inputs afford a high degree."""
    best = None
    for count, degree in ((1, 7), (2, 5), (3, 4), (_CURVE_INPUTS, 3)):
        positions = range(min(count, len(inputs)))
        terms = tuple(
            t for d in range(degree + 1) for t in itertools.combinations_with_replacement(positions, d)
        )
        if len(pooled) >= 5 * len(terms):
            rule = _fit_rule(pooled, column, inputs[:count], terms)
            if (left := float(np.var(rule(pooled) - pooled[:, column]))) < tolerance:
                best = rule
                tolerance = left / 10
    return best


def _fit_rule(pooled: Array, column: int, inputs: list[int], terms: tuple[Term, ...]) -> Rule:
    centre = pooled[:, inputs].mean(0)
    scale = pooled[:, inputs].std(0)
    features = monomials((pooled[:, inputs] - centre) / scale, terms)
    # Differences from one draw, so that a constant comes back exactly.
    coefficients = np.linalg.lstsq(features, pooled[:, column] - pooled[0, column], rcond=None)[0]
    coefficients[0] += pooled[0, column]
    return Rule(column, np.array(inputs, np.intp), centre, scale, terms, coefficients)
