"""The log densities that came with the shards' draws, and whether they are those of the draws.

Under a density p, the gradient of log p has mean zero, and its product with the offset from the mean has
mean −1 along each axis (Stein, 1981). A saved value that breaks the first holds another Jacobian than the one
assumed. One that breaks the second is no log density of these draws.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core import counted, listing
from consensus_bary.core.draws import Bounds, ColumnMap
from consensus_bary.core.numerics import Array
from consensus_bary.finish.without_model.shard_density import ROUGH, ShardDensity, most_terms
from consensus_bary.merge.free_columns import rounding_error
from consensus_bary.sampling.sampled import Sampled

# The work is draws times terms squared, over all the shards.
_MOST_TERMS = (300, 2_000)
_WORK = 1e11
_TESTED_DRAWS = 4_000
_WRONG_SCALE = 0.2
_SURE = 3.5  # standard errors
_SMALLER_PARTS = (4, 16)
_MOST_LOCAL_DIMENSIONS = 8
_FEWEST_LOCAL = 300
MORE_DIGITS = "Save more digits, as CmdStan does with sig_figs=18."


class UnusableError(Exception):
    """The message is a sentence that says why, and what would help."""


@dataclass(frozen=True, eq=False)
class SavedDensity:
    """One shard's, on the scale of the merge and without that scale's Jacobian."""

    points: Array  # the distinct draws
    values: Array
    rounding: float
    terms: float  # that a fit may have
    overall: ShardDensity
    mean_score: Array  # over the draws, with the Jacobian
    effective: float  # draws behind that mean, less an allowance for the fit's own error

    def best_near(self, points: Array) -> ShardDensity:
        """Of fits to all the draws and to the nearest ones, that with the least error at these points."""
        about = self.overall.about
        fits = [self.overall]
        offsets = about.standardised(self.points) - about.standardised(points).mean(0)
        nearest = np.argsort(np.vecdot(offsets, offsets), kind="stable")
        for part in _SMALLER_PARTS if about.dim <= _MOST_LOCAL_DIMENSIONS else ():
            if len(rows := np.sort(nearest[: len(nearest) // part])) >= _FEWEST_LOCAL:
                fit = ShardDensity.fitted(self.points[rows], self.values[rows], self.rounding, self.terms)
                fits += [fit] if fit else []
        return min(fits, key=lambda fit: fit.errors_at(points)[0])


def saved_densities(shards: list[Sampled], bounds: Bounds) -> list[SavedDensity]:
    if lacking := [k for k, shard in enumerate(shards, 1) if not _has_values(shard)]:
        who = "The shards have" if len(lacking) == len(shards) else f"Shard {lacking[0]} has"
        raise UnusableError(
            f"{who} no log density for each draw, which would allow far better: keep Stan's lp__, PyMC's lp, "
            "or NumPyro's potential_energy."
        )
    draws = sum(len(shard.points) for shard in shards)
    dim = shards[0].points.shape[1]
    # A quadratic is worth its time, however many the shards.
    terms = np.clip(max(np.sqrt(_WORK / draws), dim * (dim + 7) / 2), *_MOST_TERMS)
    return [_of_shard(k, shard, bounds, float(terms)) for k, shard in enumerate(shards, 1)]


def stray_slope(
    densities: list[SavedDensity], weights: Array, cov: Array, columns: ColumnMap
) -> tuple[Array, float, str] | None:
    """The gradient of a Jacobian that the values hold or lack, if the draws clearly show one.

    It comes with the variance that taking it out adds to the sum's error, and a sentence on its cause.
    """
    slope = weights @ np.array([one.mean_score for one in densities])
    noise = np.sum(
        [
            w**2 / one.effective * np.linalg.inv(one.overall.about.cov)
            for w, one in zip(weights, densities, strict=True)
        ],
        axis=0,
    )
    shifts = np.abs(cov @ slope) / np.sqrt(np.diag(cov @ noise @ cov))
    if shifts.max() < _SURE:
        return None
    bounds = columns.bounds.select(columns.free)
    lowest = np.min([one.points.min(0) for one in densities], axis=0)
    is_positive = (lowest > 0) & np.isinf(bounds.lower) & np.isinf(bounds.upper) & (slope > 0)
    suspects = (
        np.flatnonzero(is_positive & (shifts > _SURE))
        if (is_positive & (shifts > _SURE)).any()
        else [shifts.argmax()]
    )
    names = listing(f"`{columns.labels[k]}`" for k in suspects)
    reason = (
        f"The log densities do not quite match the draws in {names}, as when they hold the Jacobian of "
        "another constraint than was given. That was allowed for roughly. Give the model's own with "
        "--positive or --bounds."
    )
    return slope, float(np.trace(noise @ cov)), reason


def radial_trend(points: Array, values: Array) -> float:
    """How some values correlate with the squared distance from the mean. For a log density, near −1."""
    with np.errstate(all="ignore"):
        offsets = np.nan_to_num((points - points.mean(0)) / points.std(0), posinf=0, neginf=0)
        radii = np.vecdot(offsets @ np.linalg.pinv(offsets.T @ offsets, rcond=1e-12, hermitian=True), offsets)
        return float(np.nan_to_num(np.corrcoef(values, radii)[0, 1]))


def _has_values(shard: Sampled) -> bool:
    values = shard.draws.stats.get("lp")
    return values is not None and bool(np.isfinite(values).all() and values.any())


def _of_shard(number: int, shard: Sampled, bounds: Bounds, terms: float) -> SavedDensity:
    saved = np.asarray(shard.draws.stats["lp"], float)
    dim = shard.points.shape[1]
    if not np.ptp(saved):
        raise UnusableError(f"Every draw of shard {number} has the same log density. {MORE_DIGITS}")
    distinct = np.r_[True, np.diff(shard.points, axis=0).any(1)]
    points = shard.points[distinct]
    rounding = rounding_error(saved)
    # Some converters call the potential energy lp, without reversing its sign.
    values = saved[distinct] * (-1 if radial_trend(points, saved[distinct]) > 0 else 1)
    values = values - bounds.log_jacobian(points)
    if not (fit := ShardDensity.fitted(points, values, rounding, terms)):
        needed = dim * (dim + 3) / 2
        if needed > terms:
            raise UnusableError(f"With {dim} parameters, the log densities would need too many terms.")
        raise UnusableError(
            f"To use the log densities, {counted(dim, 'parameter')} need {needed / most_terms(1):,.0f} "
            f"distinct draws in each shard, and shard {number} has {len(points):,}."
        )
    tested = shard.points[:: -(-len(shard.points) // _TESTED_DRAWS)]
    scores = fit.polynomial(tested)[1] + bounds.log_jacobian_gradient(tested)
    effective = float(np.clip(shard.health.ess_bulk, 1, len(tested)))
    scale = -np.vecdot(tested - tested.mean(0), scores).mean() / dim
    if fit.residual > ROUGH * max(1, dim / 10) ** 0.5 or not abs(scale - 1) < _WRONG_SCALE + _SURE * np.sqrt(
        2 / dim / effective
    ):
        raise UnusableError(
            f"The log density of shard {number} was not used, as a fit to the merged variables leaves "
            f"{np.hypot(fit.residual, rounding):.2g} nats of it. It may depend on variables that were not "
            "saved or not chosen, have too few digits, or have bounds that were not given."
        )
    return SavedDensity(
        points, values, rounding, terms, fit, scores.mean(0), 1 / (1 / effective + fit.residual**4)
    )
