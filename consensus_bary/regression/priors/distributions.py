"""The densities and draws of the distributions that a prior may have."""

import numpy as np
from scipy.special import xlog1py, xlogy

from consensus_bary.core.numerics import Array
from consensus_bary.core.prior_text import Distribution


def log_density(distribution: Distribution, x: Array) -> tuple[Array, Array]:
    """But for a constant, and its derivative."""
    match distribution.name, distribution.numbers:
        case "normal", (mean, sd):
            return -(((x - mean) / sd) ** 2) / 2, (mean - x) / sd**2
        case "cauchy", numbers:
            return log_density(Distribution("student_t", (1.0, *numbers)), x)
        case "student_t", (df, location, scale):
            gap = x - location
            spread = df * scale**2
            return -(df + 1) / 2 * np.log1p(gap**2 / spread), -(df + 1) * gap / (spread + gap**2)
        case "exponential", (rate,):
            return -rate * x, np.full(x.shape, -rate)
        case "gamma", (shape, rate):
            return (shape - 1) * np.log(x) - rate * x, (shape - 1) / x - rate
        case "lognormal", numbers:
            values, slopes = log_density(Distribution("normal", numbers), logs := np.log(x))
            return values - logs, (slopes - 1) / x
    a, b = distribution.numbers
    return xlogy(a - 1, x) + xlog1py(b - 1, -x), (a - 1) / x - (b - 1) / np.maximum(1 - x, 1e-300)


def draw(
    distribution: Distribution,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    lower: float = -np.inf,
    upper: float = np.inf,
) -> Array:
    """From the part of the distribution that lies between the bounds."""
    from scipy import stats

    first = distribution.numbers[0]
    last = distribution.numbers[-1]
    if distribution.name == "normal":  # whose bounds may be too far out for its distribution function
        ends = (lower - first) / last, (upper - first) / last
        return stats.truncnorm.rvs(*ends, first, last, size=shape, random_state=rng)
    known = {
        "student_t": lambda: stats.t(*distribution.numbers),
        "cauchy": lambda: stats.cauchy(*distribution.numbers),
        "exponential": lambda: stats.expon(scale=1 / last),
        "gamma": lambda: stats.gamma(first, scale=1 / last),
        "lognormal": lambda: stats.lognorm(last, scale=np.exp(first)),
        "beta": lambda: stats.beta(*distribution.numbers),
    }[distribution.name]()
    return known.isf(rng.uniform(known.sf(upper), known.sf(lower), shape))
