"""Finished shards' shares of the data, and their draws as likelihood-tempered shards would have them."""

from dataclasses import replace

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.draws import ColumnMap
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.settings import CombineSettings
from consensus_bary.execution.pool import Pool
from consensus_bary.merge.precision import (
    PriorGradient,
    implied_weights,
    precision,
    temper_whole_prior,
    to_likelihood_tempered,
)
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.sampling.sampled import Sampled, Shards

_WIDER = 2.0  # in variance
_NOISE = 2.0  # of a share of the precision, times the root of the number of draws


def temper(shards: Shards, settings: CombineSettings, pool: Pool) -> Shards:
    """From the points as they were sampled to likelihood-tempered ones."""
    points = shards.points
    weights = shards.weights
    if settings.tempering == "none" and shards.model:
        points = with_prior_once(points, weights, shards.model, pool)
    elif settings.prior_draws and shards.columns:
        prior = _drawn_prior(settings.prior_draws, shards.columns, points)
        points = [
            temper_whole_prior(part, w, lambda at: prior.density(at)[1])
            for part, w in zip(points, weights, strict=True)
        ]
        shards = replace(shards, surplus_prior=prior)
    elif settings.tempering != "likelihood":
        points = list(map(to_likelihood_tempered, points, weights))
    return replace(shards, points=points)


def with_prior_once(shards: list[Array], weights: Array, model: ShardedModel, pool: Pool) -> list[Array]:
    """For shards that each had the model's whole prior. That of any effects goes with their groups' rows."""
    resident = model.resident(0)

    def prior(points: Array) -> Array:
        return np.nan_to_num(pool.submit(resident, ask, "global_prior_gradient", points).result())

    temper_one = with_own_prior_once if model.grouped else temper_whole_prior
    return [temper_one(shard, weight, prior) for shard, weight in zip(shards, weights, strict=True)]


def with_own_prior_once(shard: Array, weight: float, prior: PriorGradient) -> Array:
    """For a shard that may say nothing of some parameter. The draws' noise must not then be extrapolated."""
    try:
        return temper_whole_prior(shard, weight, prior, least_share=_NOISE / np.sqrt(len(shard)))
    except InputError:  # the draws have no precision, but will do for a start
        return to_likelihood_tempered(shard, weight)


def _drawn_prior(source: str, columns: ColumnMap, shards: list[Array]) -> Mixture:
    """The Gaussian with the draws' moments, on the scale on which the shards are merged."""
    from consensus_bary.loading.draws import load_like

    points = load_like(source, columns)
    if (wider := np.mean([part.var(0) for part in shards], axis=0) > _WIDER * points.var(0)).any():
        raise InputError(
            f"{source}: `{columns.labels[wider.argmax()]}` varies much less here than in the shards, so "
            "these are not draws from their prior. Sample the model with no data to get some."
        )
    return Mixture.gaussian(points.mean(0), np.linalg.inv(precision(points)))


def shard_weights(sampled: list[Sampled], settings: CombineSettings, shares_of_rows: Array | None) -> Array:
    if settings.weights is not None:
        if len(settings.weights) != len(sampled):
            raise InputError(
                f"There are {len(sampled)} shards and {len(settings.weights)} --weights. Give one for each."
            )
        return np.array(settings.weights) / sum(settings.weights)
    if shares_of_rows is not None:
        return shares_of_rows
    if settings.tempering != "likelihood":
        return implied_weights([shard.points for shard in sampled])
    return np.full(len(sampled), 1 / len(sampled))
