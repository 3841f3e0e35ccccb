"""Which global coordinates are each term's scale and correlations, told from the gradient alone."""

import itertools
import math

import numpy as np

from consensus_bary.core.groups import Terms, VarianceParameters
from consensus_bary.core.numerics import Array, Density

SHIFT = -0.25  # of a global coordinate, to see what it does
_TOLERANCE = 1e-5


def find_variance_parameters(density: Density, terms: Terms, rng: np.random.Generator) -> VarianceParameters:
    multipliers, correlations = _non_centred(density, terms, rng)
    rest = [term for term in range(len(terms)) if term not in multipliers]
    return VarianceParameters(multipliers, _centred(density, terms, rest, rng) if rest else {}, correlations)


def ratio(values: Array, to: Array) -> float:
    return float(values @ to / (to @ to))


def _non_centred(
    density: Density, terms: Terms, rng: np.random.Generator
) -> tuple[dict[int, int], dict[tuple[int, int], int]]:
    """With all effects at zero, these parameters change only the gradients of their own terms."""
    multipliers: dict[int, int] = {}
    correlations = {}
    suspects = {}
    origin = np.zeros(len(terms.globals))
    effects = 0.1 * rng.standard_normal(len(terms.effects))
    base = terms.gradients(density, origin, 0 * effects)[1]
    for index, shifted in enumerate(SHIFT * np.eye(len(origin))):
        moved = terms.gradients(density, shifted, 0 * effects)[1]
        pairs = [(moved[span], base[span]) for span in terms.spans]
        mixed = [
            (later, earlier)
            for earlier, later in itertools.combinations(range(len(terms)), 2)
            if terms.factors[earlier] == terms.factors[later]
            and _close(pairs[earlier][0] - pairs[earlier][1], math.tanh(SHIFT) * pairs[later][1])
        ]
        correlations.update(dict.fromkeys(mixed, index))
        ratios = np.array([ratio(*pair) if _proportional(*pair) else 1.0 for pair in pairs])
        if not mixed and np.abs(ratios - 1).max() > _TOLERANCE:
            suspects[index] = ratios
    # Effects that shrink as their scale grows leave the fit alone, and so the other parameters' gradients.
    others = terms.gradients(density, origin, effects)[0]
    for index, ratios in suspects.items():
        shifted = SHIFT * np.eye(len(origin))[index]
        undone = terms.gradients(density, shifted, effects / terms.spread(ratios))[0]
        if np.delete(np.isclose(undone, others, rtol=_TOLERANCE), [index, *correlations.values()]).all():
            multipliers = (
                dict.fromkeys(np.flatnonzero(np.abs(ratios - 1) > _TOLERANCE).tolist(), index) | multipliers
            )
    return multipliers, {pair: k for pair, k in correlations.items() if set(pair) <= set(multipliers)}


def _centred(
    density: Density, terms: Terms, candidates: list[int], rng: np.random.Generator
) -> dict[int, int]:
    """Such a scale adds the same amount to the curvature of every effect in its term, and no more."""
    theta = rng.uniform(0.1, 0.4, len(terms.globals))
    effects = rng.standard_normal(len(terms.effects))

    def gradients(at: Array) -> Array:
        return np.array([terms.gradients(density, at, u)[1] for u in (0 * effects, effects)])

    base = gradients(theta)
    found = []
    for index, shift in enumerate(SHIFT * np.eye(len(theta))):
        at_zero, at_effects = gradients(theta + shift) - base
        for term in candidates:
            span = terms.spans[term]
            change = (at_effects - at_zero)[span]
            if (
                _proportional(change, effects[span])
                and np.abs(change).max() > 1e-10 * np.abs(base[:, span]).max()
            ):
                # In a balanced design the residual scale passes too, but pulls each level to its own mean.
                found.append((at_zero[span].std() / abs(ratio(change, effects[span])), term, index))
    return {term: index for _, term, index in sorted(found, reverse=True)}


def _close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() < _TOLERANCE * np.abs(second).max())


def _proportional(values: Array, to: Array) -> bool:
    return bool(to.any()) and _close(ratio(values, to) * to, values)
