"""The products of variables that make up a formula's columns, as formulaic has coded them."""

import re

import numpy as np
from formulaic import ModelSpec
from formulaic.transforms.contrasts import ContrastsState

from consensus_bary.models.regression.products import Product, Variable


def products_of(spec: ModelSpec) -> tuple[Product, ...]:
    """In the order of the columns."""
    factors = {factor.expr: contrasts for factor, contrasts in spec.factor_contrasts.items()}
    products = []
    for term in spec.structure or ():
        for scoped in term.scoped_terms:
            coded = [(one.factor.expr, one.reduced) for one in scoped.factors]
            product = tuple(
                _factor(name, factors[name], is_reduced) if name in factors else _number(name, term.columns)
                for name, is_reduced in coded
            )
            if term.columns and all(variable.width for variable in product):
                products.append(product)
    return tuple(products)


def _number(name: str, columns: list[str]) -> Variable:
    """A basis such as a spline's has several columns, which are named by their indices."""
    index = re.compile(rf"(?:^|:){re.escape(name)}\[(.*?)\](?=:|$)")
    return Variable(name, len({found[1] if (found := index.search(one)) else None for one in columns}))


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
