"""Uphill to a local maximum, from a start at which the density may be astronomically steep."""

from collections.abc import Callable

import numpy as np

from consensus_bary.core.numerics.arrays import Array

# Unconstrained points to the log density and its gradient; −∞ and zero where there is none.
Density = Callable[[Array], tuple[Array, Array]]

_RESTARTS = 4
_WORTH_A_RESTART = 1.0  # nats


def climb(density: Density, start: Array, evaluations: int, tolerance: float = 1e-3) -> Array:
    """SciPy's L-BFGS, whose first step has unit length. Stan's grows with the data, until it overflows."""
    from scipy.optimize import minimize

    point = start
    (log_density,) = density(start[None])[0]

    def descent(trial: Array) -> tuple[float, Array]:
        (value,), (gradient,) = density(trial[None])
        # A line search cannot interpolate towards a cliff or a hole, so cap the fall.
        return -max(value, log_density - abs(log_density) - 1e3), -gradient * (
            value > log_density - abs(log_density) - 1e3
        )

    # Curvature learnt on steep ground stalls the search, so it starts afresh for as long as that helps.
    for _ in range(_RESTARTS if np.isfinite(log_density) else 0):
        options = {"maxfun": evaluations, "ftol": 1e-11, "gtol": tolerance}
        found = minimize(descent, point, jac=True, method="L-BFGS-B", options=options)
        if not -found.fun > log_density:
            break
        point = found.x
        gain = -found.fun - log_density
        log_density = -found.fun
        evaluations = evaluations - found.nfev
        if gain < _WORTH_A_RESTART or evaluations <= 0:
            break
    return point


def in_units(density: Density, origin: Array, factor: Array) -> Density:
    """The density of z at origin + factor·z."""

    def moved(offsets: Array) -> tuple[Array, Array]:
        values, gradients = density(origin + offsets @ factor.T)
        return values, gradients @ factor

    return moved
