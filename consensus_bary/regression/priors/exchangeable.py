"""The default prior of factors' coefficients, which is the same under any reference level or contrasts.

Each level of a factor, and each cell of an interaction, has an independent normal effect. The coefficients
are contrasts of those effects, so they are correlated. Effects have the variance that gives a difference
between two levels, or a difference of such differences, a variance of one, or more in a term with
very many of them.

The effects are split as in an analysis of variance: into a mean, main effects and interactions that each sum
to zero. These components are independent, and the coefficients determine them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.arrays import checked_array
from consensus_bary.regression.design.products import Variable
from consensus_bary.regression.design.structure import Structure, Submodel
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.rows import Scaling

_CONSTANT = ""
# The priors of n levels pull a slope that they share about √n times as far as one does. So past a few
# contrasts, the effects' variance grows as a power of their number.
_FEW_CONTRASTS = 10
_GROWTH = 0.5  # It holds the pull constant, and still bounds a level that has no events.
_NORMAL_GROWTH = 2.0  # Any normal outcome bounds its level, so the pull can be made to vanish.


class _Block(NamedTuple):
    """The columns that are one covariate, which is a product of numbers, times the columns of factors."""

    covariate: str
    factors: list[Variable]  # by name. The last one's columns change fastest.
    columns: np.ndarray  # in their formula


class _Component(NamedTuple):
    covariate: str
    factors: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FactorScales:
    """What the first fit's rows decide of these priors. It is saved, so that an update leaves them alone."""

    covariates: dict[str, Array]  # each one's mean, standard deviation and root mean square
    levels: dict[str, int]  # how many each factor has

    @classmethod
    def of(cls, structure: Structure, summary: Summary) -> "FactorScales":
        covariates = {}
        levels: dict[str, int] = {}
        for submodel, span in zip(structure.submodels, structure.spans, strict=True):
            # Where no factor is reduced, a row has the covariate in one column and zeros in the others.
            for block in sorted(_blocks(submodel), key=lambda own: sum(f.is_reduced for f in own.factors)):
                levels |= {factor.name: factor.levels for factor in block.factors}
                if block.covariate != _CONSTANT and block.covariate not in covariates:
                    covariates[block.covariate] = _moments_of_sum(summary, span.start + block.columns)
        return cls(covariates, levels)

    @classmethod
    def from_json(cls, saved: dict[str, Any], structure: Structure, summary: Summary) -> "FactorScales":
        expected = cls.of(structure, summary)
        covariates = {name: checked_array(saved["covariates"][name], 3) for name in expected.covariates}
        if any(min(spreads) <= 0 for _, *spreads in covariates.values()):
            raise ValueError("a scale is not positive")
        return cls(covariates, {name: int(saved["levels"][name]) for name in expected.levels})


def _moments_of_sum(summary: Summary, columns: np.ndarray) -> Array:
    means = summary.mean[columns]
    if summary.is_indicator[columns].all():
        return np.array([means.sum(), 1.0, 1.0])
    squares = np.where(summary.is_constant, 0.0, summary.squares)[columns].sum()
    squares += summary.count * (np.sum(means**2) - means.sum() ** 2)
    sd = math.sqrt(max(squares, 0) / max(summary.count - 1, 1))
    return np.array([means.sum(), sd or 1.0, math.hypot(means.sum(), sd) or 1.0])


def prior_whitening(structure: Structure, scaling: Scaling, known: FactorScales) -> Array | None:
    """The matrix that makes the standardised coefficients, in units of their prior scales, standard normal.

    It is None if they are so already.
    """
    growth = _NORMAL_GROWTH if structure.family.has_closed_form else _GROWTH
    parts = [
        _of_formula(
            submodel, scaling.scale[span] * (1 if submodel.parameter else scaling.stretch), known, growth
        )
        for submodel, span in zip(structure.submodels, structure.spans, strict=True)
    ]
    # The classes of a categorical outcome are one more factor, whose first level is the reference.
    classes = structure.family.means
    parts[0] = np.kron(_triangle(math.sqrt(2) * _centred(np.eye(classes + 1)[:, 1:])), parts[0])
    whitening = block_diag(*parts)
    return None if np.allclose(whitening, np.eye(len(whitening)), rtol=0, atol=1e-9) else whitening


