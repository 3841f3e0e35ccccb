"""A shard's posterior of the global parameters: short chains, in coordinates of the shard's own."""

import math

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Array
from consensus_bary.finish.exact.chains import CHAINS, joined, pooled
from consensus_bary.finish.groups.chains import GroupChains
from consensus_bary.finish.groups.learning import NO_START, Learner
from consensus_bary.finish.groups.marginal import Marginal
from consensus_bary.finish.groups.mixture import ModeMixture
from consensus_bary.models.model import GroupedModel

_PILOT, _TUNING, _ACCEPTANCE, _WIDEST_STEP = 25, 15, 0.85, 1.0


def sample_shard(model: GroupedModel, layout: Layout, draws: int, seed: int) -> tuple[Draws, Array]:
    """The draws on the user's scale, and on the unconstrained one."""
    learner, length = Learner(model.density, model.groups, seed), math.ceil(draws / CHAINS)
    if not (found := learner.start(Marginal.near(np.zeros(len(model.groups.globals))))):
        raise RunError(NO_START)
    mixture = ModeMixture.of_one(found.atlas)
    chains = GroupChains(mixture, lambda legs: [leg.run(model) for leg in legs], learner.taught, seed)
    chains.warm_up([_PILOT], _TUNING, _ACCEPTANCE, _WIDEST_STEP)
    stats = {name: pooled(values) for name, values in joined(list(chains.advance(length))).items()}
    del stats["mode"]
    thetas = np.ascontiguousarray(stats.pop("theta"))
    return Draws(layout, model.constrain(thetas, layout.names), (length,) * CHAINS, stats), thetas
