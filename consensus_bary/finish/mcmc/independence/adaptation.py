"""A mixture that is refitted to its own importance weights (Cappé and others, 2008), for independence chains.

Only the directions in which the posterior is least Gaussian get a mixture. Each component has wider copies, as
the chains would stick wherever the posterior's tails are the heavier.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.numerics.directions import embed, least_gaussian_first
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture
from consensus_bary.diagnostics.chains import mix_poorly
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.diagnostics.importance import ImportanceSample, smooth_weights
from consensus_bary.finish.mcmc.driver import Attempt
from consensus_bary.finish.mcmc.flat.adaptation import MixtureAdaptation
from consensus_bary.finish.mcmc.segment import Trace

# The chains have no step size, and their pilots are the batches of `with_starts`.
ATTEMPTS = Attempt(0.0, (), 10), Attempt(0.0, (), 10)
_MOST_DIRECTIONS, _MOST_COMPONENTS = 10, 8
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 1.7, 3.5]), np.array([0.88, 0.1, 0.02])
_PART_SHARES = np.array([0.94, 0.04, 0.02])  # of the bulk, the modes and the tails
_PRIOR = ImaginaryPoints(number=2, variance=0.5, shrinks_means=False)
_ROUNDS, _POINTS = (3, 8), (300, 1_500)  # for a shard's few draws, and for a result's
_GOOD_SHARE, _WORTH_A_ROUND, _HOPELESS_SHARE = 0.7, 1.15, 0.05  # of the weighted points that are effective
_POINTS_PER_ENTRY = 6  # of a component's covariance


class NoProposalError(RunError):
    """No mixture comes close enough to the posterior for independence chains."""


@dataclass(frozen=True)
class IndependenceAdaptation(MixtureAdaptation):
    rounds: int = _ROUNDS[1]
    points: int = _POINTS[1]
    effective_share: float = 0.0  # of the last round's points

    def for_draws(self, draws: int) -> Self:
        """With no more effort than so many draws are worth."""
        return self if draws >= 2 * _POINTS[1] else replace(self, rounds=_ROUNDS[0], points=_POINTS[0])

    def with_starts(self) -> tuple[Self, list[Array]]:
        adapted, batch = self._refitted()
        return adapted, [adapted.starts_among(batch)]

    def require_usable(self, evidence: ChainEvidence | None = None) -> None:
        if self.effective_share < _HOPELESS_SHARE or (evidence and mix_poorly(evidence)):
            raise NoProposalError("no mixture comes close to the posterior of the global parameters")

    @property
    def transform(self) -> Any:
        return self.proposal.mixture

    def first_steps(self, target_acceptance: float, earlier: Array) -> Array:
        return np.ones(1)

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        return replace(self, points=2 * self.points)._refitted()[0], 0.0

    def _refitted(self) -> tuple[Self, ImportanceSample]:
        """All the rounds' points are weighed against all their proposals (Cornuet and others, 2012)."""
        proposal, bulk = self.proposal, self.proposal.bulk
        frame, has_modes = Mixture.gaussian(bulk.mean, bulk.cov), len(proposal.modes.weights) > 1
        size = frame.dim if has_modes else min(frame.dim, _MOST_DIRECTIONS)
        # Gradients serve only to choose the directions.
        density = self.target.density if size < frame.dim else self.weighing
        mixture, batches, shares = proposal.mixture, list[ImportanceSample](), [0.0, 0.0]
        while True:
            points = mixture.sample(self.points, self.rng)
            batches.append(batch := ImportanceSample(mixture, points, *density(points)))
            shares.append(batch.ess / self.points)
            has_settled = (
                shares[-1] > _GOOD_SHARE or _HOPELESS_SHARE < shares[-1] < _WORTH_A_ROUND * shares[-3]
            )
            if len(batches) > self.rounds or not batch.ess or (len(batches) > 1 and has_settled):
                return replace(
                    self, proposal=replace(proposal, mixture=mixture), effective_share=shares[-1]
                ), batch
            proposal = replace(proposal, bulk=self._fit_to(batches, frame, size))
            mixture = Mixture.joined([proposal.bulk, proposal.modes, proposal.tails], _PART_SHARES)

    def _fit_to(self, batches: list[ImportanceSample], frame: Mixture, size: int) -> Mixture:
        points = np.vstack([batch.points for batch in batches])
        log_proposal = np.logaddexp.reduce([batch.fit.log_prob(points) for batch in batches])
        weights = _softened(np.concatenate([batch.values for batch in batches]) - log_proposal, 10 * size)
        basis = frame.factor
        if size < frame.dim:
            basis = least_gaussian_first(frame, points, np.vstack([b.gradients for b in batches]), weights)
        standard, effective = (
            np.linalg.solve(basis, (points - frame.mean).T).T[:, :size],
            1 / (weights @ weights),
        )
        count = int(np.clip(effective / (_POINTS_PER_ENTRY * size**2 / 2 + 20), 1, _MOST_COMPONENTS))
        means = standard[self.rng.choice(len(points), count, replace=False, p=weights)]
        start = Mixture(np.full(count, 1 / count), means, np.tile(np.eye(size), (count, 1, 1)))
        if len((modes := self.proposal.modes).weights) > 1:
            to_standard = np.linalg.inv(basis)
            start = Mixture.joined([start, modes.affine(to_standard, -to_standard @ frame.mean)], np.ones(2))
        part = fit_mixture(standard, start, _PRIOR, counts=weights * effective)
        copies = [replace(part, factors=width * part.factors) for width in _WIDTHS]
        return embed(Mixture.joined(copies, _WIDTH_SHARES), np.eye(frame.dim, size)).affine(basis, frame.mean)


def _softened(log_weights: Array, fewest: int) -> Array:
    """Weights, tempered until so many points are effective. They then lead only part of the way."""
    for power in 0.7 ** np.arange(20):
        weights = smooth_weights(power * log_weights)[0]
        if fewest * (weights @ weights) < 1:
            break
    weights = np.maximum(weights, 1e-300)
    return weights / weights.sum()
