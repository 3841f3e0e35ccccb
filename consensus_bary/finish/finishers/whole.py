"""A program that Stan has warmed up whole: by a fit if that passes every check, or else by Stan's chains."""

from dataclasses import replace

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.finishers.flat import FlatFinisher
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.stan_chains import StanMetrics
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.whole import MOST_GLOBALS, peaks_of_whole, sample_whole
from consensus_bary.sampling.whole import MOST_FITTED


class WholeFinisher(FlatFinisher):
    def check(self, fit: Mixture) -> CheckedFit:
        if self._may_be_fitted:
            return super().check(fit)
        if fit.dim <= MOST_GLOBALS:  # Its modes are searched for along its scales, beside the chains.
            return CheckedFit.unchecked(fit)
        with self.display.stage("check", "Searching for other modes"):
            peaks = peaks_of_whole(self._metrics.warmed, self.density, self.settings.seed)
        return replace(CheckedFit.unchecked(fit), peaks=peaks)

    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        """A short warm-up's ill health is no reason to doubt a fit that has passed."""
        if self._may_be_fitted and not checked.findings:
            return super().draw(checked, [])
        count = self.settings.out_draws
        seed = self.settings.seed
        with self.running_chains(count) as runner:
            posterior = sample_whole(checked, self._metrics, runner, count, seed, self.display.say)
        return replace(posterior, evidence=checked.evidence | posterior.evidence)

    @property
    def _may_be_fitted(self) -> bool:
        return not self.model.grouped and len(self.model.labels) <= MOST_FITTED

    @property
    def _metrics(self) -> StanMetrics:
        assert self.shards.warmed
        return StanMetrics(*self.shards.warmed, self.model.groups.globals)
