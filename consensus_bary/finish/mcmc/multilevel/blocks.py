"""One block of placing the effects: a product of two Gaussians, the prior on z and what the data say of b.

With c the scale relative to θ₀, w the data's weight relative to θ₀, and h their linear term,

    precision = prior + c² w·data,        z = c w·h / precision + ξ / √precision.

So an effect is non-centred where its data are weak and centred where they are strong, and a funnel is undone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from consensus_bary.core.numerics import Array, Indices


class Product(NamedTuple):
    noise: Array  # ξ
    z: Array
    log_jacobian: float
    # From a gradient in z to those in ξ, the linear term, log w and c; each with the Jacobian's.
    pull_back: Callable[[Array], tuple[Array, Array, Array, Any]]


@dataclass(frozen=True, eq=False)
class Block:
    """One term, or several of few levels. Where effects are coupled, vectors are in an eigenbasis at θ₀."""

    span: slice
    # Where the entries of c are, and where in R they come from. For one term, c is a single number.
    entries: tuple[Indices, Indices] | None
    sources: tuple[Any, Any]
    prior: Array
    data: Array
    coupling: Any  # to the b of earlier blocks, dense or sparse; and its transpose
    transposed: Any
    basis: Array | None

    def into_basis(self, values: Array) -> Array:
        return values if self.basis is None else values.dot(self.basis)

    def out_of_basis(self, values: Array) -> Array:
        return values if self.basis is None else self.basis.dot(values)

    def scale(self, mixing: Array) -> Any:
        if self.entries is None:
            return mixing[self.sources]
        matrix = np.zeros((len(self.prior),) * 2)
        matrix[self.entries] = mixing[self.sources]
        return matrix

    def product(self, scale: Any, weights: Array, linear: Array, given: Array, inverse: bool) -> Product:
        """Given ξ, or for the inverse z."""
        return (self._apart if self.entries is None else self._together)(
            scale, weights, linear, given, inverse
        )

    def _apart(self, scale: float, weights: Array, linear: Array, given: Array, inverse: bool) -> Product:
        gain = scale * weights
        data = scale * gain * self.data
        variance = 1 / (self.prior + data)
        gain *= variance
        mean, sd = gain * linear, np.sqrt(variance)
        noise = (self.into_basis(given) - mean) / sd if inverse else given
        deviation = sd * noise

        def pull_back(gradient: Array) -> tuple[Array, Array, Array, Any]:
            own = self.into_basis(gradient)
            through_mean = own * mean
            through_precision = data * variance * (through_mean + (own * deviation + 1) / 2)
            in_weights = through_mean - through_precision
            return own * sd, own * gain, in_weights, (in_weights - through_precision).sum() / scale

        return Product(noise, self.out_of_basis(mean + deviation), np.log(sd).sum(), pull_back)

    def _together(self, scale: Array, weights: Array, linear: Array, given: Array, inverse: bool) -> Product:
        """Few levels leave their scales too uncertain for one term to be integrated out at a fixed one."""
        turned, data, linear = (
            self.into_basis(self.into_basis(scale).T).T,
            weights * self.data,
            weights * linear,
        )
        factor, failed = dpotrf((turned.T * data).dot(turned) + np.diag(self.prior), lower=True)
        root = np.full(factor.shape, np.nan) if failed else dtrtri(factor, lower=True)[0]
        mean = root.dot(linear.dot(turned)).dot(root)
        noise = (self.into_basis(given) - mean).dot(factor) if inverse else given

        def pull_back(gradient: Array) -> tuple[Array, Array, Array, Any]:
            in_noise = root.dot(self.into_basis(gradient))
            solved, inner = in_noise.dot(root), np.tril(noise[:, None] * in_noise)
            inner.flat[:: len(inner) + 1] = (inner.diagonal() + 1) / 2
            in_precision = -root.T.dot(inner).dot(root) - solved[:, None] * mean
            through_precision = data[:, None] * turned.dot(in_precision + in_precision.T)
            in_linear, in_turned = turned.dot(solved), through_precision + linear[:, None] * solved
            in_weights = (through_precision * turned).sum(1) / 2 + linear * in_linear
            return (
                in_noise,
                weights * in_linear,
                in_weights,
                self.out_of_basis(self.out_of_basis(in_turned).T).T,
            )

        z = self.out_of_basis(mean + noise.dot(root))
        return Product(noise, z, np.log(root.diagonal()).sum(), pull_back)
