"""Group effects, drawn on their own shards, given the result's draws of the global parameters."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.draws import Draws, Effects
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.diagnostics.effects import batch_spread_errors, effects_health, summarise_batches
from consensus_bary.diagnostics.evidence import EffectsHealth
from consensus_bary.finish.mcmc.chains import CHAINS
from consensus_bary.finish.mcmc.run import FEWEST_DRAWS, Request
from consensus_bary.models.full_density import FullDensity
from consensus_bary.output.progress import Update
from consensus_bary.regression.integrated.model import IntegratedModel

_FEWEST_SUMMARISED = 1_000  # draws behind a summary
_WORK = 5e8  # draws times rows
_BATCH = 25
_MOST_BATCHES = 20  # in a chain


class _Part(NamedTuple):
    factor: int
    levels: Indices
    kept: np.ndarray  # (draws, terms × levels)
    statistics: Array  # a summary's, and then the error of the standard deviation
    acceptance: float


class Drawn(NamedTuple):
    effects: Effects
    health: EffectsHealth
    acceptance: float  # the least of any group's chain


def draw_effects(
    points: Array, chains: int, request: Request, density: FullDensity, seed: int, progress: Update
) -> Drawn:
    """`points` are the result's, with its `chains` end to end."""
    model = density.model
    layout = request.effects
    stride = request.stride
    length = len(points) // chains
    assert model.integrated
    numbers = np.arange(0, length, stride)
    # Effects that are thinned are summarised at so many draws for each that is kept.
    each = min(stride, math.ceil(max(_FEWEST_SUMMARISED, _WORK / model.rows) / (chains * len(numbers))))
    places = np.arange(each * len(numbers)) * stride // each
    used = points.reshape(chains, length, -1)[:, places[places < length]]
    arguments = used, each, *density.given, model.integrated.outermost_levels
    tasks = deque(
        density.pool.submit(summand.resident, _draw, *arguments, stream(seed, "effects", shard))
        for shard, summand in enumerate(model.summands)
    )
    values = np.zeros((chains * len(numbers), layout.size), np.float32)
    statistics = np.empty((5, layout.size))
    acceptance = 1.0
    while tasks:
        progress(len(model.summands) - len(tasks), len(model.summands))
        for part in tasks.popleft().result():
            variable = layout.variables[part.factor]
            within = part.levels * variable.shape[1] + np.arange(variable.shape[1])[:, None]
            columns = layout.spans[variable.name].start + within.ravel()
            values = values.astype(np.promote_types(values.dtype, part.kept.dtype), copy=False)
            for draw, kept in zip(values, part.kept, strict=True):  # faster than one assignment
                draw[columns] = kept
            statistics[:, columns] = part.statistics
            acceptance = min(acceptance, part.acceptance)
    summary = statistics[:-1]
    count = used.shape[0] * used.shape[1]
    # As for the global parameters, the errors are those of the result's draws, or of more if those are few.
    errors = statistics[-1] * math.sqrt(count / max(len(points), CHAINS * FEWEST_DRAWS))
    effects = Effects(layout, summary, Draws(layout, values, (len(numbers),) * chains), numbers)
    return Drawn(effects, effects_health(summary, errors, layout, count), acceptance)


def _draw(model: IntegratedModel, points: Array, each: int, *arguments: Any) -> list[_Part]:
    """At (chain, draw, coordinate) points. One draw in `each` is kept."""
    parts = []
    for factor, levels, values, acceptance in model.draw_effects(np.concatenate(points), *arguments):
        values = values.reshape(*points.shape[:2], -1)
        kept = np.ascontiguousarray(values[:, ::each]).reshape(-1, values.shape[2])
        parts.append(_Part(factor, levels, kept, _statistics(values), acceptance))
    return parts


def _statistics(values: np.ndarray) -> Array:
    chains, length, size = values.shape
    count = 2 * int(np.clip(length // (2 * _BATCH), 1, _MOST_BATCHES // 2))
    sizes = np.diff(np.arange(count + 1) * length // count)
    means, variances = np.empty((2, chains, count, size))
    for chain, own in enumerate(values):
        for batch, draws in enumerate(np.split(own, sizes.cumsum()[:-1])):
            offsets = draws - draws[0]  # or single precision would lose a narrow effect's variance
            shift = offsets.mean(0)
            means[chain, batch] = shift + draws[0].astype(float)
            variances[chain, batch] = np.einsum("de,de->e", offsets, offsets) / len(draws) - shift**2
    summary = summarise_batches(means, variances, max(length, 4))
    return np.vstack([summary, batch_spread_errors(means, variances)])
