"""The effects' prior as a function of θ: standard normals z, mixed by a triangular matrix into b = R(θ) z.

R is the identity at a reference θ₀. The data see the effects only through b, so that is where their
information stays put when a scale moves. A non-centred program holds z, and a centred one mean(θ) + width·b.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.finish.groups.roles import SHIFT, Roles, ratio
from consensus_bary.finish.groups.tiers import Tiers


@dataclass(frozen=True, eq=False)
class Centring:
    mean: Array  # (levels,), at θ₀
    slopes: Array  # (levels, globals)
    width: float


@dataclass(frozen=True, eq=False)
class Prior:
    reference: Array  # θ₀
    powers: Array  # (tiers, globals): how each log scale moves with θ; zero where none was found
    pairs: Indices  # (3, correlations): the later tier, the earlier tier and the coordinate
    centrings: dict[int, Centring]

    @classmethod
    def measure(cls, density: Density, tiers: Tiers, roles: Roles, theta: Array) -> "Prior":
        pairs = np.array([(*pair, k) for pair, k in roles.correlations.items()], np.intp).reshape(-1, 3).T
        powers, centrings = np.zeros((len(tiers), len(theta))), {}
        if roles.multipliers:
            uncorrelated, zeros = theta.copy(), np.zeros(len(tiers.effects))
            uncorrelated[pairs[2]] = 0
            shift = _shift(theta, roles.multipliers)
            before, after = (tiers.gradients(density, uncorrelated + n * shift, zeros)[1] for n in (0, 1))
            for tier, index in roles.multipliers.items():
                powers[tier, index] = (
                    np.log(ratio(after[tiers.spans[tier]], before[tiers.spans[tier]])) / SHIFT
                )
        for tier, (power, centring) in _measure_centred(density, tiers, roles.widths, theta).items():
            powers[tier, roles.widths[tier]], centrings[tier] = power, centring
        return cls(theta, np.where(np.isfinite(powers), powers, 0.0), pairs, centrings)

    @cached_property
    def partners(self) -> list[list[int]]:
        """For each tier, the earlier ones that R mixes into it."""
        found: list[set[int]] = [set() for _ in self.powers]
        for later, earlier in sorted(self.pairs[:2].T.tolist()):
            found[later] |= {earlier, *found[earlier]}
        return [sorted(earlier) for earlier in found]

    def standardising(self, tiers: Tiers) -> tuple[Array, Array]:
        """The origin and unit of each effect at θ₀, which turn it into z."""
        origins, units = np.zeros(len(tiers.effects)), np.ones(len(tiers.effects))
        for tier, centring in self.centrings.items():
            origins[tiers.spans[tier]], units[tiers.spans[tier]] = centring.mean, centring.width
        return origins, units

    def mixing(self, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        """R(θ), and the way from a gradient in R to one in θ."""
        scales = np.exp(self.powers.dot(theta - self.reference))
        if not self.pairs.size:
            return np.diag(scales), lambda gradient: (gradient.diagonal() * scales).dot(self.powers)
        partials, remainders, cholesky = self._cholesky(theta)
        factor = scales[:, None] * cholesky

        def pull(gradient: Array) -> Array:
            in_factor = self._unmixing.T.dot(gradient)
            parts = in_factor * factor
            totals = parts.sum(1)
            in_angles = in_factor * scales[:, None] * remainders * (1 - partials**2)
            in_angles -= partials * (totals[:, None] - parts.cumsum(1))
            later, earlier, index = self.pairs
            return totals.dot(self.powers) + np.bincount(index, in_angles[later, earlier], len(theta))

        return self._unmixing.dot(factor), pull

    def _cholesky(self, theta: Array) -> tuple[Array, Array, Array]:
        """Stan's transform: partial correlations, the length left in the row before each, and the factor."""
        angles = np.zeros((len(self.powers),) * 2)
        angles[self.pairs[0], self.pairs[1]] = theta[self.pairs[2]]
        partials, shrinkage = np.tanh(angles), np.cosh(angles)
        remainders = shrinkage / shrinkage.cumprod(1)
        return partials, remainders, (partials + np.eye(len(angles))) * remainders

    @cached_property
    def _unmixing(self) -> Array:
        return np.tril(np.linalg.inv(self._cholesky(self.reference)[2]))


def _shift(theta: Array, scales: dict[int, int]) -> Array:
    return SHIFT * np.isin(np.arange(len(theta)), list(scales.values()))


def _measure_centred(
    density: Density, tiers: Tiers, widths: dict[int, int], theta: Array
) -> dict[int, tuple[float, Centring]]:
    """A shift of the scales adds (mean − u) times the change of precision to the gradient."""
    if not widths:
        return {}
    shift, zeros = _shift(theta, widths), np.zeros(len(tiers.effects))

    def change(at: Array, effects: Array) -> Array:
        return tiers.gradients(density, at + shift, effects)[1] - tiers.gradients(density, at, effects)[1]

    def line(at: Array) -> tuple[Array, Array]:
        """The change of precision, and the mean."""
        at_zero = change(at, zeros)
        gains = at_zero - change(at, zeros + 1)
        return gains, at_zero / gains

    (gains, means), (next_gains, _) = line(theta), line(theta + shift)
    step = 1e-3
    slopes = np.array([(line(theta + move)[1] - means) / step for move in step * np.eye(len(theta))]).T
    found = {}
    for tier in widths:
        span = tiers.spans[tier]
        growth = np.median(next_gains[span] / gains[span])
        precision = np.median(gains[span]) / (growth - 1)
        if growth > 0 and 0 < precision < np.inf and np.isfinite(slopes[span]).all():
            centring = Centring(means[span], slopes[span].copy(), float(precision**-0.5))
            found[tier] = float(-np.log(growth) / SHIFT / 2), centring
    return found
