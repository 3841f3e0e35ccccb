"""Shard posteriors to their barycenter, measured in units of the shards' own spread."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from consensus_bary.barycenters.geometry.alignment import whiten
from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, covariance, pool, whitening
from consensus_bary.core.numerics.directions import non_gaussian_directions
from consensus_bary.core.settings import NEURAL_METHOD
from consensus_bary.merge.methods import fit_method

# Refinement follows, so a fit that is still restless by then is not worth minutes more.
_MAX_STEPS = 4_000
# A skew too mild for held-out draws to prefer a mixture still moves the tail quantiles.
_MILD_COMPONENTS = 4
_MILD_DIMENSIONS = 16
_POOLED_DRAWS = 50_000


@dataclass(frozen=True)
class Merged:
    fit: Mixture
    # The solver's own account, on whitened axes.
    converged: bool
    info: dict[str, Any]
    history: Any


def merge_shards(
    shards: Sequence[Array],
    weights: Array,
    method: str,
    labels: list[str],
    is_final: bool = False,
    family: str = "auto",
    **solver_options: Any,
) -> Merged:
    """The merged distribution of likelihood-tempered shards.

    Whitening makes the answer independent of the parameters' units, and lets narrow directions count.
    `is_final` says that no model will correct the shape afterwards, so that even a mild one is worth fitting.
    """
    average = np.sum([w * covariance(shard) for shard, w in zip(shards, weights, strict=True)], axis=0)
    to_white = whitening(average)
    if len(to_white) < len(average):
        stuck = labels[int(np.argmin(np.diag(average)))]
        raise RunError(
            f"The shards' draws do not spread in all {len(average)} directions (least in {stuck}). Raise "
            "--draws well above the number of parameters, and check that the chains move."
        )
    origin = weights @ [shard.mean(0) for shard in shards]
    white = [(shard - origin) @ to_white.T for shard in shards]
    solve = partial(fit_method, method, white, weights, max_steps=_MAX_STEPS, **solver_options)
    solved = solve(family=family)
    if (
        is_final
        and method == NEURAL_METHOD
        and len(solved.mixture.weights) == 1
        and _shows_shape(white, weights)
    ):
        solved = solve(family="mixture", components=_MILD_COMPONENTS)
    fit = solved.mixture.affine(np.linalg.inv(to_white), origin)
    return Merged(fit, bool(solved.converged), dict(solved.info), solved.history)


def _shows_shape(shards: Sequence[Array], weights: Array) -> bool:
    if shards[0].shape[1] > _MILD_DIMENSIONS:
        return False
    white = [whiten(shard) for shard in shards]
    return non_gaussian_directions(np.vstack(pool(white, weights, _POOLED_DRAWS))).size > 0
