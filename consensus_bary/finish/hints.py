"""Places where a fit may lack mass, as the shards and the model's own form suggest them."""

from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, in_units, stream
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.diagnostics.other_modes import ClimbStart, scattered_starts
from consensus_bary.diagnostics.prior_peaks import prior_peaks
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.models.regression.modes import distinct_tops
from consensus_bary.models.sharded import ask
from consensus_bary.sampling.modes import find_modes
from consensus_bary.sampling.sampled import Sampled

_SEARCHED_ROWS = 20_000
_GROUPS_TO_STAND_FOR_ALL = 500  # in a shard


def peaks_of_prior(
    fit: Mixture, density: FullDensity, probes: int, rng: np.random.Generator, seed: int
) -> Mixture:
    standard, origin = in_units(density, fit.mean, fit.factor), np.zeros(fit.dim)
    local = scattered_starts(fit, rng), standard(origin[None])[1][0], curvature(standard, origin)
    arguments = fit, *local, probes, stream(seed, "probes")
    return density.pool.submit(density.model.resident(0), _prior_peaks, *arguments).result()


def _prior_peaks(model: Model, fit: Mixture, *arguments: Any) -> Mixture:
    return prior_peaks(model.prior, fit, *arguments)


def shards_starts(sampled: list[Sampled], density: FullDensity, seed: int) -> list[ClimbStart]:
    """Where each shard's chains and optimisers came to rest. Shards from elsewhere are searched now."""
    model = density.model
    searches = {
        k: density.pool.submit(model.resident(k), find_modes, stream(seed, "modes", k), True)
        for k, shard in enumerate(sampled)
        if not model.properties.has_known_form and not len(shard.modes)
    }
    starts = []
    for k, shard in enumerate(sampled):
        modes = [mode.point for mode in searches[k].result()] if k in searches else shard.modes
        starts += [ClimbStart(k + 1, point, True) for point in shard.chain_means]
        starts += [ClimbStart(k + 1, point, False) for point in modes]
    return starts


def stated_modes(fit: Mixture, density: FullDensity, seed: int) -> list[ClimbStart]:
    """The modes of all the rows, or of one tempered shard if that has enough to stand for them."""
    model, rng = density.model, stream(seed, "regression modes")
    if model.properties.is_unimodal or not model.properties.has_known_form:
        return []
    found: list[Array]
    if model.integrated and model.integrated.outermost_levels * model.weights[0] < _GROUPS_TO_STAND_FOR_ALL:
        starts = density.pool.submit(model.resident(0), ask, "far_starts", fit.mean, rng, *density.given)
        found = distinct_tops(density, fit.mean, starts.result())
    else:
        resident = model.resident(None if model.rows <= _SEARCHED_ROWS and not model.integrated else 0)
        found = density.pool.submit(resident, ask, "other_modes", fit.mean, rng, *density.given).result()
    return [ClimbStart(None, point, False) for point in found]
