"""Finished shards' shares of the data, and their draws as likelihood-tempered shards would have them."""

from dataclasses import replace

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.draws import ColumnMap
from consensus_bary.core.numerics import Array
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


def temper(shards: Shards, settings: CombineSettings, pool: Pool) -> Shards:
    """From the points as they were sampled to likelihood-tempered ones."""
    points, weights = shards.points, shards.weights
    if settings.tempering == "none" and shards.model:
        points = without_surplus_prior(points, weights, model_prior(shards.model, pool))
    elif settings.prior_draws and shards.columns:
        points = without_surplus_prior(
            points, weights, _drawn_prior(settings.prior_draws, shards.columns, points)
        )
    elif settings.tempering != "likelihood":
        points = list(map(to_likelihood_tempered, points, weights))
    return replace(shards, points=points)


def without_surplus_prior(shards: list[Array], weights: Array, prior: PriorGradient) -> list[Array]:
    return [temper_whole_prior(part, weight, prior) for part, weight in zip(shards, weights, strict=True)]


def model_prior(model: ShardedModel, pool: Pool) -> PriorGradient:
    return lambda points: pool.submit(model.resident(0), ask, "prior", points).result()[1]


def _drawn_prior(source: str, columns: ColumnMap, shards: list[Array]) -> PriorGradient:
    """That of the Gaussian with the draws' moments, on the scale on which the shards are merged."""
    from consensus_bary.loading.draws import load_like

    points = load_like(source, columns)
    if (wider := np.mean([part.var(0) for part in shards], axis=0) > _WIDER * points.var(0)).any():
        raise InputError(
            f"{source}: `{columns.labels[wider.argmax()]}` varies much less here than in the shards, so "
            "these are not draws from their prior. Sample the model with no data to get some."
        )
    mean, curvature = points.mean(0), precision(points)
    return lambda at: (mean - at) @ curvature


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
