"""Finished fits of one regression as shards: the sites of a study, or runs to combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from consensus_bary.core.draws import Draws
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Array, Density
from consensus_bary.diagnostics.evidence import Health
from consensus_bary.loading.tempering import with_own_prior_once
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import Properties, ShardedModel, Summand
from consensus_bary.regression.design.training import Training
from consensus_bary.regression.priors.pull import prior_warning
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.conversion import Conversion
from consensus_bary.regression.update.surrogate import Converted, SurrogateModel
from consensus_bary.sampling.sampled import Sampled, Shards


@dataclass(frozen=True, eq=False)
class PartFit:
    """The `points` and the `likelihood` are on the part's own scale."""

    rows: int
    conversion: Conversion
    likelihood: Density
    points: Array
    health: Health

    @property
    def converted(self) -> Density:
        return Converted(self.likelihood, self.conversion)


def as_shards(parts: Sequence[PartFit], training: Training, rng: np.random.Generator) -> Shards:
    regression = parts[0].conversion.whole
    rows = [part.rows for part in parts]
    likelihoods = [part.converted for part in parts]
    weights = np.array(rows) / sum(rows)

    def builder(shard: int | None) -> Callable[[], Model]:
        own = (likelihoods,) if shard is None else ([likelihoods[shard]], 1 / weights[shard])
        return partial(SurrogateModel, regression, *own)

    key = digest([part.points for part in parts], training.specification)
    summands = list[Summand]()
    assert training.specification
    pooled = Specification.from_json(training.specification, training.encoding.family)
    warning = partial(prior_warning, regression, pooled.structure, pooled.summary)
    model = ShardedModel(
        name="the regression",
        hashes={"data": key},
        layout=regression.global_layout,
        labels=regression.global_labels,
        shard_rows=rows,
        values_per_row=0,
        split_digest=key,
        builder=builder,
        own_summands=summands,
        properties=Properties(is_additive=True, has_known_form=True, is_batched=True, prior_warning=warning),
        columns=None if regression.factors else regression.units,
        training=training,
    )
    summands.append(Summand(model.resident(None), 1.0))  # it is too cheap to share out
    sampled = []
    tempered = []
    for part, weight in zip(parts, weights, strict=True):
        points = part.conversion.inverse(part.points, rng)
        own = SurrogateModel(part.conversion.part, [])
        draws = Draws(model.layout, regression.constrain(points, model.layout.names), (len(points),))
        sampled.append(Sampled(draws, points, part.health, points[:0]))
        narrowed = with_own_prior_once(part.points, weight, own.global_prior_gradient)
        tempered.append(part.conversion.inverse(narrowed, rng))
    return Shards(sampled, tempered, weights, model, model.columns)
