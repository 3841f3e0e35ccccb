"""Minus a regression's Hessian, from each row's second derivative in its predictor: XᵀWX, and the prior's."""

from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.models.regression.density import Density
from consensus_bary.models.regression.families.observed import Observed
from consensus_bary.models.regression.sparse_columns import SparseColumns

_NUDGE = 1e-6
_POINTS_AT_ONCE, _POINTS_FOR_EFFECTS = 32, 2


def flat_curvature(density: Density, points: Array, power: float) -> Array:
    """As `Model.curvature`."""
    width, total = density.rows.x.shape[1], np.zeros((points.shape[1],) * 2)
    blocks = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    for rows, x, transposed, seen in density.spans_for(1, np.float64):
        offset = 0 if density.rows.offset is None else density.rows.offset[rows]
        sums = [
            _row_curvatures(density, seen, some[:, :width] @ transposed + offset, some).sum(0)
            for some in blocks
        ]
        weights = power * np.mean(sums, axis=0) * len(blocks) / len(points)
        is_sparse = isinstance(x, SparseColumns)
        total[:width, :width] += (
            x.weighted_products(weights) if is_sparse else np.asarray((transposed * weights) @ x)
        )

    total += curvature(lambda some: density(some, 0.0), points.mean(0))
    for extra, step in enumerate(_NUDGE * np.eye(len(total))[width:], start=width):
        changes = density(points, power)[1] - density(points + step, power)[1]
        total[extra] = total[:, extra] = changes.mean(0) / _NUDGE
    return total


def effect_curvature(density: Density, points: Array, power: float) -> Any:
    """As `Model.effect_curvature`."""
    blocks, rows = density.effects_at(points[0])[0], density.rows
    if density.products:
        in_effects = density.products.of_effects / density.extras_at(points)[0][0, 0] ** 2
    else:
        some, columns = points[:_POINTS_FOR_EFFECTS], density.effect_columns(np.float64).matrix()
        eta = some[:, : rows.x.shape[1]] @ rows.x.T
        eta += [density.offset(density.effects_at(point)[1], np.float64) for point in some]
        weights = _row_curvatures(density, rows.observed, eta, some).mean(0)
        in_effects = columns.T.tocsr() @ (sparse.diags_array(weights) @ columns)
    first = blocks[0].block.z.start
    mixing = sparse.block_diag([sparse.csr_array((first, first)), *(own.matrix() for own in blocks)], "csr")
    prior = sparse.diags_array(1.0 * (np.arange(points.shape[1]) >= first))
    return sparse.csr_array(power * (mixing.T @ in_effects @ mixing) + prior)


def _row_curvatures(density: Density, seen: Observed, eta: Array, points: Array) -> Array:
    family, extras = density.regression.family, density.extras_at(points)
    with np.errstate(all="ignore"):
        (_, before), (_, after) = (islice(family.kernel(seen, at, *extras), 2) for at in (eta, eta + _NUDGE))
        return np.asarray((before - after) * ((1 if seen.weights is None else seen.weights) / _NUDGE))
