"""A normal mean and log sd from plain functions: the example of docs/architecture.md."""

from functools import partial

import numpy as np

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.hashing import digest
from consensus_bary.models.model import CallableModel
from consensus_bary.models.sharded import ShardedModel, Unsplit


def flat_prior(points):
    return np.zeros(len(points)), np.zeros_like(points)


def density(y, power, points):
    precision, residuals = np.exp(-2 * points[:, 1]), y - points[:, :1]
    squares = precision * (residuals**2).sum(1)
    gradients = np.column_stack([precision * residuals.sum(1), squares - len(y)])
    return power * (-squares / 2 - len(y) * points[:, 1]), power * gradients


def constrain(points, names, seed):
    return np.column_stack([points[:, 0], np.exp(points[:, 1])])


def normal_model(y):
    def split(count):
        parts = np.array_split(y, count)

        def builder(shard):
            rows = y if shard is None else parts[shard]
            tempered = partial(density, rows, len(y) / len(rows))
            return partial(CallableModel, Groups(2, ()), tempered, flat_prior, constrain)

        return ShardedModel(
            name="the normal model",
            hashes={"data": digest(y), "model": "normal"},
            layout=Layout((Variable("mu"), Variable("sigma"))),
            labels=["mu", "log sigma"],
            shard_rows=[len(part) for part in parts],
            values_per_row=1,
            split_digest=digest(y, count),
            builder=builder,
        )

    return Unsplit("the data", len(y), split)
