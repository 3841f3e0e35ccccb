"""From the units of the formula as typed to the standardised scale, and back."""

from collections.abc import Collection

import numpy as np

from consensus_bary.core.draws import Axis, Bounds, ColumnMap, Layout, Rule, Variable
from consensus_bary.formula.design.structure import Structure
from consensus_bary.formula.design.summary import OUTCOME, RESIDUAL, Summary
from consensus_bary.models.regression.rows import Scaling


def formula_scaling(structure: Structure, summary: Summary, stated: Collection[int] = ()) -> Scaling:
    """A column is centred only if an intercept can take up the shift, so that the model stays the same.

    A varying intercept whose sd has a `stated` prior stays where the formula has it.
    """
    width = len(structure.column_names)
    centred = [False] + [structure.has_intercept] * (width - 1)
    extras = sum(extra.size for extra in structure.family.extras)
    for factor in structure.varying:
        with_intercept = (
            factor.blocks[0] if factor.has_intercept and extras + len(centred) not in stated else 0
        )
        centred += [0 < term < with_intercept for term in range(len(factor.terms))]
    centres, scales = summary.centre_and_scale(np.array(centred + [structure.has_intercept] * -OUTCOME))
    # A rare indicator has a tiny standard deviation, which would make its prior all but flat.
    scale = np.where(summary.is_indicator, 1.0, scales)
    outcome = (float(centres[RESIDUAL]), float(scales[RESIDUAL])) if structure.family.standardises else None
    return Scaling(centres[:width], scale[:width], centres[width:OUTCOME], scale[width:OUTCOME], outcome)


def formula_units(structure: Structure, scaling: Scaling) -> ColumnMap:
    """Of the coefficients and the family's extras."""
    extras, width = structure.family.extras, len(scaling.scale)
    size = width + sum(extra.size for extra in extras)
    matrix, shift, bounds = np.eye(size), np.zeros(size), Bounds.none(size)
    matrix[:width, :width] = np.diag(scaling.unit / scaling.scale)
    if structure.has_intercept:
        matrix[0, :width] -= scaling.centre * scaling.unit / scaling.scale
        shift[0] = scaling.outcome[0] if scaling.outcome else 0.0
    shift[width:] = [np.log(scaling.unit) * e.in_outcome_units for e in extras for _ in range(e.size)]
    bounds.lower[width:], bounds.upper[width:] = 0.0, [e.upper for e in extras for _ in range(e.size)]
    slopes = structure.column_names[structure.has_intercept :]
    beta = [Variable("beta", (Axis("coef", tuple(slopes)),))] if slopes else []
    if not (levels := structure.family.levels):
        variables = (
            [Variable("intercept")] * structure.has_intercept + beta + [Variable(e.name) for e in extras]
        )
        return ColumnMap(Layout(tuple(variables)), bounds, np.arange(size), matrix, shift)
    # The first cutpoint is minus the intercept, and each other is the one before plus a gap.
    matrix[0] *= -1
    cutpoints = Variable("cutpoints", (Axis("cut", tuple(map("{}|{}".format, levels, levels[1:]))),))
    sums = tuple(
        Rule(column, np.array([column - 1, column]), np.zeros(2), np.ones(2), ((0,), (1,)), np.ones(2))
        for column in range(width, size)
    )
    free = np.r_[width - 1, : width - 1, width:size]
    return ColumnMap(Layout((*beta, cutpoints)), bounds, free, matrix, shift, sums)
