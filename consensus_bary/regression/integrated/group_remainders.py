"""How far each outermost group's marginal log likelihood is from a quadratic."""

from dataclasses import replace

from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.regression.integrated.conditional_modes import expand_at_modes
from consensus_bary.regression.integrated.gauss_hermite import NodeSums
from consensus_bary.regression.integrated.integral import Parameters
from consensus_bary.regression.integrated.integrand import Integrand
from consensus_bary.regression.integrated.nested_rows import NestedRows
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.remainders import STEPS, Probes, predictor_moments, remainders


def group_remainders(
    regression: Regression, nested: NestedRows, fit: Mixture, at: Parameters, probes: Probes
) -> Array:
    """By Laplace's method, `at` the probes. A group's rows all move one way."""
    rows = replace(nested.rows, x=predictor_moments(nested.rows.x, regression.predictors, fit))
    integrand = Integrand(regression.family, replace(nested, rows=rows), probes.predictors)
    given = integrand.given(replace(at, coefficients=probes.coefficients))
    middle = len(STEPS) // 2
    effects = expand_at_modes(integrand, given[middle : middle + 1]).effects(integrand, given)
    return remainders(
        NodeSums(integrand, given, effects, (1,) * len(nested.factors)).log_integrals, len(probes.predictors)
    )
