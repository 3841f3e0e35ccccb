"""From the barycenter to the answer: refine and check it, and sample exactly if that is not enough."""

from dataclasses import replace
from typing import cast

from consensus_bary.core import warn
from consensus_bary.core.numerics import Mixture, covariance
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.verdict import judge_shards, judge_solver
from consensus_bary.finish.finishers.finisher import Finisher, GivesWay
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.without_model.finish import finish_without_model
from consensus_bary.merge.whitened import Merged
from consensus_bary.output.session import Session
from consensus_bary.routes.plan import finisher_for
from consensus_bary.sampling.sampled import Shards

_MOST_MOVES = 2  # to a mode that outweighs the fit's


def finish(barycenter: Merged, shards: Shards, session: Session) -> Posterior:
    settings = session.settings
    model = shards.model
    # A fit rests on the shards and the solver. With no density to check it, chains that disagree are fatal.
    doubts = judge_shards(shards.healths, "warning" if model else "failed")
    doubts += judge_solver(barycenter.converged, barycenter.info)
    if not model:
        assert shards.columns
        posterior = finish_without_model(
            barycenter.fit, shards, shards.columns, cast(CombineSettings, settings)
        )
        return replace(posterior, findings=doubts + posterior.findings)
    posterior = _until_it_holds(finisher_for(model, shards, session), barycenter.fit, doubts)
    prior_warning = model.properties.prior_warning
    if prior_warning and not posterior.findings and (warning := prior_warning(_moments_of(posterior))):
        warn(warning)
    return posterior


def _until_it_holds(finisher: Finisher, fit: Mixture, doubts: list[Finding]) -> Posterior:
    moves_left = _MOST_MOVES if finisher.settings.refine else 0
    while True:
        try:
            checked = finisher.check(fit)
            # A working sample and a quadrature are chosen at the fit, so that must be where the mass is.
            if moves_left and (better := checked.far_better_mode):
                fit = better.laplace
                moves_left = moves_left - 1
            elif posterior := finisher.completed(finisher.draw(checked, doubts)):
                return replace(posterior, evidence={"density": finisher.density.metrics} | posterior.evidence)
            else:
                fit = checked.fit
        except GivesWay as handover:
            finisher = handover.successor
            fit = handover.fit


def _moments_of(posterior: Posterior) -> Mixture:
    """The fit of chains is their proposal, which is wider than the posterior."""
    points = posterior.points
    if "chains" not in posterior.evidence or points is None or len(points) < 10 * posterior.fit.dim:
        return posterior.fit
    return Mixture.gaussian(points.mean(0), covariance(points))
