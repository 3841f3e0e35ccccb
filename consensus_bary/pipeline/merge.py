"""Merge the shards, once they are shown to be parts of one posterior."""

from functools import partial
from typing import Any

from consensus_bary.core.numerics import derive_seed
from consensus_bary.core.settings import NEURAL_MODULE
from consensus_bary.execution.aside import call_aside, is_aside
from consensus_bary.merge.whitened import Merged, merge_shards
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.models.stan.additivity import check_at_draws
from consensus_bary.pipeline.session import Session
from consensus_bary.sampling.sampled import Shards


def merge(shards: Shards, session: Session) -> Merged:
    settings = session.settings
    if isinstance(shards.model, ShardedModel) and not (shards.model.is_regression or shards.model.grouped):
        check_at_draws(shards.model, session.pool, [shard.points for shard in shards.sampled])
    with session.display.stage("merge", f"Merging by {settings.method}") as update:
        arguments = shards.points, shards.weights, settings.method, shards.model.labels
        options: dict[str, Any] = {"seed": derive_seed(settings.seed, "merge"), "device": settings.device}
        options["is_final"] = not isinstance(shards.model, ShardedModel)
        if is_aside(NEURAL_MODULE):
            return call_aside(NEURAL_MODULE, partial(merge_shards, **options), *arguments)
        return merge_shards(*arguments, **options, progress=update)
