"""Coordinates in which the posterior p is close to a standard normal, for each component of a mixture q.

The chain samples a point x together with a component k, from p(x)·qₖ(x)/q(x). Whatever q is, x then follows
p. If q is close to p, x given k is close to that component's Gaussian, and a move to another component is
seldom refused.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Indices, Mixture
from consensus_bary.finish.mcmc.kernel import State


class _Parts:
    """A mixture, arranged for one point at a time."""

    def __init__(self, mixture: Mixture) -> None:
        self.count, self.means, self.factors = len(mixture.weights), mixture.means, mixture.factors
        self.inverses = np.linalg.inv(mixture.factors).reshape(-1, mixture.dim)
        self.cumulative = np.cumsum(mixture.weights)
        # Measured from the mixture's mean, so that a posterior far from zero loses no digits.
        self._origin = mixture.mean
        self._centres = np.linalg.solve(mixture.factors, (mixture.means - mixture.mean)[:, :, None]).ravel()
        self._log_peaks = np.log(mixture.weights) - np.linalg.slogdet(mixture.factors)[1]
        self._halves = np.full(mixture.dim, 0.5)

    def locate(self, point: Array) -> tuple[Array, Array, float]:
        """The point in every part's coordinates, each part's share of it, and log q up to a constant."""
        positions = (self.inverses.dot(point - self._origin) - self._centres).reshape(self.count, -1)
        logs = self._log_peaks - (positions * positions).dot(self._halves)
        total = np.logaddexp.reduce(logs)
        return positions, np.exp(logs - total), float(total)


@dataclass(frozen=True)
class MixtureTransform:
    components: _Parts
    proposal: _Parts  # may reach further: its parts need not suit a leapfrog step
    globals: Indices

    @classmethod
    def of(cls, components: Mixture, proposal: Mixture) -> "MixtureTransform":
        return cls(_Parts(components), _Parts(proposal), np.arange(components.dim))

    def walker(self, density: Density, component: int, point: Array) -> "_Walker":
        return _Walker(self, density, point)


class _Walker:
    def __init__(self, transform: MixtureTransform, density: Density, point: Array) -> None:
        self._components, self._proposal, self._density = transform.components, transform.proposal, density
        (value,), (gradient,) = density(point[None])
        # Only the point counts: each jump draws a component for it.
        self.component, self.state = 0, State(point, value, gradient, point, value, gradient)

    def state_at(self, position: Array) -> State:
        return self._evaluate(self.component, position)

    def jump(self, rng: np.random.Generator, is_tuning: bool) -> None:
        """Two Metropolis moves: to a fresh point from the proposal, and to another component."""
        proposal, components = self._proposal, self._components
        point, value, gradient = self.state.point, self.state.point_log_density, self.state.point_gradient
        if proposal.count > 1:
            part = _pick(proposal.cumulative, rng)
            trial = proposal.means[part] + proposal.factors[part].dot(rng.standard_normal(len(point)))
            values, gradients = self._density(trial[None])
            gain = values[0] - proposal.locate(trial)[2] - value + proposal.locate(point)[2]
            if -rng.standard_exponential() < gain:
                point, value, gradient = trial, float(values[0]), gradients[0]
        positions, shares, _ = components.locate(point)
        self.component, other = _pick(shares.cumsum(), rng), _pick(components.cumulative, rng)
        self.state = self._state(self.component, positions[self.component], point, value, gradient)
        # At the same position in another component, what the two have in common cancels, in any dimension.
        twin = self.state if other == self.component else self._evaluate(other, self.state.position)
        if -rng.standard_exponential() < twin.log_density - self.state.log_density:
            self.component, self.state = other, twin

    def move(self, state: State, rng: np.random.Generator) -> None:
        self.state = state

    def _evaluate(self, component: int, position: Array) -> State:
        point = self._components.means[component] + self._components.factors[component].dot(position)
        values, gradients = self._density(point[None])
        return self._state(component, position, point, float(values[0]), gradients[0])

    def _state(self, component: int, position: Array, point: Array, value: float, gradient: Array) -> State:
        factor = self._components.factors[component]
        if self._components.count == 1:
            return State(position, value, gradient.dot(factor), point, value, gradient)
        positions, shares, log_mixture = self._components.locate(point)
        mixture_score = -(positions * shares[:, None]).ravel().dot(self._components.inverses)
        log_density = value - log_mixture - float(position.dot(position)) / 2
        return State(
            position, log_density, (gradient - mixture_score).dot(factor) - position, point, value, gradient
        )


def _pick(cumulative: Array, rng: np.random.Generator) -> int:
    return int(cumulative.searchsorted(rng.random() * cumulative[-1]))
