"""What a site computes: its own posterior, its log likelihood at a batch, and at last its effects."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from consensus_bary.core import RunError, warn
from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, Density, Mixture, covariance, stream
from consensus_bary.core.settings import Placement
from consensus_bary.diagnostics.health import STUCK_RHAT
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.output.folder.record import new_record
from consensus_bary.output.session import Session
from consensus_bary.pipeline.sample import sample
from consensus_bary.pipeline.session import open_session
from consensus_bary.regression.integrated.integral import Rule
from consensus_bary.regression.integrated.integration import Integration
from consensus_bary.regression.integrated.model import IntegratedModel
from consensus_bary.regression.integrated.nodes import NodeChoice, finer_than
from consensus_bary.regression.update.surrogate import Quadratic
from consensus_bary.routes.plan import fewest_draws, full_plan
from consensus_bary.sampling.engines.embedded import EmbeddedEngine
from consensus_bary.sites.batches.batch import CHECKED_POINTS, Batch, Evaluation
from consensus_bary.sites.payloads import OwnFit
from consensus_bary.sites.points import PointGuard
from consensus_bary.sites.site_rows import SiteRows

_ROWS_FOR_ALL_CORES = 20_000
_LEAST_SLACK = 0.1  # on a run's aim for the quadrature's error. The sites' errors add up.
_PEAK_DRAWS = 20


@contextmanager
def _session(site: SiteRows, progress: bool) -> Iterator[Session]:
    """Its folder is gone when it ends."""
    workers = 1 if site.model.rows < _ROWS_FOR_ALL_CORES or site.model.integrated else None
    with (
        tempfile.TemporaryDirectory() as folder,
        open_session(site.settings, Placement(out=folder, workers=workers, progress=progress)) as session,
    ):
        session.claim_folder("site", new_record("answer", {}, site.settings, site.model.hashes, None))
        yield session


def own_fit(site: SiteRows, guard: PointGuard, progress: bool) -> OwnFit | None:
    """None if the site's rows alone have no posterior that can be sampled, or one that singles rows out."""
    model = site.model
    local = site.model.builder(0)()
    plan = full_plan(model, lambda _: EmbeddedEngine(), fewest_draws(local.dim))
    try:
        with _session(site, progress) as session:
            (sampled,) = sample(plan, session).sampled
        if sampled.health.rhat > STUCK_RHAT:
            raise RunError("its chains do not agree")
        points = sampled.points[:: len(sampled.points) // plan.draws_per_shard]
        # A request's priors can hold the draws at any point.
        if guard.is_revealing(points).mean() > 0.5:
            raise RunError("a few rows would carry its curvature, so it is not sent")
        fit = Mixture.gaussian(points.mean(0), covariance(points))
    except (RunError, np.linalg.LinAlgError) as error:
        warn(
            f"The site's rows have no fit of their own ({error}). They will count in the pooled one all the "
            "same."
        )
        return None
    density: Density = local.density
    if model.integrated:
        groups = cast(IntegratedModel, local)
        density = partial(groups.density, rule=_rule(site, groups, fit, 1.0))
    likelihood = Quadratic.of(points, _without_prior(density, local, points)[1])
    return OwnFit(points, likelihood, sampled.health)


def evaluate(site: SiteRows, batch: Batch, share: float) -> Evaluation:
    """`share` is the site's, of all the rows."""
    model = site.model.builder(0)()
    if not site.model.integrated:
        exact, rough = (partial(_without_prior, own, model) for own in (model.density, model.rough_density))
        return Evaluation.of(batch, exact, rough, exact)
    groups = cast(IntegratedModel, model)
    first = batch.points[:CHECKED_POINTS]
    rule = _rule(site, groups, batch.bulk, max(share, _LEAST_SLACK))

    def under(rule: Rule, with_gradient: bool = True) -> Density:
        density = partial(groups.density if with_gradient else groups.log_density, rule=rule)
        return partial(_without_prior, density, groups)

    # Nodes that follow an anchor would make the gradient jump between a grid point and its probes.
    found = Evaluation.of(batch, under(rule), under(rule, False), under(Rule(rule.nodes)))
    if rule.nodes:
        with np.errstate(invalid="ignore"):
            found = replace(found, node_errors=under(finer_than(rule))(first)[0] - found.values[: len(first)])
    if not site.model.integrated.is_log_concave:
        near = np.vstack([batch.bulk.mean, batch.bulk.sample(_PEAK_DRAWS, stream(batch.seed, "peaks"))])
        found = replace(
            found, second_peak=float(np.nan_to_num(groups.second_peaks(near)[0], nan=-np.inf).max())
        )
    return found


def _rule(site: SiteRows, model: IntegratedModel, fit: Mixture, slack: float) -> Rule:
    assert site.model.integrated
    choice = NodeChoice(
        lambda rule: partial(model.density, rule=rule), site.model.integrated.limits, model.rows
    )
    return choice.choose(fit, choice.fewest(), stream(site.settings.seed, "integration"), slack)


def _without_prior(density: Density, model: Model, points: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        values, gradients = (
            whole - own for whole, own in zip(density(points), model.prior(points), strict=True)
        )
    is_defined = np.isfinite(values + gradients.sum(1))
    return np.where(is_defined, values, -np.inf), np.where(is_defined[:, None], gradients, 0.0)


def with_effects(site: SiteRows, points: Array, progress: bool) -> Posterior:
    """The site's own groups, at the pooled posterior's draws."""
    model = site.model
    fit = Mixture.gaussian(points.mean(0), covariance(points))
    assert model.integrated
    draws = Draws(model.layout, model.integrated.constrain(points), (len(points),))
    with _session(site, progress) as session, session.display.stage("draw", "Drawing the effects") as update:
        integration = Integration(FullDensity(model, session.pool), site.settings.seed, must_succeed=False)
        integration.suit(fit)
        return integration.with_effects(Posterior(draws, [], {}, fit, points=points), update)
