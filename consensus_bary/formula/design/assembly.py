"""A model's columns and their names, from those of its formula's parts, as `parts_of` lists them."""

from collections.abc import Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
from formulaic import ModelSpec

from consensus_bary.core.draws import Label
from consensus_bary.core.limits import MAX_GROUP_TERMS, check_limit
from consensus_bary.core.numerics import Array
from consensus_bary.formula.design.grouping import by_groups, varying_of
from consensus_bary.formula.design.products import products_of
from consensus_bary.formula.design.structure import Structure, Submodel
from consensus_bary.formula.parse import ModelFormula
from consensus_bary.models.regression.families.family import Family

T = TypeVar("T")


def structure_of(
    formula: ModelFormula,
    family: Family,
    specs: Sequence[ModelSpec],
    ids: Sequence[tuple[Label, ...]],
    source: str,
) -> Structure:
    """`ids` are each grouping factor's."""
    (fixed, of_groups), varying = _by_role(formula, specs), []
    submodels = tuple(
        Submodel(parameter, list(spec.column_names), terms[0].degree == 0, products_of(spec))
        for (parameter, terms), spec in zip(formula.fixed.items(), fixed, strict=True)
    )
    for (factors, terms), labels, own in zip(by_groups(formula.group_terms), ids, of_groups, strict=True):
        one = varying_of(":".join(factor.expr for factor in factors), labels, terms, tuple(own), source)
        varying.append(one := one.for_each(family.levels[1:]) if family.is_nominal else one)
        what = f"{source}: effects for each level of {one.name}" + ", over all classes" * family.is_nominal
        check_limit(len(one.terms), MAX_GROUP_TERMS, what, "Let fewer vary.")
    return Structure(family, formula.outcome.expr, submodels, tuple(varying))


def assembled(formula: ModelFormula, family: Family, columns: Sequence[Array]) -> tuple[Array, Array]:
    """The `x` and the `terms` of `Rows`."""
    (x, *others), of_groups = _by_role(formula, columns)
    terms = [part for own in of_groups for part in own * family.means]
    return np.hstack([x, *others]) if others else x, np.hstack([x[:, :0], *terms])


def _by_role(formula: ModelFormula, parts: Sequence[T]) -> tuple[list[T], list[list[T]]]:
    """Those of the formulas, and those of each grouping factor."""
    remaining = iter(parts)
    fixed = list(islice(remaining, len(formula.fixed)))
    return fixed, [list(islice(remaining, len(terms))) for _, terms in by_groups(formula.group_terms)]
