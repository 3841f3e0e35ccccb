"""Minus a regression's Hessian, from each row's second derivative in its predictor: XᵀWX, and the prior's."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.latent.covariance import CovarianceFactor
from consensus_bary.latent.elimination import MOST_DENSE_LEVELS
from consensus_bary.latent.structured import BasisFactor
from consensus_bary.regression.density import Density
from consensus_bary.regression.families.family import NUDGE
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.predictors import Columns, SparseColumns
from consensus_bary.regression.regression import Regression

_POINTS_AT_ONCE = 32
_MOST_WAVES = 150
_POINTS_FOR_EFFECTS = 2


def flat_curvature(density: Density, points: Array, power: float) -> Array:
    """As `Model.curvature`."""
    regression = density.regression
    total = np.zeros((points.shape[1],) * 2)
    blocks = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    predictors = regression.predictors
    for rows, columns, seen in density.spans_for(1, np.float64):
        offsets = [
            None if density.rows.offset is None else density.rows.offset[rows]
        ] * regression.family.means
        weights = sum(_row_curvatures(density, seen, columns(some, offsets), some) for some in blocks)
        weights = np.asarray(weights) * (power / len(points))
        for a, b in combinations_with_replacement(range(len(predictors)), 2):
            first = predictors[a]
            second = predictors[b]
            x = columns.matrices[a]
            if isinstance(x, SparseColumns) and x is columns.matrices[b]:
                products = x.weighted_products(weights[a, b])
            else:
                dense = density.rows.x[rows]
                products = (dense[:, first.columns].T * weights[a, b]) @ dense[:, second.columns]
            total[first.coefficients, second.coefficients] += products
    total = np.triu(total) + np.triu(total, 1).T + curvature(lambda some: density(some, 0.0), points.mean(0))
    for extra, step in enumerate(NUDGE * np.eye(len(total))[regression.width :], start=regression.width):
        changes = density(points, power)[1] - density(points + step, power)[1]
        total[extra] = total[:, extra] = changes.mean(0) / NUDGE
    return total


def effect_curvature(density: Density, points: Array, power: float) -> Any:
    """As `Model.effect_curvature`."""
    rows = density.rows
    is_smooth = density.regression.family.is_log_concave
    some = points[:_POINTS_FOR_EFFECTS] if is_smooth else points
    factors, effects = density.effects_at(some)
    if density.products:
        grad_effects = density.products.of_effects / density.regression.extras_at(points)[0][0, 0] ** 2
    else:
        designs = density.designs(np.float64)
        etas = Columns(density.regression.predictors, rows.x)(some, density.offsets(effects, np.float64))
        weights = _row_curvatures(density, rows.observed, etas, some)[np.ix_(list(designs), list(designs))]
        if not is_smooth and len(designs) > 1:  # Only the diagonal is sure to stay near its expectation.
            weights = weights * np.eye(len(designs))[:, :, None]
        columns = sparse.vstack(list(designs.values()), "csr")
        weighing = sparse.block_array([list(map(sparse.diags_array, own)) for own in weights / len(some)])
        grad_effects = columns.T.tocsr() @ (weighing.tocsr() @ columns)
    return _in_z(grad_effects, density.regression, factors, power)


def _in_z(of_effects: Any, regression: Regression, factors: list[CovarianceFactor], power: float) -> Any:
    """Return the whole curvature in z, from the likelihood's in the effects.

    Of a large series or field it keeps the diagonal, and the block of the waves that the data inform most.
    The rest would cost the cube of its size, and is small where the data are evenly spread.
    """
    diagonal = 1.0 * (np.arange(regression.dim) >= regression.global_dim)
    blocks = []
    roots = [sparse.csr_array((regression.global_dim,) * 2)]
    for factor, one in zip(factors, regression.placed, strict=True):
        root = factor.matrix(len(one.component.levels))
        if isinstance(factor, BasisFactor) and one.component.size > MOST_DENSE_LEVELS:
            own = (root * (of_effects[one.z, one.z] @ root)).sum(0)
            is_kept = own >= np.sort(own)[-_MOST_WAVES]
            diagonal[one.z] += power * own * ~is_kept
            kept = np.flatnonzero(is_kept)
            waves = root[:, kept]
            block = sparse.coo_array(waves.T @ (of_effects[one.z, one.z] @ waves))
            places = one.z.start + kept[block.row], one.z.start + kept[block.col]
            blocks.append(sparse.csr_array((power * block.data, places), of_effects.shape))
            root = sparse.csr_array(root.shape)
        roots.append(root)
    whole = sparse.block_diag(list(map(sparse.csr_array, roots)), "csr")
    if any(not sparse.issparse(root) for root in roots) and regression.dim <= 3 * MOST_DENSE_LEVELS:
        whole = whole.toarray()  # Its product is far faster so.
    return sum(
        blocks, power * sparse.csr_array(whole.T @ (of_effects @ whole)) + sparse.diags_array(diagonal)
    )


def _row_curvatures(density: Density, seen: Observed, etas: list[Array], points: Array) -> Array:
    with np.errstate(all="ignore"):
        found = density.regression.family.curvatures(
            seen, list(map(np.asarray, etas)), density.regression.extras_at(points)
        )
    return found if seen.weights is None else found * seen.weights
