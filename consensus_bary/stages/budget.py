"""How many draws to ask for, from the size of the problem alone."""

import math
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.settings import RunSettings
from consensus_bary.stages.problem import Problem

# Draws over all shards. The least puts the barycenter's Monte Carlo error near 0.2%, which refinement
# removes. Small data get more, as far as a few seconds allow: the work is draws times data values.
_POOLED_DRAWS = (4_000, 20_000)
_WORK = 3e9
_FEWEST_DRAWS_PER_SHARD = 400  # for R-hat and ESS to mean something
_DRAWS_PER_PARAMETER = 10  # for a covariance matrix
_REFERENCE_DRAWS = (10_000, 40_000)


@dataclass(frozen=True)
class Budget:
    per_shard: int
    reference: int | None


def plan_draws(problem: Problem, settings: RunSettings) -> Budget:
    affordable = _WORK / (problem.rows * problem.values_per_row)
    share = float(np.clip(affordable, *_POOLED_DRAWS)) / len(problem.shard_rows)
    per_shard = _round_up(max(share, _FEWEST_DRAWS_PER_SHARD, _DRAWS_PER_PARAMETER * len(problem.labels)))
    reference = settings.reference_draws or _round_up(np.clip(2 * affordable, *_REFERENCE_DRAWS))
    return Budget(settings.draws or per_shard, reference if settings.reference else None)


def _round_up(draws: float) -> int:
    return 100 * math.ceil(draws / 100)
