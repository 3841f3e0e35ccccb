"""Whether a regression's default priors decide its answer, why they do, and what to do about it."""

import numpy as np

from consensus_bary.core import listing
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.regression.design.structure import Structure
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.regression import Regression

# The rows' share of the precision is taken to be at least this, as a fit's error could hide a smaller one.
_LEAST_SHARE = 0.1
_OPEN = 0.5  # the rows' own standard error, on the standardised scale, from which they leave a value open
_COLLINEAR = 0.02  # of the variance that a combination of columns would have if they were uncorrelated
_MINOR = 0.2  # of a shift: a prior that makes up less is not its cause


def prior_warning(regression: Regression, structure: Structure, summary: Summary, fit: Mixture) -> str | None:
    """A few sentences, if some parameter would be over a standard deviation away without those priors.

    The posterior is taken to be normal. Its precision less the priors' is the rows' own, and that decides
    how far the priors' gradient has moved it. A coefficient is judged in the formula's units.
    """
    places, gradient, precision = _default_priors(regression, fit.mean)
    size = len(gradient)
    root = np.linalg.cholesky(fit.cov[:size, :size])
    shares, axes = np.linalg.eigh(root.T @ precision @ root)
    directions = root @ axes
    response = directions / np.maximum(1 - shares, _LEAST_SHARE) @ directions.T
    units = regression.units.matrix
    parts = units @ response * gradient / np.linalg.norm(units @ root, axis=1)[:, None]
    shifts = parts.sum(1)
    moved = [k for k in places[np.argsort(-np.abs(shifts[places]))] if abs(shifts[k]) > 1]
    if not moved:
        return None
    opening = (
        f"The prior moves {listing([regression.units.labels[k] for k in moved])} by more than a posterior "
        "standard deviation"
    )
    blame = parts[moved[0]] / shifts[moved[0]]
    options = np.array([_option(structure, k) for k in range(size)])
    to_widen = [name for name in dict.fromkeys(options) if blame[options == name].sum() > _MINOR]
    widen = f"{' with '.join(to_widen)} widens it"
    if blame.max() < _MINOR:
        return f"{opening}, as many coefficients' priors pull the same way. {widen}."
    culprit = blame.argmax()
    if np.sqrt(response[culprit, culprit]) < _OPEN:
        return f"{opening}, as the rows put it beyond what the prior expects. {widen}."
    cause = _why_open(regression, structure, summary, response @ gradient)
    return f"{opening}, as {cause}. State what you know with --prior. Or {widen}, and the intervals with it."


def _default_priors(regression: Regression, point: Array) -> tuple[np.ndarray, Array, Array]:
    """The coordinates whose default priors have a scale, and those priors' gradient and precision.

    Jacobians are left out, since a wider prior has them too.
    """
    width = regression.width
    priors = regression.priors
    size = regression.sds.start
    scale = priors["prior_scale"]
    whitening = regression.default_whitening / scale
    precision = np.zeros((size, size))
    precision[:width, :width] = whitening.T @ whitening
    gradient = -precision[:, :width] @ (point[:width] - priors["prior_location"])
    for k, extra in enumerate(regression.family.extras, start=width):
        if extra.in_outcome_units and k not in regression.stated_places:
            precision[k, k] = np.exp(point[k]) / priors["noise_prior_scale"]
            gradient[k] = -precision[k, k]
    return np.flatnonzero(np.diag(precision)), gradient, precision


def _option(structure: Structure, place: int) -> str:
    """The option that sets the scale of one coordinate's default prior."""
    if place >= len(structure.coefficients):
        return "--noise-prior-scale"
    coefficient = structure.coefficients[place]
    if not coefficient.is_intercept:
        return "--prior-scale"
    if coefficient.submodel.parameter:
        return "--noise-prior-scale"
    return "a --prior on `cutpoints`" if structure.family.is_ordered else "--intercept-prior"


def _why_open(regression: Regression, structure: Structure, summary: Summary, step: Array) -> str:
    """Why the rows say little about the direction in which the priors have moved the posterior."""
    together = 0.0
    apart = 0.0
    for predictor in regression.predictors:
        own = predictor.columns
        slopes = step[predictor.coefficients] / regression.scaling.scale[own]
        means = summary.mean[own] - regression.scaling.centre[own]
        products = summary.products[own, own] + summary.count * np.outer(means, means)
        together += float(slopes @ products @ slopes)
        apart += float(slopes**2 @ np.diag(products))
    if together < _COLLINEAR * apart:
        return "some predictors are nearly collinear"
    family = structure.family
    if family.is_censored and summary.censoring[0] < summary.rows:
        return "the censored outcomes say too little about it"
    if family.outcome.is_discrete:
        return "the rows say too little about it, as when a level has few events or separates the outcome"
    return "the rows say too little about it"
