"""Outcomes and predictors that leave nothing to learn."""

import numpy as np

from consensus_bary.core import InputError, listing, warn
from consensus_bary.core.numerics import Indices
from consensus_bary.regression.components.groups import GroupTerms
from consensus_bary.regression.design.structure import Structure
from consensus_bary.regression.design.summary import OUTCOME, RESIDUAL, Summary


def check_variation(structure: Structure, summary: Summary, source: str) -> None:
    family = structure.family
    is_mixed = family.has_trials and not summary.is_indicator[OUTCOME]  # rows with successes and failures
    has_errors = bool(summary.fitted_outcome) and not family.is_censored
    if summary.is_constant[RESIDUAL if family.standardises else OUTCOME] and not is_mixed and not has_errors:
        raise InputError(
            f"{source}: the outcome {structure.outcome} is the same in every row, so there is "
            "nothing to fit. Check the column, and any label that the formula compares it with."
        )
    if family.is_censored and summary.rows in summary.censoring[1:3]:
        warn(
            f"{source}: every row is censored on the same side, so the posterior rests on the prior. "
            "Check the codes."
        )
    for submodel, span in zip(structure.submodels, structure.spans, strict=True):
        _check_columns(np.array(structure.column_names), np.r_[span], submodel.has_intercept, summary, source)
    for factor in structure.varying:
        if any(extra.name == "sigma" for extra in (*family.predicted, *family.extras)):
            _check_effects(factor, summary.count, source)


def _check_columns(names: np.ndarray, own: Indices, centred: bool, summary: Summary, source: str) -> None:
    is_idle = (summary.is_constant & (centred | (summary.highest == 0)))[own]
    if constant := list(names[own[is_idle]][centred:]):
        warn(f"{source}: no variation in {listing(constant)}, so the posterior there is just the prior.")
    if collinear := list(names[summary.collinear(own[~is_idle], centred)]):
        warn(
            f"{source}: the columns {listing(collinear)} are collinear, so only the prior tells their "
            "coefficients apart. Look for a term that repeats others, or for levels that no row combines."
        )


def _check_effects(factor: GroupTerms, rows: float, source: str) -> None:
    """With an effect for each row, the effects can take up all the noise. lme4 refuses such a model."""
    name = factor.name
    effects = len(factor.levels) * int(np.sum(factor.column_predictors == 0))
    if len(factor.levels) == rows:
        cause = f"every level of {name} has one row"
        cure = "Leave its group term out."
    else:
        cause = f"{name} has {effects:,} effects for {rows:,.0f} rows"
        cure = f"Let fewer coefficients vary, as in (1 | {name})."
    if effects >= rows:
        warn(f"{source}: {cause}, so the data can hardly tell sd_{name} from sigma. {cure}")
