"""Unordered classes, by the multinomial logit: each has a predictor, its log odds against the first."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import Stan
from consensus_bary.regression.families.levels import OfLevels
from consensus_bary.regression.families.observed import Observed


class Categorical(OfLevels):
    name = "categorical"
    is_nominal = True
    is_log_concave = is_unimodal = True
    stan = Stan(
        "Multinomial logistic regression. The first class is the reference.",
        "int<lower=2> L;\narray[N] int<lower=1, upper=L> y;",
        "categorical_logit_lupmf(y[n] | append_row(0, eta[n]'))",
        is_vectorised=False,
        shortcut="matrix[N, L - 1] eta = x * to_matrix(theta, K, L - 1);\n"
        "if (has_offset) {\n  eta += rep_matrix(row_offset, L - 1);\n}\n"
        "vector[N] odds = exp(eta) * rep_vector(1, L - 1);\n"
        "target += likelihood_power * (dot_product(x_y, theta) - sum(log1p(odds)));",
        shortcut_data="// The term of the log likelihood that is linear in theta needs only this sum over "
        "rows.\nvector[P] x_y = to_vector(x' * identity_matrix(L)[y, 2 : L]);",
    )

    def __init__(self, levels: tuple[Label, ...] = ()) -> None:
        self.levels = levels
        self.means = max(len(levels) - 1, 1)
        self.cost = len(levels)

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        etas = (eta, *extras)
        chosen = seen.indicators(len(self.levels))[1:]
        top, odds, total = _odds(etas)
        yield sum(own * flags for own, flags in zip(etas, chosen, strict=True)) - top - np.log(total)
        yield from (flags - own / total for own, flags in zip(odds, chosen, strict=True))

    def curvatures(self, seen: Observed, etas: Sequence[Array], extras: Sequence[Array]) -> Array:
        _, odds, total = _odds(etas)
        shares = (np.array(odds) / total).transpose(2, 0, 1)
        sums = np.eye(self.means) * shares.sum(2, keepdims=True) - shares @ shares.transpose(0, 2, 1)
        return sums.transpose(1, 2, 0)

    def probabilities(self, eta: Array, *others: Array) -> Array:
        top, odds, total = _odds((eta, *others))
        return np.moveaxis(np.array([np.exp(-top), *odds]) / total, 0, -1)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        _, odds, total = _odds((eta, *extras))
        left = rng.random(eta.shape) * total
        drawn = np.ones(eta.shape, np.intp)
        for place, own in enumerate(odds, start=2):
            drawn[(left >= 0) & (left < own)] = place
            left -= own
        return drawn


def _odds(etas: Sequence[Array]) -> tuple[Array, list[Array], Array]:
    """The largest predictor, each later class's odds against the likeliest, and the sum of all odds."""
    top = reduce(np.maximum, etas[1:], np.maximum(etas[0], 0))
    odds = [np.exp(eta - top) for eta in etas]
    return top, odds, sum(odds, np.exp(-top))
