"""Independent draws from a regression's prior, with its groups' effects."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.core.draws import Draws, Effects, Layout
from consensus_bary.core.numerics import Array
from consensus_bary.formula.design.encoding import Encoding
from consensus_bary.loading.regression.specification import Specification
from consensus_bary.models.regression.prior import Prior
from consensus_bary.models.regression.regression import Regression

_MOST_EFFECT_VALUES, _FEWEST_EFFECT_DRAWS = 10_000_000, 100


def draw_prior(
    encoding: Encoding,
    specification: dict[str, Any],
    count: int,
    rng: np.random.Generator,
    thins: bool = True,
) -> tuple[Draws, Effects | None]:
    """Very many effects are kept at only some of the draws, if it `thins`."""
    regression = Specification.from_json(specification, encoding.family).regression
    factors = zip(regression.factors, encoding.group_labels, strict=True)
    regression = replace(regression, factors=tuple(replace(factor, levels=ids) for factor, ids in factors))
    layout, effects = regression.global_layout, Layout(tuple(factor.effects for factor in regression.factors))
    with np.errstate(all="ignore"):  # a wide prior has draws that overflow
        points = Prior(regression).draw(count, rng)
        draws = Draws(layout, regression.constrain(points, layout.names), (count,))
        if not regression.factors:
            return draws, None
        stride = min(
            math.ceil(count * effects.size / _MOST_EFFECT_VALUES), max(count // _FEWEST_EFFECT_DRAWS, 1)
        )
        numbers = np.arange(0, count, stride if thins else 1)
        values = np.hstack(
            [_effects(regression, k, points[numbers], rng) for k in range(len(regression.factors))]
        )
        summary = np.array([values.mean(0), values.std(0), *np.full((2, effects.size), np.nan)])
    return draws, Effects(effects, summary, Draws(effects, values, (len(numbers),)), numbers)


def _effects(regression: Regression, factor: int, points: Array, rng: np.random.Generator) -> Array:
    noise = rng.standard_normal((len(points), *regression.factors[factor].effects.shape))
    return (noise @ regression.mixing(points, factor).transpose(0, 2, 1)).reshape(len(points), -1)
