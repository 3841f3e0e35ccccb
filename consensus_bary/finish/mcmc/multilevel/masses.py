"""The masses of a multilevel posterior's modes by two routes: the chains' shares, and importance weights."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from consensus_bary.core.numerics import Array, Indices, batches
from consensus_bary.diagnostics.chains import FEWEST_EFFECTIVE_POINTS, seem_neglected
from consensus_bary.diagnostics.evidence import FarTail, ModeMass, SeveralModes
from consensus_bary.diagnostics.mixing import visit_shares
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.models.model import Model

_POINTS = 500
_POINTS_ON_A_SHELF = 2_000
_WIDENING = 1.2  # of a shelf's global parameters, over the root of their number


@dataclass(frozen=True)
class WeighedMode:
    log_mass: float
    effective_points: float
    # Of the mode's approximation, on the user's scale.
    means: Array
    variances: Array
    # Its first so many variables at each point, and those points' weights within the mode.
    values: Array
    weights: Array


def weigh_mode(
    model: Model, mixture: ModeMixture, mode: int, names: list[str], kept: int, seed: int
) -> WeighedMode:
    rng = np.random.default_rng(seed)
    transform = mixture.transforms[mode]
    is_shelf = mode in mixture.shelves
    dim = len(mixture.globals)
    noise = rng.standard_normal((_POINTS_ON_A_SHELF if is_shelf else _POINTS, transform.dim))
    # A shelf's tails are heavier than its approximation's, and weights cannot count what is never drawn.
    width = 1 + is_shelf * _WIDENING / np.sqrt(dim)
    logs = np.vecdot(noise, noise) / 2 + dim * np.log(width)
    points = np.empty(noise.shape)
    noise[:, :dim] *= width
    with np.errstate(all="ignore"):
        for rows in batches(*noise.shape):
            points[rows], log_jacobians, _ = transform.place(noise[rows])
            logs[rows] += log_jacobians + mixture.log_shares(points[rows])[:, mode]
        logs = np.nan_to_num(logs + model.density(points)[0], nan=-np.inf, neginf=-1e300)
        values = model.constrain(points, names, seed)
    weights = softmax(logs)
    return WeighedMode(
        np.logaddexp.reduce(logs) - np.log(len(logs)),
        1 / (weights @ weights),
        np.nanmean(values, 0),
        np.nanvar(values, 0),
        values[:, :kept],
        weights,
    )


def compare_masses(
    visited: Indices, modes: list[WeighedMode], rough_log_masses: Array, labels: list[str], found_all: bool
) -> tuple[SeveralModes, FarTail]:
    """`visited` is each draw's mode, as (chain, draw). A light mode far away may decide a variance."""
    shares, errors = visit_shares(visited, len(modes))
    weighed = softmax([mode.log_mass for mode in modes])
    effective = np.array([mode.effective_points for mode in modes])
    counts = np.array([len(mode.weights) for mode in modes])
    # The delta method, from the relative error of each mode's average weight.
    jacobian = np.diag(weighed) - np.outer(weighed, weighed)
    weighed_errors = np.sqrt(jacobian**2 @ (1 / effective - 1 / counts).clip(0))
    if effective.min() < FEWEST_EFFECTIVE_POINTS:  # then only a mode that the chains never saw counts
        weighed_errors = np.where(shares * (1 - shares) > 0, 1.0, weighed_errors)
    masses = [ModeMass(*map(float, row)) for row in zip(shares, errors, weighed, weighed_errors, strict=True)]

    means = np.array([m.means for m in modes])
    variances = np.array([m.variances for m in modes])
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.ptp(means, axis=0) / np.sqrt(variances.max(0)), posinf=0)
        seen = _variance(shares, means, variances)
        unseen = np.where(shares * visited.size < FEWEST_EFFECTIVE_POINTS, weighed, shares)
        missing = np.nan_to_num(_variance(unseen / unseen.sum(), means, variances) / seen - 1, posinf=0)
    mirrored = any(_are_mirrored(*pair) for pair in itertools.combinations(modes, 2))
    unweighed = seem_neglected(shares, rough_log_masses) & (effective < FEWEST_EFFECTIVE_POINTS)
    return (
        SeveralModes(masses, labels[int(gaps.argmax())], found_all, mirrored, int(unweighed.sum())),
        FarTail(labels[int(missing.argmax())], float(missing.max(initial=0))),
    )


def _variance(masses: Array, means: Array, variances: Array) -> Array:
    return masses @ (variances + (means - masses @ means) ** 2)


def _are_mirrored(one: WeighedMode, other: WeighedMode) -> bool:
    gaps = np.abs(np.abs(one.means) - np.abs(other.means))
    return not (gaps > np.sqrt(one.variances + other.variances) + 1e-9).any()
