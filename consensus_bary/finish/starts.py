"""Where a run climbs from: places that its shards, its model's form and a screening of its density suggest.

Every route takes the same starts, so that a group term or a tall table cannot switch any of them off.
"""

from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, in_units, stream
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.core.search.climbs import other_optima
from consensus_bary.core.search.screening import LINES, WORK, best_of, bumps, lines_for
from consensus_bary.core.search.starts import Proposed, Start, at, scattered_starts
from consensus_bary.diagnostics.prior_peaks import prior_peaks
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ask
from consensus_bary.sampling.modes import modes_of
from consensus_bary.sampling.sampled import Sampled

_SEARCHED_ROWS = 20_000
_GROUPS_TO_STAND_FOR_ALL = 500  # in a shard
_OUTLYING_ROWS = (64, 2_000)  # that are screened, as far as the work allows
_MOST_OUTLYING = 16  # that are climbed from
_OUTLYING_GAP = 30.0  # nats below the fit


def shards_starts(sampled: list[Sampled], density: FullDensity, seed: int) -> list[Start]:
    """Where each shard's chains and optimisers came to rest. Shards from elsewhere are searched now."""
    model = density.model
    searches = {
        k: density.pool.submit(model.resident(k), modes_of, stream(seed, "modes", k), True)
        for k, shard in enumerate(sampled)
        if not model.properties.has_known_form and not len(shard.modes)
    }
    starts = []
    for k, shard in enumerate(sampled):
        modes = [mode.point for mode in searches[k].result()] if k in searches else shard.modes
        starts += [Start(point, shard=k + 1, is_visited=True) for point in shard.chain_means]
        starts += [Start(point, shard=k + 1) for point in modes]
    return starts


def models_starts(fit: Mixture, density: FullDensity, seed: int) -> list[Start]:
    """Of a model without effects. A tempered shard does the costly part, if it can stand for all the rows."""
    model = density.model
    rng = stream(seed, "far starts")
    if model.properties.is_unimodal:
        return []
    if not model.properties.has_known_form:
        if (lines := lines_for(values := model.rows * model.values_per_row)) > LINES[0]:
            return bumps(density.under(), fit, lines, rng)
        lines = lines_for(values * model.weights[0])
        return density.pool.submit(model.resident(0), _bumps, fit, lines, rng).result()
    if model.integrated and model.integrated.outermost_levels * model.weights[0] < _GROUPS_TO_STAND_FOR_ALL:
        proposed = density.pool.submit(model.resident(0), ask, "far_starts", fit.mean, rng).result()
        optima = other_optima(density, fit.mean, proposed)
    else:
        resident = model.resident(None if model.rows <= _SEARCHED_ROWS and not model.integrated else 0)
        optima = density.pool.submit(resident, _other_optima, fit.mean, rng, *density.given).result()
    return at(optima) + _worth_climbing(_outlying(fit, density), fit, density.under(*density.given))


def starts_given_effects(fit: Mixture, density: FullDensity, seed: int) -> Proposed:
    """Of a joint model's global parameters, as its form suggests them."""
    model = density.model
    arguments = "far_starts", fit.mean, stream(seed, "far starts")
    own = density.pool.submit(model.summands[0].resident, ask, *arguments).result()
    return Proposed(own.starts, [*own.candidates, *_outlying(fit, density)])


def peaks_of_prior(
    fit: Mixture, density: FullDensity, probes: int, rng: np.random.Generator, seed: int
) -> Mixture:
    standard = in_units(density, fit.mean, fit.factor)
    origin = np.zeros(fit.dim)
    guesses = np.array([start.point for start in scattered_starts(fit, rng)])
    local = guesses, standard(origin[None])[1][0], curvature(standard, origin)
    arguments = fit, *local, probes, stream(seed, "probes")
    return density.pool.submit(density.model.resident(0), _prior_peaks, *arguments).result()


def _outlying(fit: Mixture, density: FullDensity) -> list[Start]:
    """From all the rows, as a rare level is in few shards."""
    model = density.model
    if model.properties.is_log_concave:
        return []
    most = np.clip(WORK / model.rows, *_OUTLYING_ROWS)
    tasks = [
        density.pool.submit(one.resident, ask, "outlying_starts", fit, 4 + int(one.weight * most))
        for one in model.summands
    ]
    return [start for task in tasks for start in task.result()]


def _worth_climbing(starts: list[Start], fit: Mixture, density: Density) -> list[Start]:
    return starts and best_of(density, starts, _MOST_OUTLYING, density(fit.mean[None])[0][0] - _OUTLYING_GAP)


def _bumps(model: Model, *arguments: Any) -> list[Start]:
    return bumps(model.density, *arguments)


def _other_optima(model: Model, known: Array, rng: np.random.Generator, *given: Any) -> list[Array]:
    return other_optima(
        lambda points: ask(model, "density", points, *given), known, model.far_starts(known, rng)
    )


def _prior_peaks(model: Model, fit: Mixture, *arguments: Any) -> Mixture:
    return prior_peaks(model.prior, fit, *arguments)
