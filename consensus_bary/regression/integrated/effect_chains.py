"""Draws of z given the global parameters, for families that have no closed form.

Each group runs an independence Metropolis chain (Tierney, 1994) in the units of its Gaussian approximation,
from the outermost factor in. The factors inside a group are integrated out by quadrature. A proposal is
logistic, so its tails are heavier than those of a log-concave target. Any other target may have a long
shoulder at some values of the global parameters, so its proposal has a power law's tails, and more steps.

A chain starts each draw from where the last one left it. That place follows nearly the right distribution
already, as the units take up most of a change in the global parameters. The chain then takes so many steps
that it seldom stays there. The fewer the groups, the more those parameters vary, and the more steps it takes.
"""

import math

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.latent.nested import GaussianEffects
from consensus_bary.regression.integrated.gauss_hermite import NodeSums
from consensus_bary.regression.integrated.integrand import Given, Integrand

LEAST_ACCEPTANCE = 0.1
_LOGISTIC_SCALE = 0.62
_KNEE = 1.5
_SHOULDER_ACCEPTANCE = 0.3
_WARM_UP = 25
_STAYING = 0.004  # the chance of no move at a draw, times √groups
_MOST_STAYING = 0.4


class EffectChains:
    def __init__(
        self, integrand: Integrand, nodes: tuple[int, ...], all_groups: int, rng: np.random.Generator
    ) -> None:
        self._integrand = integrand
        self._nodes = nodes
        self._rng = rng
        self._log_staying = math.log(min(_STAYING * math.sqrt(all_groups), _MOST_STAYING))
        # By factor: the noise with its log proposal density, and the steps that a draw takes.
        self._states: dict[int, tuple[Array, Array]] = {}
        self._steps: dict[int, int] = {}
        self.acceptance = 1.0

    def advance(self, given: Given, effects: GaussianEffects) -> list[Array]:
        """Each factor's z, as (chains, terms, groups)."""
        outer: list[Array] = []
        drawn: list[Array] = []
        for depth in reversed(range(len(self._nodes))):
            if depth not in self._states:
                self._warm_up(given, effects, outer)
            drawn.insert(0, self._run(given, effects, outer, self._steps[depth])[0])
            outer.insert(0, self._states[depth][0])
        return drawn

    def _warm_up(self, given: Given, effects: GaussianEffects, outer: list[Array]) -> None:
        depth = len(self._nodes) - 1 - len(outer)
        shape = len(given), self._integrand.factors[depth].size, len(self._integrand.members[depth])
        self._states[depth] = self._propose(shape)
        least = float(self._run(given, effects, outer, _WARM_UP)[1].mean(0).min()) / _WARM_UP
        self.acceptance = min(self.acceptance, least)
        most = 0.99 if self._integrand.is_log_concave else _SHOULDER_ACCEPTANCE
        log_refusal = math.log1p(-float(np.clip(least, LEAST_ACCEPTANCE, most)))
        self._steps[depth] = math.ceil(self._log_staying / log_refusal)

    def _run(
        self, given: Given, effects: GaussianEffects, outer: list[Array], steps: int
    ) -> tuple[Array, np.ndarray]:
        """The z of the next factor inside the `outer` ones, and how often each chain moved."""
        integrand = self._integrand
        depth = len(self._nodes) - 1 - len(outer)

        def weigh(noise: Array, log_proposal: Array) -> tuple[Array, Array]:
            fixed = effects.given([noise, *outer], integrand.members)
            z = fixed.affines[depth][:, : noise.shape[1], 0]
            inside = NodeSums(integrand, given, fixed, self._nodes[:depth]).log_integrals
            return z, inside - 0.5 * np.einsum("pkg,pkg->pg", z, z) - log_proposal

        noise, log_proposal = self._states[depth]
        z, log_weight = weigh(noise, log_proposal)
        moves = np.zeros(log_weight.shape, np.int16)
        for step in range(steps):
            trial, trial_log_proposal = self._propose(noise.shape)
            trial_z, trial_log_weight = weigh(trial, trial_log_proposal)
            accepts = ~(
                log_weight + np.log(self._rng.random(moves.shape)) >= np.fmax(trial_log_weight, -np.inf)
            )
            moves += accepts
            if step + 1 < steps:
                log_weight = np.where(accepts, trial_log_weight, log_weight)
            chosen = accepts.astype(float)  # arithmetic is several times as fast as a choice at random
            log_proposal += chosen * (trial_log_proposal - log_proposal)
            noise += chosen[:, None] * (trial - noise)
            z += chosen[:, None] * (trial_z - z)
        return z, moves

    def _propose(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        uniform = self._rng.uniform(1e-30, 1, shape)
        below, above = (np.log(share, dtype=np.float32).astype(float) for share in (uniform, 1 - uniform))
        noise = _LOGISTIC_SCALE * (below - above)
        log_density = below + above
        if not self._integrand.is_log_concave:
            noise, log_density = _KNEE * np.sinh(noise / _KNEE), log_density - np.log(np.cosh(noise / _KNEE))
        return noise, log_density.sum(1)
