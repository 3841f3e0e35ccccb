"""The likelihood of a normal outcome, with or without one varying intercept, from sums over its rows.

Groups enter through their means, whose products are added up for each size of group. The products of a few
groups would give their means away, so a rare size joins its neighbours, and the result is then not exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.core.numerics.arrays import checked_array
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.rows import Rows

_SPARE_GROUPS = 5  # in a class of sizes, beyond the number of columns


def has_normal_sums(regression: Regression) -> bool:
    has_one_intercept = [factor.intercepts.tolist() for factor in regression.factors] == [[True]]
    return regression.family.is_normal and len(regression.components) == has_one_intercept


class RowSums(NamedTuple):
    """Sums of the design's columns and then the outcome, which add up over any parts of a table."""

    rows: float  # with each as many times as its weight
    products: Array
    by_group: Array  # (groups, 1 + columns): each group's size, and its sums

    @classmethod
    def of(cls, regression: Regression, rows: Rows) -> "RowSums":
        """The rows must be standardised."""
        outcome = regression.family.normal_outcome(rows.observed)
        outcome = outcome if rows.offset is None else outcome - rows.offset
        weights = np.ones(len(outcome)) if rows.weights is None else rows.weights
        columns = np.vstack([np.ones(len(outcome)), rows.x.T, outcome])
        by_group = np.zeros((0, len(columns)))
        if regression.factors:
            shape = len(regression.factors[0].levels), len(outcome)
            members = sparse.csr_array((weights, (rows.codes[:, 0], np.arange(len(outcome)))), shape)
            by_group = members @ columns.T
        columns *= np.sqrt(weights)
        return cls(float(weights.sum()), columns[1:] @ columns[1:].T, by_group)


@dataclass(frozen=True, eq=False)
class NormalSums:
    """A log likelihood of the coefficients, the log of sigma, and the log of any group scale."""

    freedom: float  # the rows less the groups
    within: Array  # the products of the columns about their groups' means
    sizes: Array  # of the groups in each class
    counts: Array  # of the groups in each class
    between: Array  # (classes, columns, columns): the products of those groups' means
    is_exact: bool

    @classmethod
    def of(cls, parts: Sequence[RowSums]) -> "NormalSums | None":
        """Return None if the groups are too few to hide among one another."""
        count, products, by_group = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
        by_group = by_group[by_group[:, 0] > 0]
        sizes = by_group[:, 0]
        means = by_group[:, 1:] / sizes[:, None]
        fewest = len(products) + _SPARE_GROUPS
        if 0 < len(sizes) < fewest:
            return None
        classes = _classes(sizes, fewest)
        return cls(
            float(count - len(sizes)),
            products - by_group[:, 1:].T @ means,
            np.array([1 / np.mean(1 / sizes[members]) for members in classes]),
            np.array([len(members) for members in classes], float),
            np.array([means[members].T @ means[members] for members in classes]).reshape(-1, *products.shape),
            all(np.ptp(sizes[members]) == 0 for members in classes),
        )

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "NormalSums":
        sizes = checked_array(saved["sizes"], -1)
        columns = dim - bool(len(sizes))
        if (sizes <= 0).any():
            raise ValueError("a group has no rows")
        return cls(
            float(checked_array(saved["freedom"])),
            checked_array(saved["within"], columns, columns),
            sizes,
            checked_array(saved["counts"], len(sizes)),
            checked_array(saved["between"], len(sizes), columns, columns),
            saved["is_exact"] is True,
        )

    def widened(self, places: Indices, width: int) -> "NormalSums":
        """Return it with its coefficients at these places among `width`. The other columns were all zero."""
        spread = np.eye(width + 1)[np.r_[places, width]]
        return replace(self, within=spread.T @ self.within @ spread, between=spread.T @ self.between @ spread)

    def __add__(self, other: "NormalSums") -> "NormalSums":
        sizes, classes = np.unique(np.r_[self.sizes, other.sizes], return_inverse=True)
        members = np.eye(len(sizes))[classes].T
        return NormalSums(
            self.freedom + other.freedom,
            self.within + other.within,
            sizes,
            members @ np.r_[self.counts, other.counts],
            np.tensordot(members, np.concatenate([self.between, other.between]), 1),
            self.is_exact and other.is_exact,
        )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the log likelihood but for a constant, and its gradient."""
        width = len(self.within) - 1
        residual = np.column_stack([-points[:, :width], np.ones(len(points))])
        noise = np.exp(2 * points[:, width : width + 1])
        pulls = residual @ self.within / noise
        squares = np.vecdot(pulls, residual)
        values = -squares / 2 - self.freedom * points[:, width]
        gradients = np.empty(points.shape)
        gradients[:, width] = squares - self.freedom
        if len(self.sizes):
            signal = np.exp(2 * points[:, -1:])
            variances = signal + noise / self.sizes  # of a group's mean
            of_means = (residual @ self.between).transpose(1, 0, 2) / variances[..., None]
            squares = np.vecdot(of_means, residual[:, None])
            values -= (squares + self.counts * np.log(variances)).sum(1) / 2
            pulls += of_means.sum(1)
            grad_variances = (squares - self.counts) / variances
            gradients[:, width] += np.vecdot(grad_variances, noise / self.sizes)
            gradients[:, -1] = signal[:, 0] * grad_variances.sum(1)
        gradients[:, :width] = pulls[:, :width]
        return values, gradients


def _classes(sizes: Array, fewest: int) -> list[Indices]:
    """Return runs of groups in order of size, each of `fewest` or more. No size is in two of them."""
    if not len(sizes):
        return []
    order = np.argsort(sizes, kind="stable")
    cuts = [0]
    for cut in np.flatnonzero(np.diff(sizes[order])) + 1:
        if cut - cuts[-1] >= fewest and len(sizes) - cut >= fewest:
            cuts.append(int(cut))
    return np.split(order, cuts[1:])
