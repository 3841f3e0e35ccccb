"""The better of two merges from the shards' files alone, and the verdict on it."""

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.draws import ColumnMap
from consensus_bary.core.numerics import Mixture, stream
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.without_model.estimate import Estimate
from consensus_bary.finish.without_model.judging import judge_modes, judge_scatter, judge_signs
from consensus_bary.finish.without_model.log_densities import by_log_densities
from consensus_bary.finish.without_model.precision_weighting import by_moments
from consensus_bary.finish.without_model.saved_densities import UnusableError
from consensus_bary.sampling.sampled import Shards

_WARNING_ERROR = 1.5  # whitened BW-UVP, in percent
_FAILED_ERROR = 100.0  # likewise
_NEAR_ZERO = 10.0  # standard deviations
_CHECK_IT = "Give --model and --data to refine and check the result."
_GAUSSIAN_PRIOR = "The surplus prior was divided out as a Gaussian. That is rough for other shapes."


def finish_without_model(
    barycenter: Mixture, shards: Shards, columns: ColumnMap, settings: CombineSettings
) -> Posterior:
    estimate = by_moments(barycenter, shards, columns, settings)
    how = "their draws alone, which is exact only if their posteriors are Gaussian."
    if settings.refine:
        try:
            estimate = _better(by_log_densities(estimate.fit, shards, columns, settings), estimate)
            how = "their draws and log densities."
        except (UnusableError, np.linalg.LinAlgError) as error:
            how += f" {error}" * isinstance(error, UnusableError)
    fit = estimate.fit
    error_size = estimate.error
    draws = columns.draw(fit, settings.out_draws, stream(settings.seed, "result"))
    said = "" if error_size is None else f" The result's error is estimated at {_percent(error_size)}."
    findings = [_judge_prior(len(shards.points), settings)] if settings.tempering == "none" else []
    findings += [
        Finding("unverified", f"The shards were merged from {how}{said} {_CHECK_IT}"),
        *estimate.findings,
    ]
    findings += judge_scatter(shards, fit, columns.labels) + judge_signs(shards.draws, draws)
    findings += judge_modes(shards.sampled, columns.labels, stream(settings.seed, "modes"))
    if error_size is not None and not error_size < _WARNING_ERROR:
        reason = f"The result may be far from the posterior, by {_percent(error_size)}. {estimate.advice}"
        reason += _of_signs(shards, columns)
        findings.append(Finding("warning" if error_size < _FAILED_ERROR else "failed", reason))
    evidence = {"finish": "fit", "without_model": estimate.evidence | {"estimated_error": error_size}}
    return Posterior(draws, findings, evidence, fit)


def _better(by_densities: Estimate, by_draws: Estimate) -> Estimate:
    """The moments miss all that a polynomial misses, so only its noise can make it the worse."""
    assert by_densities.error is not None
    if by_draws.error is None:
        return by_densities
    shift = by_draws.fit.standardised(by_densities.fit.mean[None])
    if (
        by_densities.error < max(by_draws.error, 100 * np.mean(shift**2))
        or by_densities.error < _WARNING_ERROR
    ):
        return by_densities
    raise UnusableError(f"Their log densities would not have done better. {by_densities.advice}")


def _of_signs(shards: Shards, columns: ColumnMap) -> str:
    """A scale is far closer to Gaussian once its logarithm is taken."""
    bounds = columns.bounds.select(columns.free)
    values = np.vstack([shard.points for shard in shards.sampled])
    is_near_zero = (values.min(0) > 0) & (values.mean(0) < _NEAR_ZERO * values.std(0))
    names = np.array(columns.labels)[is_near_zero & np.isinf(bounds.lower) & np.isinf(bounds.upper)]
    said = f" If {listing(f'`{name}`' for name in names)} must be above zero, say so with --positive."
    return said * bool(len(names))


def _percent(error: float) -> str:
    size = f"{error:,.0f}%" if error >= 10 else f"{error:.2g}%" if error >= 0.01 else "under 0.01%"
    return f"{size} (whitened BW-UVP)"


def _judge_prior(shards: int, settings: CombineSettings) -> Finding:
    if settings.prior_draws:
        return Finding("unverified", _GAUSSIAN_PRIOR)
    reason = (
        f"Every shard used the whole prior, so the prior counts {shards} times in the result. Give --model "
        "and --data, or --prior-draws, to count it once."
    )
    warn(reason)
    return Finding("unverified", reason)
