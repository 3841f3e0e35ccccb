"""An answer's numbers, with no more digits than the fit needs. Further digits could tell rows apart."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.update.surrogate import Quadratic
from consensus_bary.sites.batches.batch import Evaluation
from consensus_bary.sites.payloads import OwnFit

_LOG_STEP = 1e-3  # of a log likelihood, and of its gradient in a standardised coefficient
_PROBE_STEP = 1e-6  # of a difference between gradients, which is divided by a small step
_DIGITS = 5
_MEAN_DIGITS = 7  # of a standard deviation
_PRODUCT_DIGITS = 13  # Fewer would hide that the pooled columns are collinear.
_POWER_DIGITS = 11  # Orthogonal polynomials lose several more.


def rounded(values: Any, digits: int, size: Any = None, least_step: Any = 0.0) -> Array:
    """Return the values to so many digits of `size`, which by default is their own, and no finer step."""
    values = np.asarray(values, float)
    size = np.abs(values if size is None else size)
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.maximum(size * 10.0 ** (1 - digits), least_step)) + 1e-9)
        # Dividing by a whole power of ten gives the float that prints shortest.
        power = 10.0 ** np.abs(exponent)
        found = np.where(exponent < 0, np.round(values * power) / power, np.round(values / power) * power)
    return np.where(np.isfinite(found), found, values)


def rounded_moments(moments: Array, count: float) -> Array:
    """Return a mean and the sums of powers about it."""
    digits = _POWER_DIGITS if len(moments) > 2 else _MEAN_DIGITS
    mean = rounded(moments[0], digits, np.sqrt(moments[1] / count))
    return np.r_[mean, rounded(moments[1:], digits)]


def rounded_sums(sums: dict[str, Any], sums_exposure: bool) -> dict[str, Any]:
    """Return a `Summary`'s JSON. Its sum of exp(offset) is left out unless the link needs it."""
    found = {
        "mean": rounded(sums["mean"], _MEAN_DIGITS + 1, np.sqrt(sums["squares"] / sums["count"])),
        "squares": rounded(sums["squares"], _MEAN_DIGITS + 1),
        "log_exposure": round(sums["log_exposure"], _MEAN_DIGITS) if sums_exposure else 0.0,
    }
    if sums["products"] is not None:
        found["products"] = rounded(sums["products"], _PRODUCT_DIGITS)
    if "fitted_outcome" in sums:
        found["fitted_outcome"] = rounded(sums["fitted_outcome"], _DIGITS, sums["fitted_outcome"][1])
    return sums | found


def rounded_fit(fit: OwnFit) -> OwnFit:
    """Return a site's own fit."""
    line = fit.likelihood
    # Draws keep the digits of their narrowest direction, or their covariance could become singular.
    narrowest = np.linalg.svd(fit.points - fit.points.mean(0), compute_uv=False)[-1] / len(fit.points) ** 0.5
    likelihood = Quadratic(
        rounded(line.centre, _DIGITS, narrowest),
        rounded(line.score, _DIGITS, least_step=_LOG_STEP),
        rounded(line.information, _MEAN_DIGITS + 1, least_step=_PROBE_STEP),
    )
    return replace(fit, points=rounded(fit.points, 3, narrowest), likelihood=likelihood)


def rounded_evaluation(found: Evaluation, units: Array) -> Evaluation:
    """Return an evaluation. `units` is each coordinate's column's size, which a request could inflate."""
    logs = np.r_[found.values, found.grid_point_values]
    top = logs[np.isfinite(logs)].max(initial=-np.inf)
    at_grid_points = found.probe_gradients[:, :1]
    differences = rounded(found.probe_gradients - at_grid_points, _DIGITS + 1, least_step=_PROBE_STEP * units)
    at_grid_points = rounded(at_grid_points, _DIGITS + 1, least_step=_LOG_STEP * units)

    def rounded_logs(values: Array) -> Array:
        """Far below the highest point, less precision is needed."""
        with np.errstate(invalid="ignore"):
            return rounded(values, _DIGITS + 1, values - top, _LOG_STEP)

    return Evaluation(
        rounded_logs(found.values),
        rounded(found.gradients, _DIGITS + 1, least_step=_LOG_STEP * units),
        rounded_logs(found.grid_point_values),
        rounded(at_grid_points + differences, 15, least_step=_PROBE_STEP * units),
        rounded(found.node_errors, _DIGITS, least_step=_LOG_STEP / 10),
        round(found.second_peak, 1),
    )
