"""Methods that need no training, with the same checks and coordinates as the solver."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from consensus_bary.barycenters.problem import read_problem
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.barycenters.subspace import find_subspace, full_rank_draws
from consensus_bary.barycenters.transport import InputSketches
from consensus_bary.core.arrays import Array
from consensus_bary.core.errors import RunError
from consensus_bary.core.mixture import Mixture

# The law of the empty vector: all that is left when every coordinate is constant.
POINT_MASS = Mixture(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))


def fit_closed_form(
    inputs: Iterable[Any],
    weights: Any,
    method: str,
    fit: Callable[[list[Array], Array], Mixture],
    seed: int = 0,
) -> Barycenter:
    """`fit` gets well-scaled arrays of full rank with positive weights. `seed` is for samplers."""
    problem = read_problem(inputs, weights, seed)
    subspace = find_subspace(problem)
    draws = full_rank_draws(problem, subspace)
    weighted = np.flatnonzero(problem.weights)
    try:
        law = fit([draws[i] for i in weighted], problem.weights[weighted]) if subspace.rank else POINT_MASS
    except np.linalg.LinAlgError as error:
        raise RunError(f"The {method} method failed on nearly dependent coordinates: {error}.") from error
    components = len(law.weights)
    info = {
        "method": method,
        "family": "gaussian" if components == 1 else "mixture",
        "components": components,
    }
    return Barycenter(
        law, subspace, InputSketches.of(draws), info | {"epsilon": None, "steps": 0, "device": "cpu"}
    )
