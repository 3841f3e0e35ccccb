"""Metropolis moves that need no trajectory. Each leaves p(x)·rₖ(x) as it is, and changes the states given."""

from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices, Mixture
from consensus_bary.finish.mcmc.split_hmc import Landscape, States


class Offers(NamedTuple):
    """Fresh points, as (iteration, chain, ...). None depends on its chain, so they make one batch."""

    points: Array
    values: Array
    gradients: Array
    log_weights: Array

    @classmethod
    def draw(
        cls, proposal: Mixture, density: Density, shape: tuple[int, int], rng: np.random.Generator
    ) -> "Offers":
        points = proposal.sample(shape[0] * shape[1], rng)
        values, gradients = density(points)
        parts = points, values, gradients, values - proposal.log_prob(points)
        return cls(*(part.reshape(*shape, *part.shape[1:]) for part in parts))


def to_fresh_points(
    states: States, log_weights: Array, offers: Offers, iteration: int, rng: np.random.Generator
) -> Array:
    """Independence Metropolis (Tierney, 1994), and its acceptance rates. The positions are left behind."""
    gains = offers.log_weights[iteration] - log_weights
    accepted = -rng.standard_exponential(len(states)) < gains
    for own, offered in zip(
        (states.points, states.values, states.gradients, log_weights), offers, strict=True
    ):
        own[accepted] = offered[iteration, accepted]
    return np.nan_to_num(np.exp(np.minimum(gains, 0)))


def between_components(landscape: Landscape, states: States, rng: np.random.Generator) -> None:
    """At the same point, which serves where components overlap; at the same position; and in a mirror."""
    log_shares = landscape.transform.log_shares(states.points)
    components = (log_shares + rng.gumbel(size=log_shares.shape)).argmax(1)
    chains = np.arange(len(states))
    states[chains] = landscape.at_points(components, states.points, states.values, states.gradients)
    own_shares = log_shares[chains, components]
    _to_twins(landscape, states, own_shares, rng)
    if landscape.transform.reflections:
        _to_mirror_images(landscape, states, own_shares, rng)


def _to_twins(landscape: Landscape, states: States, log_shares: Array, rng: np.random.Generator) -> None:
    """What two components have in common cancels, in any dimension (Pompe, Holmes and Łatuszyński, 2020)."""
    offers = landscape.transform.offers
    others = rng.choice(len(offers), len(states), p=offers)
    if len(chains := np.flatnonzero(others != states.components)):
        twins = landscape.at_positions(others[chains], states.positions[chains])
        gains = twins.log_densities - states.log_densities[chains]
        gains += np.log(offers[states.components[chains]] / offers[twins.components])
        _accept(landscape, states, log_shares, chains, twins, gains, rng)


def _to_mirror_images(
    landscape: Landscape, states: States, log_shares: Array, rng: np.random.Generator
) -> None:
    reflections = landscape.transform.reflections
    others = rng.integers(len(landscape.transform.offers), size=len(states))
    pairs = list(zip(states.components.tolist(), others.tolist(), strict=True))
    if len(chains := np.flatnonzero([pair in reflections for pair in pairs])):
        points = states.points[chains] * [reflections[pairs[chain]] for chain in chains]
        images = landscape.at_points(others[chains], points, *landscape.density(points))
        _accept(landscape, states, log_shares, chains, images, images.values - states.values[chains], rng)


def _accept(
    landscape: Landscape,
    states: States,
    log_shares: Array,
    chains: Indices,
    trials: States,
    gains: Array,
    rng: np.random.Generator,
) -> None:
    """`gains` are the log acceptance ratios but for the shares, which are kept up to date."""
    trial_shares = landscape.log_shares(trials)
    accepted = -rng.standard_exponential(len(chains)) < gains + trial_shares - log_shares[chains]
    accepted &= np.isfinite(trials.log_densities)
    states[chains[accepted]] = trials[accepted]
    log_shares[chains[accepted]] = trial_shares[accepted]
