"""The products of variables that make up a formula's columns, as formulaic has coded them."""

import re

import numpy as np
from formulaic import ModelSpec
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import ScopedFactor
from formulaic.parser.types import Factor
from formulaic.transforms.contrasts import ContrastsState

from consensus_bary.regression.design.variables import Product, Variable


def products_of(spec: ModelSpec) -> tuple[Product, ...]:
    """In the order of the columns."""
    products = []
    for term in spec.structure or ():
        for scoped in term.scoped_terms:
            product = tuple(_variable(one, spec, term) for one in scoped.factors)
            if term.columns and all(variable.width for variable in product):
                products.append(product)
    return tuple(products)


def _variable(scoped: ScopedFactor, spec: ModelSpec, term: EncodedTermStructure) -> Variable:
    name = scoped.factor.expr
    factors = {factor.expr: contrasts for factor, contrasts in spec.factor_contrasts.items()}
    if name in factors:
        return _factor(name, factors[name], scoped.reduced)
    # A logical term codes itself, as a factor whose reference is False.
    if scoped.reduced and spec.encoder_state[name][0] is Factor.Kind.CATEGORICAL:
        return Variable(name, 1, is_factor=True, reference=0)
    if any(f"{name}[True]" in column for column in term.columns):
        return Variable(name, 2, is_factor=True)
    # A basis such as a spline's has several columns, which are named by their indices.
    index = re.compile(rf"(?:^|:){re.escape(name)}\[(.*?)\](?=:|$)")
    indices = {found[1] for column in term.columns if (found := index.search(column))}
    # One that spans the intercept may be in the term both whole and less a column.
    uses = [one for product in term.scoped_terms for one in product.factors if one.factor.expr == name]
    is_short = scoped.reduced and not all(one.reduced for one in uses)
    return Variable(name, max(len(indices), 1) - is_short)


def _factor(name: str, contrasts: ContrastsState, is_reduced: bool) -> Variable:
    coding = np.asarray(contrasts.get_coding_matrix(is_reduced), float)
    levels, width = coding.shape
    if np.array_equal(coding, np.eye(levels)):
        return Variable(name, width, is_factor=True)
    reference = int(coding.any(axis=1).argmin())
    if np.array_equal(coding, np.delete(np.eye(levels), reference, axis=1)):
        return Variable(name, width, is_factor=True, reference=reference)
    if np.linalg.matrix_rank(np.c_[np.ones(levels), coding]) == levels == width + 1:
        return Variable(name, width, is_factor=True, contrasts=tuple(map(tuple, coding.tolist())))
    return Variable(name, width)  # Contrasts that do not tell all levels apart are scores, as numbers are.