def _of_formula(submodel: Submodel, scales: Array, known: FactorScales, growth: float) -> Array:
    blocks = list(_blocks(submodel))
    if not any(block.factors for block in blocks):
        return np.eye(len(scales))
    levels = {one.name: one.levels for block in blocks for one in block.factors}
    components = _components(blocks, levels, len(scales))

    def effect_variance(term: _Component) -> float:
        contrasts = math.prod(known.levels[name] - 1 for name in term.factors)
        variance = max(contrasts / _FEW_CONTRASTS, 1) ** growth / 2 ** len(term.factors)
        if term.covariate == _CONSTANT:
            return variance
        # A covariate is centred only if another term can take up the shift.
        _, sd, root_mean_square = known.covariates[term.covariate]
        return variance / (sd if _Component(_CONSTANT, term.factors) in components else root_mean_square) ** 2

    def variance(component: _Component) -> float:
        """Every term that has the component's factors adds the average of its effects over the others."""
        total = 0.0
        for term in components:
            if term.covariate == component.covariate and set(term.factors) >= set(component.factors):
                cells = math.prod(levels[name] for name in term.factors if name not in component.factors)
                total += effect_variance(term) / cells
        return total

    # The levels are compared at the average covariates, so it does not matter where those have their zero.
    for component, matrix in components.items():
        at_zero = _Component(_CONSTANT, component.factors)
        if component.covariate != _CONSTANT and at_zero in components:
            components[at_zero] += known.covariates[component.covariate][0] * matrix
    rows = {own: matrix / (scales * math.sqrt(variance(own))) for own, matrix in components.items()}
    if submodel.has_intercept:  # It has a prior of its own, which takes the place of the overall mean's.
        rows[_Component(_CONSTANT, ())] = np.eye(1, len(scales))
    return _triangle(np.vstack(list(rows.values())))


def _components(blocks: list[_Block], levels: dict[str, int], width: int) -> dict[_Component, Array]:
    """For each component, the matrix from the coefficients to its value in each of its cells."""
    components: dict[_Component, Array] = {}
    for block in blocks:
        names = [one.name for one in block.factors]
        for kept in (own for size in range(len(names) + 1) for own in combinations(names, size)):
            parts = [
                _centred(one.coding) if one.name in kept else one.coding.mean(0, keepdims=True)
                for one in block.factors
            ]
            blank = np.zeros((math.prod(levels[name] for name in kept), width))
            matrix = components.setdefault(_Component(block.covariate, kept), blank)
            matrix[:, block.columns] = reduce(np.kron, [np.ones((1, 1)), *parts])
    return components


def _blocks(submodel: Submodel) -> Iterator[_Block]:
    first = 0
    for variables in submodel.products:
        widths = [one.width for one in variables]
        columns = np.arange(first, first := first + math.prod(widths)).reshape(widths, order="F")
        order = sorted(range(len(variables)), key=lambda k: (variables[k].is_factor, variables[k].name))
        numbers = [variables[k] for k in order if not variables[k].is_factor]
        factors = [variables[k] for k in order if variables[k].is_factor]
        for places in product(*(range(one.width) for one in numbers)):
            covariate = ":".join(f"{one.name}[{k}]" for one, k in zip(numbers, places, strict=True))
            yield _Block(covariate, factors, np.ravel(columns.transpose(order)[places]))


def _centred(coding: Array) -> Array:
    return coding - coding.mean(0)


def _triangle(matrix: Array) -> Array:
    """The square, upper triangular matrix with a positive diagonal that gives every vector the same norm."""
    triangle = np.linalg.qr(matrix, mode="r")
    return triangle * np.sign(np.diag(triangle))[:, None]
