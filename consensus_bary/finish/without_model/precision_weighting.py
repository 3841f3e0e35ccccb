"""The barycenter with the moments of a product of Gaussian shards: the best that draws alone allow."""

import numpy as np

from consensus_bary.core import InputError, listing
from consensus_bary.core.draws import ColumnMap, Draws
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.without_model.estimate import Estimate
from consensus_bary.merge.precision import product_moments, to_prior_tempered
from consensus_bary.merge.skew import skew_error, skew_shift
from consensus_bary.sampling.sampled import Shards

_DRAWS_PER_DIMENSION = 10
_ROUGH_ALLOWANCE = 0.1  # the share of the error from a skew that is taken to remain once it is allowed for
_LARGE_SHIFT = 1.0  # standard deviations
_PILE_SHARE = 0.02  # of the draws
_PILE_GAP = 0.1  # as a share of the median's distance from a bound
_SKEWED = "The shards are too skewed for their moments to be multiplied. Give the model, or use fewer shards."


def by_moments(fit: Mixture, shards: Shards, columns: ColumnMap, settings: CombineSettings) -> Estimate:
    """Of shards whose points have been made likelihood-tempered."""
    findings = _judge_bounds(shards.draws, columns)
    if not settings.refine:
        return Estimate(
            fit, None, "", findings + _judge_place(shards, fit.mean, columns.labels), {"from": "barycenter"}
        )
    try:
        _check_enough_draws(shards.points)
        mean, cov = product_moments(shards.points, shards.weights)
    except InputError as error:
        reason = f"{error} The result keeps the barycenter's mean and covariance, which may be far off."
        return Estimate(fit, None, "", [Finding("warning", reason), *findings], {"from": "barycenter"})
    noises = _noises(shards, mean, cov)
    is_tempered = settings.tempering == "likelihood"
    skewed = skew_error([shard.points for shard in shards.sampled], shards.weights, mean, cov, is_tempered)
    if is_tempered:
        shift = skew_shift(shards.points, shards.weights, mean, cov)
        mean = mean + shift
        findings = findings + _judge_skew(shift, cov, columns.labels)
        allowed_for = 100 * float(shift @ np.linalg.solve(cov, shift)) / len(mean)
        skewed = max(skewed - allowed_for, _ROUGH_ALLOWANCE * allowed_for)
    elif not settings.prior_draws:
        # On the unconstrained scale each shard carries a whole Jacobian, and their product needs one.
        jacobian = columns.bounds.select(columns.free).log_jacobian_gradient(mean)
        mean = mean - (len(shards.points) - 1) * cov @ jacobian
    noisy = f"That is mostly Monte Carlo error. Sample more, starting with shard {noises.argmax() + 1}."
    findings += _judge_place(shards, mean, columns.labels)
    advice = _SKEWED if skewed > noises.sum() else noisy
    return Estimate(
        fit.with_moments(mean, cov), float(noises.sum()) + skewed, advice, findings, {"from": "moments"}
    )


def _check_enough_draws(shards: list[Array]) -> None:
    dim = shards[0].shape[1]
    fewest = _DRAWS_PER_DIMENSION * (dim + 1)
    if short := [number for number, shard in enumerate(shards, 1) if len(shard) < fewest]:
        raise InputError(
            f"Shard {listing(short)} has too few draws to estimate a precision in {dim} dimensions: "
            f"sample at least {fewest:,} from each."
        )


def _noises(tempered: Shards, mean: Array, cov: Array) -> Array:
    """Each shard's part in the whitened BW-UVP. An error in its precision grows with its distance."""
    effective = [np.clip(health.ess_bulk, 1, health.draws) for health in tempered.healths]
    offsets = np.array([shard.mean(0) for shard in tempered.points]) - mean
    distances = np.vecdot(offsets, np.linalg.solve(cov, offsets.T).T)
    return 100 * tempered.weights**2 * (1 + distances) / effective


def _judge_skew(shift: Array, cov: Array, labels: list[str]) -> list[Finding]:
    sizes = np.abs(shift) / np.sqrt(np.diag(cov))
    if sizes.max() < _LARGE_SHIFT:
        return []
    reason = (
        f"The shards are so skewed that allowing for it moved `{labels[int(sizes.argmax())]}` by "
        f"{sizes.max():.1f} standard deviations. That allowance is rough, and the width may be wrong too. "
        "Give the model, or use fewer shards."
    )
    return [Finding("warning", reason)]


def _judge_place(tempered: Shards, mean: Array, labels: list[str]) -> list[Finding]:
    """Whether a mean lies beyond every shard's own 90% interval, as wide as its rows alone make it."""
    offsets = np.array(
        [
            np.quantile(to_prior_tempered(shard, weight), [0.05, 0.95], axis=0) - mean
            for shard, weight in zip(tempered.points, tempered.weights, strict=True)
        ]
    )
    if not (is_outside := (offsets[:, 0].min(0) > 0) | (offsets[:, 1].max(0) < 0)).any():
        return []
    reason = (
        f"The result for {listing(f'`{label}`' for label in np.array(labels)[is_outside])} lies outside "
        "every shard's own 90% interval. It rests on the shards' correlations, and is wrong unless they "
        "are Gaussian that far out. Give the model."
    )
    return [Finding("warning", reason)]


def _judge_bounds(shards: list[Draws], columns: ColumnMap) -> list[Finding]:
    """A posterior that piles up at a bound has the prior's long tail on the log scale."""
    bounds = columns.bounds.select(columns.free)
    is_piled = np.zeros(len(columns.free), bool)
    for values in (shard.values[:, columns.free] for shard in shards):
        for bound, gaps in ((bounds.lower, values - bounds.lower), (bounds.upper, bounds.upper - values)):
            near, middle = np.quantile(gaps[:, np.isfinite(bound)], [_PILE_SHARE, 0.5], axis=0)
            is_piled[np.isfinite(bound)] |= near < _PILE_GAP * middle
    if not is_piled.any():
        return []
    names = listing(f"`{label}`" for label in np.array(columns.labels)[is_piled])
    reason = (
        f"Some shard's posterior of {names} piles up at a bound, so it is far from Gaussian, and the result "
        "may be far off. Give the model, or use fewer shards."
    )
    return [Finding("warning", reason)]
