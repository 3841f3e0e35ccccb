"""The sampler's one kernel: jumps, and then a trajectory of split HMC. All the chains take them together."""

import math
from collections.abc import Iterator

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.finish.mcmc import jumps
from consensus_bary.finish.mcmc.split_hmc import Landscape, States, Stats, transition

# For each chain: `component`, the `STATS`, and the global coordinates of `point` and `gradient`.
Trace = dict[str, np.ndarray]
STATS = ("lp", *Stats._fields)

_LEARNING_RATE = 1.5
_LARGEST_STEP = math.pi / 2
_LENIENCE = 0.25  # added to each acceptance rate, so that a single refusal does not decide the mean


class Team:
    """Chains that advance in lockstep, and tune one step size for each component."""

    def __init__(
        self, landscape: Landscape, components: Indices, points: Array, steps: Array, rng: np.random.Generator
    ) -> None:
        self._landscape = landscape
        self._rng = rng
        self.steps = steps.copy()
        self.visits = np.zeros(len(steps))
        self._tunings = np.zeros(len(steps))
        # Where there is a proposal only the point counts, as each iteration draws a component for it.
        components = components * (landscape.transform.proposal is None)
        self.states: States = landscape.at_points(components, points.copy(), *landscape.density(points))

    def iterate(self, iterations: int, turn: float, target_acceptance: float | None) -> Iterator[Trace]:
        """With a `turn` of zero there are only the fresh points. With a target, the steps are tuned."""
        landscape = self._landscape
        states = self.states
        rng = self._rng
        transform = landscape.transform
        proposal = landscape.transform.proposal
        if proposal:
            offers = jumps.Offers.draw(proposal, landscape.density, (iterations, len(states)), rng)
            log_weights = states.values - proposal.log_prob(states.points)
        # Modes that share no proposal are tuned apart, so that each keeps some chains.
        may_cross = proposal or (len(self.steps) > 1 and target_acceptance is None)
        for iteration in range(iterations):
            if proposal:
                rates = jumps.to_fresh_points(states, log_weights, offers, iteration, rng)
            if not turn:
                offered = {"proposed": offers.points[iteration], "proposed_lp": offers.values[iteration]}
                yield self._traced(_without_trajectories(rates, states.values)) | offered
                continue
            if may_cross:
                jumps.between_components(landscape, states, rng)
            stats = transition(landscape, states, self.steps[states.components], turn, rng)
            if proposal:
                log_weights = states.values - proposal.log_prob(states.points)
            if target_acceptance is not None:
                self._tune(stats.acceptance_rate, target_acceptance)
            yield self._traced(stats) | {"gradient": states.gradients.take(transform.globals, axis=1)}

    def _traced(self, stats: Stats) -> Trace:
        states = self.states
        kept = self._landscape.transform.globals
        own = {
            "component": states.components.copy(),
            "point": states.points.take(kept, axis=1),
            "lp": states.values.copy(),
        }
        return own | stats._asdict()

    def _tune(self, rates: Array, target: float) -> None:
        """By stochastic approximation (Robbins and Monro, 1951), on the harmonic mean of the rates.

        Under the plain mean, a few chains would stick in the hardest places while the others did well.
        """
        components = self.states.components
        visits = np.bincount(components, minlength=len(self.steps))
        inverses = np.bincount(components, 1 / (rates + _LENIENCE), len(self.steps))
        means = visits / np.maximum(inverses, 1e-9) - _LENIENCE
        gains = _LEARNING_RATE * visits / (visits + 2) / (1 + self._tunings / 6) ** 0.8
        self.steps = np.minimum(self.steps * np.exp(gains * (means - target)), _LARGEST_STEP)
        self.visits += visits
        self._tunings += visits > 0


def _without_trajectories(rates: Array, values: Array) -> Stats:
    """Nothing diverges or is cut short, and the energy is all potential."""
    zeros = np.zeros(len(rates), int)
    return Stats(rates, zeros + np.nan, zeros, zeros + 1, zeros > 0, -values, zeros > 0)
