"""Fit a regression's stand-in and measure its errors, while the rows are still there.

It is also measured along the profile of each group scale, far from the fit.
A slope may be explained within groups or between them. If these rows rule one of the two out, that is only a
shoulder of their profile, which no climb finds and no straight ray meets. More rows can make it the mode.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, climb, covariance, in_lockstep, in_units
from consensus_bary.core.numerics.error_rays import RADII, ErrorRays
from consensus_bary.core.numerics.expansion import MOST_SAVED_DIMENSIONS, Expansion
from consensus_bary.core.numerics.low_modes import LowMode
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.core.numerics.ridges import Ridges
from consensus_bary.execution.pool import Pool
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.regression.model import RegressionModel
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.normal_sums import NormalSums, has_normal_sums
from consensus_bary.regression.update.saved_stand_in import SavedStandIn, StandInDensity

DRAWS_PER_DIMENSION = 10  # that a result needs, with ten dimensions to spare, to be built on
_MOST_DIMENSIONS = 200
_MOST_SUMMED_ROWS = 200_000  # with groups, since those rows are loaded again
_LEAST_LOG_NOISE = -9.0  # standardised. Below it, rounding swamps what is left of the sums.
_GOOD_ENOUGH = 0.015  # the typical error of a slope, in standard units
_POOR = 0.1  # the same, from which a simpler base may be the easier to correct
_TESTED_POINTS = 32
_POINTS_PER_DIMENSION = 80
_FITTED_POINTS = (160, 700)
_STRETCH = 1.6  # of every second draw, since the next result may lie in a tail
_MOST_FALL = 12.0  # nats below the lowest draws, past which a point is not fitted
# Where each point costs much, only one radius lies beyond those that a working sample can answer.
_FEW_RADII = (0.0, 1.5, 3.0, 5.0, 14.0)
_MOST_WORK = 1e8  # rows × dimensions², up to which all the radii are measured
_SHOULDER_DEPTH = 20.0  # nats, on top of one for each dimension
_CARRIED = 1.0  # nats, within which a stand-in has a mode
_STEPS = (-2.5, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.5)  # of a log scale
_MOST_SCALES = 4
_EVALUATIONS = 15
_TOLERANCE = 0.1


def with_stand_in(posterior: Posterior, model: ShardedModel | None, rng: np.random.Generator) -> Posterior:
    """Return the posterior with what its folder keeps for later fits, if it is a regression's."""
    training = model.training if model else None
    if not (model and training and training.specification):
        return posterior
    # The earlier rows' sums must not be saved as if they were those of all the rows.
    carried = posterior.stand_in and replace(posterior.stand_in, sums=None)
    points = posterior.points
    if (
        points is None
        or not posterior.density
        or len(points) < DRAWS_PER_DIMENSION * (points.shape[1] + 10)
        or any(finding.status == "failed" for finding in posterior.findings)
    ):
        return replace(posterior, stand_in=carried)
    regression = Specification.from_json(training.specification, training.encoding.family).regression
    try:
        with np.errstate(all="ignore"):
            saved = _measured(posterior, points, posterior.density, regression, rng)
    except np.linalg.LinAlgError:  # Draws without spread in some direction must not cost the run its result.
        return replace(posterior, stand_in=carried)
    return replace(posterior, stand_in=saved, expansion=None if saved.has_density else posterior.expansion)


def _measured(
    posterior: Posterior,
    points: Array,
    full: FullDensity,
    regression: Regression,
    rng: np.random.Generator,
) -> SavedStandIn:
    density = full.rough
    model = full.model
    earlier = posterior.stand_in or SavedStandIn()
    if points.shape[1] > _MOST_DIMENSIONS:
        low_modes = _low_modes(posterior, density, None, points.mean(0))
        return SavedStandIn(rays=earlier.rays, low_modes=low_modes)
    about = Mixture.gaussian(points.mean(0), covariance(points))
    sums = _sums(posterior.stand_in, regression, about, model, full.pool)
    if sums and sums.is_exact:
        return SavedStandIn(sums)
    if not sums and posterior.evidence.get("chains", {}).get("modes"):
        # Only a mixture of its draws has all the modes that hold mass.
        return SavedStandIn(rays=earlier.rays, low_modes=earlier.low_modes)

    saved = _fitted(sums, posterior.expansion, density, points, about, regression, rng)
    stand_in = StandInDensity(saved, regression)
    working = posterior.evidence.get("working_sample", {})
    is_costly = working.get("used") or model.rows * about.dim**2 > _MOST_WORK
    rays = ErrorRays.measure(density, stand_in, about, np.array(_FEW_RADII if is_costly else RADII), rng)
    if working.get("used"):
        rays = rays.with_margin(working["error"])
    low_modes = _low_modes(posterior, density, stand_in, about.mean)
    if model.integrated:
        # One tempered shard of a tall table stands for all, in finding where the profile runs.
        profile = profile_points(
            partial(_of_first_shard, full) if is_costly else density, about, regression.sds
        )
        low_modes += _shoulders(profile, density, stand_in, about)
    return replace(saved, rays=(*earlier.rays, rays), low_modes=low_modes)


