"""Look for mass beyond the fit, as under a heavy-tailed or spike-and-slab prior. No draw lands there.

On spheres around the fit, an optimiser finds the places where the density is highest, in any direction.
Where it has fallen much less than a Gaussian's would, a *tail component* is set: a Gaussian with the
curvature there. Importance weights of draws from the tails then say how much mass the fit lacks.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from consensus_bary.core.numerics import Array, Density, Mixture, climb, in_lockstep, in_units
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.diagnostics.evidence import FarTail
from consensus_bary.diagnostics.importance import ImportanceSample

RADII = (6.0, 21.0, 74.0)  # in standard deviations
_AXIS_STARTS = 4
_HEAVY_STARTS = 2
_RANDOM_PAIRS = 2
_CLIMB_EVALUATIONS = 12
_MOST_COMPONENTS = 18
_POINTS_PER_COMPONENT = 100
_TAIL = 3.0  # standard deviations, from which mass counts as far


def find_tail_components(
    fit: Mixture,
    batch: ImportanceSample,
    density: Density,
    rng: np.random.Generator,
    is_unimodal: bool = False,
) -> Mixture:
    """Equally weighted Gaussians that cover the heavy tails. There are none if the tails are light."""
    factor = fit.factor
    standard = in_units(density, fit.mean, factor)
    # A log-concave density that has fallen fast up to one sphere goes on falling at least as fast beyond it.
    is_light = is_unimodal and not len(_slow_places(fit, batch, standard, RADII[:1], rng))
    places = np.zeros((0, fit.dim)) if is_light else _slow_places(fit, batch, standard, RADII, rng)
    shapes = in_lockstep(standard, [partial(_local_factor, place) for place in places])
    factors = factor @ np.reshape(shapes, (len(places), fit.dim, fit.dim))
    return Mixture(np.ones(len(places)) / max(len(places), 1), fit.mean + places @ factor.T, factors)


def _slow_places(
    fit: Mixture, batch: ImportanceSample, standard: Density, radii: Sequence[float], rng: np.random.Generator
) -> Array:
    """Where on these spheres the density has fallen half as much as a Gaussian would, or less."""
    factor = fit.factor
    # Each parameter alone, and with the others following it.
    axes = _unit(np.vstack([np.linalg.inv(factor).T, factor]))
    axes = np.vstack([axes, -axes])
    axes = _distinct(axes[np.argsort(-standard(np.median(radii) * axes)[0], kind="stable")], _AXIS_STARTS)
    heaviest = fit.standardised(batch.points[np.argsort(-batch.weights)[:_HEAVY_STARTS]])
    random = rng.standard_normal((_RANDOM_PAIRS, fit.dim))
    # A random direction has only a small part along a slab, so it starts on the largest sphere.
    jobs = [partial(_follow, start, radii) for start in (*axes, *heaviest)]
    jobs += [partial(_follow, start, radii[::-1]) for start in (*random, *-random)]
    ends = np.vstack(in_lockstep(standard, jobs))
    top = np.quantile(batch.values, 0.5, method="higher") + fit.dim / 2
    log_densities = standard(ends)[0]
    slow = log_densities > top - np.sum(ends**2, axis=1) / 4
    return _distinct(ends[slow][np.argsort(-log_densities[slow], kind="stable")], _MOST_COMPONENTS)


def measure_far_tail(
    fit: Mixture,
    batch: ImportanceSample,
    tails: Mixture,
    density: Density,
    labels: list[str],
    rng: np.random.Generator,
    draws: Array | None = None,
) -> FarTail:
    """What the batch's own fit lacks, or else what `draws` do, in the units of `fit`.

    That is the most variance along any parameter or towards any tail component, and the most mass at one.
    """
    count = _POINTS_PER_COMPONENT * len(tails.means)
    points = batch.points
    values = batch.values
    if count:
        far = tails.sample(count, rng)
        points = np.vstack([points, far])
        values = np.concatenate([values, density(far)[0]])
    if not np.isfinite(values).any():
        return FarTail(labels[0], np.inf)
    directions = _unit(np.vstack([fit.factor, fit.standardised(tails.means)]))

    def log_parts(places: Array) -> Array:
        """Of the proposal: the batch's fit, and then each tail component."""
        far = tails.log_joint(places) + np.log(count / len(batch.points)) if count else places[:, :0]
        return np.column_stack([batch.fit.log_prob(places), far])

    def averages(places: Array, log_weights: Array) -> Array:
        squares = (fit.standardised(places) @ directions.T) ** 2
        nearness = softmax(log_parts(places), axis=1)[:, 1:]
        return softmax(log_weights) @ np.hstack([squares * (squares > _TAIL**2), nearness])

    log_proposal = np.logaddexp.reduce(log_parts(points), axis=1)
    found = (
        (points, batch.fit.log_prob(points) - log_proposal)
        if draws is None
        else (draws, np.zeros(len(draws)))
    )
    variances, masses = np.split(
        averages(points, values - log_proposal) - averages(*found), [len(directions)]
    )
    return FarTail(
        labels[int(variances[: fit.dim].argmax())],
        float(variances.max(initial=0)),
        float(masses.max(initial=0)),
    )


def _follow(start: Array, radii: Sequence[float], density: Density) -> list[Array]:
    """The highest place on each sphere in turn."""
    places = []
    direction = _unit(start)
    for radius in radii:
        direction = _unit(climb(partial(_on_sphere, density, radius), direction, _CLIMB_EVALUATIONS, 0.005))
        places.append(radius * direction)
    return places


def _on_sphere(density: Density, radius: float, vectors: Array) -> tuple[Array, Array]:
    directions = _unit(vectors)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    values, gradients = density(radius * directions)
    tangents = gradients - directions * np.sum(directions * gradients, axis=1, keepdims=True)
    return values / radius**2, tangents / (radius * lengths)


def _local_factor(place: Array, density: Density) -> Array:
    precision = curvature(density, place)
    sizes, axes = np.linalg.eigh(precision if np.isfinite(precision).all() else np.eye(len(place)))
    # A tail may be straight, or curve upwards.
    return axes / np.sqrt(np.clip(np.abs(sizes), 0.25 / (place @ place), 1e12))


def _distinct(vectors: Array, most: int) -> Array:
    """The first few that differ from those before them by a good part of their length."""
    kept = vectors[:0]
    for vector in vectors:
        if len(kept) < most and (np.linalg.norm(kept - vector, axis=1) > np.linalg.norm(vector) / 2).all():
            kept = np.vstack([kept, vector])
    return kept


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
