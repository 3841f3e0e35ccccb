"""A problem's posterior by importance sampling, on a density that shares no code with any sampler's."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, gammaln, softmax

from workflows.accuracy.finished_runs.problems import FAMILIES, Data

_POINTS, _FREEDOM, _LEAST_EFFECTIVE = (10_000, 60_000), 12, 5_000


def constrained(data: Data, points: np.ndarray) -> np.ndarray:
    beta, extra = np.split(points, [data["K"]], axis=1)
    return np.hstack([beta, np.exp(extra) if data["scales"] else expit(extra)])


def log_density(data: Data, points: np.ndarray) -> np.ndarray:
    """On the unconstrained scale, with the Jacobian."""
    (beta, extra), y = np.split(constrained(data, points), [data["K"]], axis=1), data["y"]
    eta = beta @ data["x"].T
    rows = {
        "logistic": lambda: y * eta - np.log1p(np.exp(eta)),
        "Poisson": lambda: y * eta - np.exp(eta),
        "Gaussian": lambda: -(((y - eta) / extra) ** 2) / 2 - np.log(extra),
        "negative binomial": lambda: (
            (gammaln(np.arange(y.max() + 1) + extra) - gammaln(extra) + extra * np.log(extra))[
                :, data["counts"]
            ]
            + y * eta
            - (y + extra) * np.log(extra + np.exp(eta))
        ),
        "Student": lambda: -2.5 * np.log1p(((y - eta) / extra) ** 2 / 4) - np.log(extra),
        "zero-inflated": lambda: np.where(
            y > 0,
            np.log1p(-extra) + y * eta - np.exp(eta),
            np.log(extra + (1 - extra) * np.exp(-np.exp(eta))),
        ),
    }[FAMILIES[data["family"] - 1]]()
    law, jacobian = (stats.lognorm(2), extra) if data["scales"] else (stats.beta(2, 2), extra * (1 - extra))
    prior = stats.norm(0, 5).logpdf(beta).sum(1) + law.logpdf(extra).sum(1)
    return data["likelihood_power"] * rows.sum(1) + data["prior_power"] * prior + np.log(jacobian).sum(1)


def weighted_points(data: Data, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """From a Student law at the mode, and then from one with the moments that those give."""
    dim = data["K"] + data["scales"] + data["shares"]

    def slopes(point: np.ndarray, step: float = 1e-4) -> np.ndarray:
        moves = step * np.eye(dim)
        return (log_density(data, point + moves) - log_density(data, point - moves)) / (2 * step)

    mean = minimize(
        lambda point: -log_density(data, point[None])[0],
        np.zeros(dim),
        jac=lambda point: -slopes(point),
        method="L-BFGS-B",
    ).x
    curvature = np.array([slopes(mean - move) - slopes(mean + move) for move in 1e-3 * np.eye(dim)]) / 2e-3
    cov = np.linalg.inv((curvature + curvature.T) / 2)
    for count in _POINTS:
        proposal = stats.multivariate_t(mean, cov, _FREEDOM + dim)
        points = proposal.rvs(count, rng)
        values = np.concatenate([log_density(data, some) for some in np.array_split(points, count // 100)])
        weights = softmax(np.nan_to_num(values, nan=-np.inf) - proposal.logpdf(points))
        mean, cov = weights @ points, np.cov(points.T, aweights=weights)
    return points, weights


def reference_moments(data: Data, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    points, weights = weighted_points(data, rng)
    if 1 / (weights @ weights) < _LEAST_EFFECTIVE:
        raise RuntimeError("Too few of the reference's points are effective.")
    values = constrained(data, points)
    return weights @ values, np.cov(values.T, aweights=weights)
