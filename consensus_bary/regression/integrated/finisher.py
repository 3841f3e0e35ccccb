"""A model whose groups are integrated out, under a checked quadrature. If that fails, chains sample them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.scores import MAX_ERROR
from consensus_bary.diagnostics.evidence import Finding, Refinement
from consensus_bary.finish.finishers.batched import BatchedFinisher
from consensus_bary.finish.finishers.finisher import GivesWay, JointFinisher
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.independence.adaptation import NoProposalError
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.regression.integrated.integration import Integration, IntegrationError

_COSTLY_NODES = 20
_FEW_ROWS = 5_000  # More may mean thousands of thin groups, whose effects mix slowly with their scale.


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

    def by_chains(self, start: CheckedFit) -> Posterior:
        """On the effects too, if a few gradients cost less than all the nodes, and the rows are few."""
        is_small = self.model.rows <= _FEW_ROWS and not self.density.working
        if not is_small or self._integration.nodes < _COSTLY_NODES or start.has_other_mode:
            return super().by_chains(start)
        return self._joint("that costs less than quadrature").by_chains(start)

    def completed(self, posterior: Posterior) -> Posterior | None:
        if posterior.effects and posterior.points is not None:
            # The quadrature then serves only to measure a stand-in, for later fits to build on.
            is_precise = self._integration.error_at(posterior.points) < MAX_ERROR
            return posterior if is_precise else replace(posterior, density=None)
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
            raise GivesWay(self._joint(str(error)), self._fit) from None

    def _joint(self, reason: str) -> JointFinisher:
        assert self.model.integrated
        density = FullDensity(self.model.integrated.joint(reason), self.density.pool)
        return JointFinisher(density, self.shards, self.session)
