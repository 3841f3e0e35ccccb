"""The proposal of independence chains, which is refitted to a few batches of its own points."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.diagnostics.chains import mix_poorly
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.finish.mcmc.chains import IN_LOCKSTEP
from consensus_bary.finish.mcmc.driver import Attempt, Starts
from consensus_bary.finish.mcmc.flat.adaptation import MixtureAdaptation
from consensus_bary.finish.mcmc.flat.transform import MixtureTransform
from consensus_bary.finish.mcmc.independence.refit import refitted
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.run import Run
from consensus_bary.finish.mcmc.segment import pooled

# The chains have no step size, and their pilots are the batches of `with_starts`.
ATTEMPTS = (Attempt(0.0, (), 5, turn=0.0),) * 2
_ROUNDS = (3, 8)  # for a shard's few draws, and for a result's
_POINTS = (300, 1_000)  # likewise
_GOOD_SHARE = 0.7  # of the weighted points that are effective
_WORTH_A_ROUND = 1.15  # times the share two rounds before
_HOPELESS_SHARE = 0.05


class NoProposalError(RunError):
    """No mixture comes close enough to the posterior for independence chains."""


@dataclass(frozen=True)
class IndependenceAdaptation(MixtureAdaptation):
    rounds: int = _ROUNDS[1]
    points: int = _POINTS[1]
    effective_share: float = 0.0  # of the last round's points
    second_opinion_points = 0  # the first opinion already has a point for every draw

    def for_draws(self, draws: int) -> Self:
        """With no more effort than so many draws are worth."""
        return self if draws >= 3 * _POINTS[1] else replace(self, rounds=_ROUNDS[0], points=_POINTS[0])

    def with_starts(self, chains: int = IN_LOCKSTEP) -> tuple[Self, Starts]:
        adapted, batch = self._refitted()
        return adapted, adapted.starts_among(batch, chains)

    def require_usable(self, evidence: ChainEvidence | None = None) -> None:
        if self.effective_share < _HOPELESS_SHARE or (evidence and mix_poorly(evidence)):
            raise NoProposalError("no mixture comes close to the posterior of the global parameters")

    @property
    def transform(self) -> MixtureTransform:
        return MixtureTransform(self.proposal.components, self.proposal.mixture)

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        return replace(self, points=2 * self.points)._refitted()[0], 0.0

    def _weighed(self, run: Run) -> ImportanceSample:
        """The chains' own proposals, accepted or not."""
        points = pooled(run.trace["proposed"])
        values = pooled(run.trace["proposed_lp"])
        return ImportanceSample(self.proposal.mixture, points, values, np.zeros(points.shape))

    def _refitted(self) -> tuple[Self, ImportanceSample]:
        proposal = self.proposal
        batches = list[ImportanceSample]()
        shares = [0.0, 0.0]
        density = self.target.rough_density or self.target.density
        while True:
            points = proposal.mixture.sample(self.points, self.rng)
            batches.append(batch := ImportanceSample(proposal.mixture, points, *density(points)))
            shares.append(batch.ess / self.points)
            has_settled = (
                shares[-1] > _GOOD_SHARE or _HOPELESS_SHARE < shares[-1] < _WORTH_A_ROUND * shares[-3]
            )
            if (
                len(batches) > self.rounds
                or not batch.ess
                or (len(batches) > self.rounds // 2 and has_settled)
            ):
                return replace(self, proposal=proposal, effective_share=shares[-1]), batch
            proposal = refitted(replace(proposal, bulk=self.proposal.bulk), batches, self.rng)
