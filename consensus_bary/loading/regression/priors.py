"""The priors of a regression on the standardised scale, and the width of its family's own."""

from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array
from consensus_bary.core.settings import FormulaSettings
from consensus_bary.formula.design.structure import Structure
from consensus_bary.formula.design.summary import OFFSET, OUTCOME, Summary
from consensus_bary.models.regression.rows import Scaling
from consensus_bary.models.stan.model import StanData

SLOPE_SCALE, INTERCEPT_SCALE, NOISE_SCALE = 2.5, 5.0, 1.0
EXTRA_INTERCEPT_SCALE = 3.0  # on the log or the logit scale
SD_PRIOR, LKJ_SHAPE = (2.5, 3.0), 1.0


def choose_priors(
    structure: Structure, summary: Summary, scaling: Scaling, settings: FormulaSettings
) -> StanData:
    family, (centre, unit) = structure.family, scaling.outcome or (0.0, 1.0)
    check_options(settings, structure.has_intercept and not family.is_ordered, bool(structure.varying))
    width, noise = len(structure.coefficients), settings.noise_prior_scale or NOISE_SCALE
    location, scale = np.zeros(width), np.full(width, settings.prior_scale or SLOPE_SCALE)
    for predictor in structure.predictors(unit):
        first = structure.coefficients[k := predictor.coefficients.start]
        if predictor.origin:
            location[predictor.coefficients] = -predictor.origin * _making_ones(
                summary, scaling, predictor.columns
            )
        elif first.is_intercept and first.submodel.parameter:
            scale[k] = EXTRA_INTERCEPT_SCALE * noise
        elif first.is_intercept and settings.intercept_prior:
            location[k], scale[k] = np.subtract(settings.intercept_prior, [centre, 0]) / unit
        elif first.is_intercept:
            is_centred = scaling.outcome or family.has_levels
            location[k], scale[k] = 0.0 if is_centred else _intercept(structure, summary), INTERCEPT_SCALE
    priors = {"prior_location": location, "prior_scale": scale, "noise_prior_scale": noise}
    return priors | _group_priors(structure, settings)


def check_options(settings: FormulaSettings, has_intercept: bool, has_groups: bool) -> None:
    if settings.intercept_prior and not has_intercept:
        raise InputError("--intercept-prior was given, but the model has no intercept. Leave it out.")
    if (settings.sd_prior or settings.cor_prior) and not has_groups:
        raise InputError("--sd-prior and --cor-prior go with group terms, such as (1 | g). Leave them out.")


def _group_priors(structure: Structure, settings: FormulaSettings) -> dict[str, Any]:
    if not structure.varying:
        return {}
    scale, *freedom = settings.sd_prior or SD_PRIOR
    priors = {"sd_prior_scale": scale, "cor_prior": settings.cor_prior or LKJ_SHAPE}
    return priors | ({"sd_prior_freedom": freedom[0]} if freedom else {})  # half-t, or else half-normal


def _intercept(structure: Structure, summary: Summary) -> float:
    if summary.fitted_outcome:
        return summary.fitted_outcome[0]
    link, average = structure.family.link, summary.mean[OUTCOME]
    if structure.family.outcome.is_discrete:
        average = (average * summary.count + 0.5) / (summary.count + 1)
    offset = summary.log_exposure - np.log(summary.count) if link.sums_exposure else summary.mean[OFFSET]
    return link.function(average) - offset


def _making_ones(summary: Summary, scaling: Scaling, columns: slice) -> Array:
    """The standardised coefficients that come nearest to an intercept of one, by least squares."""
    scale = scaling.scale[columns]
    mean, covariance = summary.mean[columns] / scale, summary.products[columns, columns] / summary.count
    return np.linalg.lstsq(covariance / np.outer(scale, scale) + np.outer(mean, mean), mean, rcond=1e-8)[0]
