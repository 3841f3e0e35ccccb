"""Correct a merged fit when there is no model to ask: the best that the shards' draws alone allow."""

import numpy as np

from consensus_bary.core import InputError, listing, warn
from consensus_bary.core.draws import ColumnMap, Draws
from consensus_bary.core.numerics import Array, Mixture, stream
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.posterior import Posterior
from consensus_bary.merge.precision import product_moments, to_prior_tempered
from consensus_bary.merge.skew import skew_shift
from consensus_bary.sampling.sampled import Shards

_DRAWS_PER_DIMENSION = 10
# How many times the scatter of random shards of a well-specified model counts as more than chance.
_EXCESS_SCATTER = 4.0
_NOTABLE_NOISE, _HARMFUL_NOISE = 1.0, 5.0  # whitened BW-UVP, percent
_LARGE_SHIFT = 1.0  # standard deviations
_PILE_SHARE, _PILE_GAP = 0.02, 0.1  # so many draws are within so much of the median's distance from a bound
_GAUSSIAN_PRIOR = "The surplus prior was divided out as a Gaussian. That is rough for other shapes."
_NO_MODEL = (
    "The shards were merged from their draws alone, which is exact only if their posteriors are Gaussian. "
    "Give --model and --data to refine and check the result."
)


def weigh_precisions(
    fit: Mixture, shards: Shards, columns: ColumnMap, settings: CombineSettings
) -> Posterior:
    """The fit's shape, with the precision-weighted mean and covariance of likelihood-tempered shards."""
    findings, mean, cov, moments = [Finding("unverified", _NO_MODEL)], fit.mean, fit.cov, "barycenter"
    if settings.tempering == "none":
        findings.insert(0, _judge_prior(len(shards.points), settings))
    try:
        if settings.refine:
            _check_enough_draws(shards.points)
            (mean, cov), moments = product_moments(shards.points, shards.weights), "precision-weighted"
        findings += _judge_scatter(shards, mean, cov, columns.labels)
    except InputError as error:
        reason = f"{error} The result keeps the barycenter's mean and covariance, which may be far off."
        findings.append(Finding("warning", reason))
    if moments != "barycenter":
        if settings.tempering == "likelihood":
            shift = skew_shift(shards.points, shards.weights, mean, cov)
            mean, findings = mean + shift, findings + _judge_skew(shift, cov, columns.labels)
        elif not settings.prior_draws:
            # On the unconstrained scale each shard carries a whole Jacobian, and their product needs one.
            jacobian = columns.bounds.select(columns.free).log_jacobian_gradient(mean)
            mean = mean - (len(shards.points) - 1) * cov @ jacobian
        fit = fit.with_moments(mean, cov)
    draws = columns.draw(fit, settings.out_draws, stream(settings.seed, "result"))
    findings += _judge_signs(shards.draws, draws) + _judge_bounds(shards.draws, columns)
    findings += _judge_place(shards, mean, columns.labels)
    return Posterior(draws, findings, {"finish": "fit", "moments": moments}, fit)


def _judge_prior(shards: int, settings: CombineSettings) -> Finding:
    if settings.prior_draws:
        return Finding("unverified", _GAUSSIAN_PRIOR)
    reason = (
        f"Every shard used the whole prior, so the prior counts {shards} times in the result. Give --model "
        "and --data, or --prior-draws, to count it once."
    )
    warn(reason)
    return Finding("unverified", reason)


def _check_enough_draws(shards: list[Array]) -> None:
    dim = shards[0].shape[1]
    fewest = _DRAWS_PER_DIMENSION * (dim + 1)
    if short := [number for number, shard in enumerate(shards, 1) if len(shard) < fewest]:
        raise InputError(
            f"Shard {listing(short)} has too few draws to estimate a precision in {dim} dimensions: "
            f"sample at least {fewest:,} from each."
        )


def _judge_scatter(tempered: Shards, mean: Array, cov: Array, labels: list[str]) -> list[Finding]:
    """Any error in a shard's precision is multiplied by that shard's distance from the answer."""
    from scipy.stats import chi2

    shards, weights = tempered.points, tempered.weights
    effective = [np.clip(health.ess_bulk, 1, health.draws) for health in tempered.healths]
    offsets = np.array([shard.mean(0) for shard in shards]) - mean
    distances = np.sum(offsets * np.linalg.solve(cov, offsets.T).T, axis=1)
    noise = 100 * np.sum(weights**2 * (1 + distances) / effective)
    farthest = int(np.argmax(weights * distances))
    name = labels[int(np.argmax(np.abs(offsets[farthest]) / np.sqrt(np.diag(cov))))]
    findings = []
    degrees = len(mean) * (len(shards) - 1)
    if (scatter := weights @ distances) > _EXCESS_SCATTER * (degrees + 3):
        reason = (
            f"The shards lie {np.sqrt(scatter / degrees):.1f} times further apart than chance explains, "
            f"most of all shard {farthest + 1} in `{name}`, so the merged mean may be many standard "
            "deviations off. Check --tempering and that the shards are random, and give the model."
        )
        findings.append(Finding("warning", reason))
    elif scatter < min(degrees / _EXCESS_SCATTER, chi2.ppf(1e-3, degrees)):
        reason = (
            "The shards agree more closely than separate data would. If they are chains of one data set, "
            "pool them instead; otherwise check --tempering, or the result's width may be wrong."
        )
        findings.append(Finding("unverified", reason))
    if noise > _NOTABLE_NOISE:
        reason = (
            f"Monte Carlo error alone may move the mean by {noise:.1f}% (whitened BW-UVP). Sample more from "
            f"each shard, starting with shard {farthest + 1}."
        )
        findings.append(Finding("warning" if noise > _HARMFUL_NOISE else "unverified", reason))
    return findings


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
    bounds, is_piled = columns.bounds.select(columns.free), np.zeros(len(columns.free), bool)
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


def _judge_signs(shards: list[Draws], result: Draws) -> list[Finding]:
    lowest = np.min([shard.values.min(0) for shard in shards], axis=0)
    highest = np.max([shard.values.max(0) for shard in shards], axis=0)
    crossed = ((lowest >= 0) & (result.values.min(0) < 0)) | ((highest <= 0) & (result.values.max(0) > 0))
    # Columns that are zero but for rounding have no sign to keep.
    crossed &= highest - lowest > 0
    if not crossed.any():
        return []
    names = listing(f"`{label}`" for label in np.array(result.layout.labels)[crossed])
    reason = (
        f"Merged draws of {names} cross zero, though every shard draw has one sign. If that is a "
        "constraint, give --positive or --bounds."
    )
    return [Finding("warning", reason)]
