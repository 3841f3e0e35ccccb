"""A model whose group effects are parameters, which chains sample with the rest."""

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.finishers.finisher import Finisher
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.posterior import Posterior


class JointFinisher(Finisher):
    def check(self, fit: Mixture) -> CheckedFit:
        """The barycenter is of the global parameters alone, so there is no fit to check."""
        return CheckedFit.unchecked(fit)

    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        return self.by_chains(checked)
