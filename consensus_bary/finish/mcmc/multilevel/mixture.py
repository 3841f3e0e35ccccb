"""A multilevel posterior p with a set of coordinates for each of its modes, and jumps between them.

The chain samples a point x together with a mode k, from p(x)·rₖ(x), where rₖ is that mode's share of the
mixture of their approximations. So x follows p, however poor those are. A jump keeps the standard position
and changes the mode (the deterministic jump of Pompe, Holmes and Łatuszyński, 2020), so that what the modes
have in common cancels. Between mirror images the chain also tries to reverse the signs. Other jumps are often
refused if the effects are many and far from Gaussian, and the verdict then says so.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax

from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.diagnostics.spreads import spread_errors
from consensus_bary.finish.mcmc.kernel import State
from consensus_bary.finish.mcmc.multilevel.transform import GroupTransform


@dataclass(frozen=True, eq=False)
class ModeMixture:
    transforms: tuple[GroupTransform, ...]
    log_masses: Array  # rough ones, up to a constant

    def __len__(self) -> int:
        return len(self.transforms)

    @property
    def globals(self) -> Indices:
        return self.transforms[0].conditional.terms.globals

    def walker(self, density: Density, component: int, point: Array) -> "_Walker":
        return _Walker(self, density, component, point)

    def spread_errors(self, thetas: Array) -> Array:
        """The logarithm of a scale near zero has a long tail, which is of no account to the scale itself."""
        return np.where(self.transforms[0].conditional.prior.powers.any(0), 0.0, spread_errors(thetas))

    def log_shares(self, point: Array) -> Array:
        """log rₖ, for every mode."""
        logs = self.log_masses + [transform.log_prob(point) for transform in self.transforms]
        return log_softmax(logs if np.isfinite(logs.max()) else self.log_masses)

    def reflections(self) -> dict[tuple[int, int], Array]:
        """For two modes that are near mirror images, the sign by which each coordinate goes to the other.

        A term's effects are reversed together or not at all.
        """
        terms, found = self.transforms[0].conditional.terms, {}
        centres = [transform.place(np.zeros(transform.dim))[0] for transform in self.transforms]
        for (k, one), (j, other) in itertools.combinations(enumerate(centres), 2):
            products = one * other
            by_term = np.array([products[terms.effects[span]].sum() for span in terms.spans])
            sds = np.linalg.norm(self.transforms[k].marginal.factor, axis=1)
            by_global = products[terms.globals] * (np.abs(one - other)[terms.globals] > sds)
            signs = np.where(terms.point(by_global, terms.spread(by_term)) < 0, -1.0, 1.0)
            if np.linalg.norm(signs * one - other) < np.linalg.norm(one - other) / 2:
                found[k, j] = found[j, k] = signs
        return found

    def state(self, density: Density, mode: int, point: Array) -> State:
        return self.transforms[mode].state_at(density, self.transforms[mode].locate(point))


class _Walker:
    """One chain's mode and state. Each of its moves leaves p(x)·rₖ(x) as it is."""

    def __init__(self, mixture: ModeMixture, density: Density, mode: int, point: Array) -> None:
        self._mixture, self._density = mixture, density
        self.component, self.state = mode, mixture.state(density, mode, point)
        self._log_shares = mixture.log_shares(point) if len(mixture) > 1 else np.zeros(1)
        self._reflections = mixture.reflections() if len(mixture) > 1 else {}
        # A mode that seems to have no mass is still offered.
        self._offers = (softmax(mixture.log_masses) + 1 / len(mixture)) / 2

    def state_at(self, position: Array) -> State:
        return self._mixture.transforms[self.component].state_at(self._density, position)

    def move(self, state: State, rng: np.random.Generator) -> None:
        """To the end of a transition that was accepted under p alone."""
        if len(self._mixture) == 1:
            self.state = state
        elif state is not self.state:
            self._accept(self.component, state, 0.0, rng)

    def jump(self, rng: np.random.Generator, is_tuning: bool) -> None:
        """At the same point, which serves where modes overlap; at the same position; and in a mirror."""
        if is_tuning or len(self._mixture) == 1:
            return
        mode = int(rng.choice(len(self._offers), p=np.exp(self._log_shares)))
        if mode != self.component:
            self.component, self.state = mode, self._mixture.state(self._density, mode, self.state.point)
        other = int(rng.choice(len(self._offers), p=self._offers))
        if other != self.component:
            twin = self._mixture.transforms[other].state_at(self._density, self.state.position)
            gain = self._log_odds(other, twin) - self._log_odds(self.component, self.state)
            if np.isfinite(gain):
                self._accept(other, twin, gain, rng)
        if self._reflections:
            self._reflect(int(rng.integers(len(self._offers))), rng)

    def _reflect(self, other: int, rng: np.random.Generator) -> None:
        if (signs := self._reflections.get((self.component, other))) is not None:
            image = self._mixture.state(self._density, other, signs * self.state.point)
            if np.isfinite(image.log_density):
                self._accept(other, image, image.point_log_density - self.state.point_log_density, rng)

    def _log_odds(self, mode: int, state: State) -> float:
        return state.log_density + self._mixture.transforms[mode].log_volume - np.log(self._offers[mode])

    def _accept(self, mode: int, state: State, gain: float, rng: np.random.Generator) -> None:
        log_shares = self._mixture.log_shares(state.point)
        if -rng.standard_exponential() < gain + log_shares[mode] - self._log_shares[self.component]:
            self.component, self.state, self._log_shares = mode, state, log_shares
