"""The integration of a run: its rule, the checks on it, and the effects that it leaves to draw."""

from dataclasses import asdict, replace

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, stream
from consensus_bary.core.numerics.scores import MAX_ERROR
from consensus_bary.diagnostics.chains import judge_effect_spreads
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.exact import note_thinning
from consensus_bary.finish.mcmc.run import Request
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.subsampling import Subsampling
from consensus_bary.models.full_density import FullDensity
from consensus_bary.output.progress import Update
from consensus_bary.regression.integrated.effect_chains import LEAST_ACCEPTANCE
from consensus_bary.regression.integrated.effects import draw_effects
from consensus_bary.regression.integrated.integral import Rule
from consensus_bary.regression.integrated.nodes import NodeChoice
from consensus_bary.regression.integrated.peak_check import group_with_two_peaks

_PROBES = 8
_MARGIN = 1.0  # on the log scale
_CURE = "Leave out --finish fit and --no-refine, so that chains can take over."


class IntegrationError(RunError):
    """The groups cannot be integrated out well enough. The message is a clause that says why."""


class Integration:
    """Sets the rule under which `density` is evaluated.

    If it `must_succeed`, a fault raises `IntegrationError`. Otherwise the fault fails the verdict.
    """

    def __init__(
        self, density: FullDensity, seed: int, must_succeed: bool, subsampling: Subsampling | None = None
    ) -> None:
        assert density.model.integrated
        self._density = density
        self._integrated = density.model.integrated
        self._seed = seed
        self._choice = NodeChoice(density.under, self._integrated.limits, density.model.rows)
        self._rule = Rule(self._choice.fewest())
        self._rng = stream(seed, "integration")
        # A sample of the groups is enough to choose a rule, which is then checked on all of them.
        self._chooser = replace(self._choice, under=subsampling.under) if subsampling else self._choice
        density.given = (self._rule,)
        self._must_succeed = must_succeed
        self._may_repeat = True
        self._error = 0.0
        self._faults = list[str]()

    @property
    def nodes(self) -> int:
        """At which each row is visited."""
        return self._choice.count(self._rule.nodes)

    def error_at(self, points: Array) -> float:
        """As `NodeChoice.error`, for the draws of chains."""
        return self._choice.error(self._rule, points, None)

    def suit(self, fit: Mixture) -> None:
        """Anchor the nodes at this fit, with as many as it needs, and no fewer than before."""
        self._rule = self._chooser.choose(fit, self._rule.nodes, self._rng)
        self._density.given = (self._rule,)

    def check_near(self, fit: Mixture) -> None:
        """That the integral can be computed well beyond the fit, and that each integrand has one peak."""
        points = fit.sample(_PROBES, self._rng)
        points[:, self._integrated.sds] += _MARGIN
        if not self._rule.nodes and not np.isfinite(self._density(points)[0]).all():
            self._fail(
                "the noise is so small beside the group effects that their integral is lost in rounding"
            )
        if self._integrated.is_log_concave:
            return
        if (level := group_with_two_peaks(fit, self._density, self._rng)) is not None:
            (effects,) = self._integrated.effects
            self._fail(f"the effect `{effects.name}[{effects.axes[0].labels[level]}]` has a second peak")

    def accepts(self, posterior: Posterior) -> bool:
        """Whether the rule holds at the draws. If not, it has been refined, and they must be drawn again."""
        assert posterior.points is not None
        by_chains = "chains" in posterior.evidence
        used = self._rule
        self._error = self._choice.error(used, posterior.points, None if by_chains else posterior.fit)
        if self._error < MAX_ERROR:
            if by_chains:  # they may have gone where the fit did not
                self.check_near(posterior.fit)
            return True
        if self._may_repeat and (finer := self._choice.raised(used)):
            self._may_repeat = False
            self._rule = finer
            return False
        nodes = " × ".join(map(str, used.nodes))
        self._fail(
            f"quadrature with {nodes} nodes for each term errs by {self._error:.2g} standard deviations"
        )
        return True

    def with_effects(self, posterior: Posterior, progress: Update) -> Posterior:
        model = self._density.model
        draws = posterior.draws
        assert posterior.points is not None
        request = Request(len(draws), model.labels, model.layout, self._integrated.effects)
        draws = replace(draws, chain_lengths=request.chain_lengths(len(draws)))
        drawn = draw_effects(
            posterior.points, len(draws.chain_lengths), request, self._density, self._seed, progress
        )
        if drawn.acceptance < LEAST_ACCEPTANCE:
            self._fail("some group's effects are too far from Gaussian to be drawn by themselves")
        note_thinning(request)
        findings = [
            Finding("failed", f"The result may be wrong, as {fault}. {_CURE}") for fault in self._faults
        ]
        findings += posterior.findings or judge_effect_spreads(drawn.health)
        groups = {
            "factors": self._integrated.levels,
            "level_axes": dict.fromkeys(request.effects.names, 0),
            "thinning": request.stride,
            "method": "quadrature" if self._rule.nodes else "closed form",
            "nodes": dict(zip(self._integrated.nesting, self._rule.nodes, strict=False)),
            "quadrature_error": self._error,
            "effects": asdict(drawn.health),
        }
        evidence = posterior.evidence | {"groups": groups}
        return replace(posterior, draws=draws, findings=findings, evidence=evidence, effects=drawn.effects)

    def _fail(self, fault: str) -> None:
        if self._must_succeed:
            raise IntegrationError(fault)
        self._faults += [fault] * (fault not in self._faults)