def _low_modes(
    posterior: Posterior, density: Density, stand_in: Density | None, centre: Array
) -> tuple[LowMode, ...]:
    """Return the earlier fits' low modes, and those of this one that its stand-in lacks."""
    modes = list(posterior.stand_in.low_modes if posterior.stand_in else ())
    for mode in posterior.other_modes:
        ends = np.array([centre, mode.point])
        height = np.diff(density(ends)[0]).item()
        if not (stand_in and abs(height - np.diff(stand_in(ends)[0]).item()) < _CARRIED):
            modes.append(LowMode.of(mode, height))
    return tuple(modes)


def _of_first_shard(full: FullDensity, points: Array) -> tuple[Array, Array]:
    return full.pool.submit(full.model.resident(0), ask, "density", points, *full.given).result()


def _shoulders(profile: Array, density: Density, stand_in: Density, about: Mixture) -> tuple[LowMode, ...]:
    """Return as low modes the points that lie far down, where the stand-in lies lower still."""
    points = np.vstack([about.mean, profile])
    heights = density(points)[0]
    heights -= heights[0]
    stated = stand_in(points)[0]
    is_lost = (heights < -_SHOULDER_DEPTH - about.dim) & (heights > stated - stated[0] + _CARRIED)
    return tuple(
        LowMode.of(Mode(point, height, about.factor), height)
        for point, height in zip(points[is_lost], heights[is_lost], strict=True)
    )


def _sums(
    earlier: SavedStandIn | None, regression: Regression, about: Mixture, model: ShardedModel, pool: Pool
) -> NormalSums | None:
    """Return the sums of all the rows, with those of the fit that was built on."""
    if not has_normal_sums(regression) or (earlier and not earlier.sums):
        return None
    if about.mean[regression.width] < _LEAST_LOG_NOISE:
        return None
    if model.integrated:
        if model.rows > _MOST_SUMMED_ROWS:
            return None
        model = model.integrated.joint("their sums are wanted")
    tasks = [pool.submit(summand.resident, RegressionModel.row_sums) for summand in model.summands]
    sums = NormalSums.of([task.result() for task in tasks])
    return earlier.sums + sums if sums and earlier and earlier.sums else sums


def _fitted(
    sums: NormalSums | None,
    expansion: Expansion | None,
    density: Density,
    draws: Array,
    about: Mixture,
    regression: Regression,
    rng: np.random.Generator,
) -> SavedStandIn:
    """Return the stand-in whose gradient is nearest to the density's, at and around the draws."""
    dim = about.dim
    if expansion and not sums:
        some = draws[rng.choice(len(draws), _TESTED_POINTS, replace=False)]
        if np.mean(((density(some)[1] - expansion(some)[1]) @ about.factor) ** 2) < _GOOD_ENOUGH**2:
            return SavedStandIn(polynomial=expansion)
    count = min(int(np.clip(_POINTS_PER_DIMENSION * dim, *_FITTED_POINTS)), len(draws))
    points = draws[rng.choice(len(draws), count, replace=False)]
    points[1::2] = about.mean + _STRETCH * (points[1::2] - about.mean)
    values, gradients = density(points)
    is_near = values > np.quantile(values[::2], 0.05) - _MOST_FALL - dim
    points = points[is_near]
    gradients = gradients[is_near]

    if not expansion and not sums and dim <= MOST_SAVED_DIMENSIONS:
        expansion = Expansion.of(about, points, gradients)
    bases = [SavedStandIn(sums)]
    if not sums:
        bases = [SavedStandIn(polynomial=one) for one in (Expansion.gaussian(about), expansion) if one]
    # Where the density is steep, it has little mass, and an error moves a result little.
    weights = 1 / np.sqrt(1 + np.mean((gradients @ about.factor) ** 2, axis=1) / 4)
    scored = []
    for base in bases:
        gaps = gradients - StandInDensity(base, regression)(points)[1]
        error = float(np.mean((weights[:, None] * gaps @ about.factor) ** 2))
        scored.append((error, base, gaps))
    if (best := min(scored, key=lambda one: one[0]))[0] < _GOOD_ENOUGH**2:
        return best[1]
    candidates = [best[:2]]
    for _, base, gaps in scored if best[0] > _POOR**2 else [best]:
        correction, error = Ridges.of(about, points, gaps, weights, rng)
        candidates.append((error, replace(base, correction=correction)))
    return min(candidates, key=lambda one: one[0])[1]


def profile_points(density: Density, about: Mixture, sds: slice) -> Array:
    """Return, for some values of each log scale, about the best values of the other parameters."""
    scales = range(sds.start, sds.stop)[:_MOST_SCALES]
    jobs = [partial(_settled, about, scale, step) for scale in scales for step in _STEPS]
    return np.array(in_lockstep(density, jobs))


def _settled(about: Mixture, scale: int, step: float, density: Density) -> Array:
    start = about.mean + step * np.eye(about.dim)[scale]
    others = np.delete(np.eye(about.dim), scale, axis=1)
    free = others @ np.linalg.cholesky(others.T @ about.cov @ others)
    return start + free @ climb(
        in_units(density, start, free), np.zeros(about.dim - 1), _EVALUATIONS, _TOLERANCE
    )
