"""A model whose groups are integrated out, under a checked quadrature. If that fails, chains sample them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.evidence import Finding, Refinement
from consensus_bary.finish.finishers.batched import BatchedFinisher
from consensus_bary.finish.finishers.finisher import GivesWay
from consensus_bary.finish.finishers.joint import JointFinisher
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.integrated.integration import Integration, IntegrationError
from consensus_bary.finish.mcmc.independence.adaptation import NoProposalError
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity


class IntegratedFinisher(BatchedFinisher):
    _fit: Mixture  # the latest that was refined

    @cached_property
    def _integration(self) -> Integration:
        must_succeed = self.settings.finish != "fit" and self.settings.refine
        return Integration(self.density, self.settings.seed, must_succeed, self.subsampling)

    def prepared(self, fit: Mixture) -> Mixture:
        integration = self._integration  # which gives the density its first rule
        if self.subsampling.is_possible:
            return super().prepared(fit)
        with self.display.stage("refine", "Choosing how to integrate"):
            integration.suit(fit)
        return fit

    def suit(self, fit: Mixture) -> None:
        self._integration.suit(fit)
        super().suit(fit)

    def refined(self, fit: Mixture) -> tuple[Mixture, Refinement | None]:
        self._fit, refinement = super().refined(fit)
        with self._giving_way(), self.display.stage("check", "Checking the integration"):
            self.suit(self._fit)
            self._integration.check_near(self._fit)
        return self._fit, refinement

    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        with self._giving_way():
            return super().draw(checked, doubts)

    def completed(self, posterior: Posterior) -> Posterior | None:
        if not (recorded := super().completed(posterior)):
            return None
        with self._giving_way():
            with self.display.stage("check", "Checking the integration"):
                if not self._integration.accepts(recorded):
                    return None
            with self.display.stage("draw", "Drawing the group effects") as update:
                return self._integration.with_effects(recorded, update)

    @contextmanager
    def _giving_way(self) -> Iterator[None]:
        try:
            yield
        except (IntegrationError, NoProposalError) as error:
            self.display.say(f"Chains on all the parameters take over, as {error}.")
            assert self.model.integrated
            joint = FullDensity(self.model.integrated.joint(str(error)), self.density.pool)
            raise GivesWay(JointFinisher(joint, self.shards, self.session), self._fit) from None
