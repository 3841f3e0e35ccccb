"""The evidence for a run of the exact sampler: its own diagnostics, and a second opinion from weights."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, Mixture, covariance
from consensus_bary.diagnostics.chains import MAX_MISSING_VARIANCE
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.diagnostics.far_tails import find_outposts, measure_far_tail
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.diagnostics.spreads import (
    MAX_SPREAD_ERROR,
    spread_deficits,
    spread_errors,
    uncertain_spreads,
)
from consensus_bary.finish.exact.chains import CHAINS, pooled
from consensus_bary.finish.exact.guide import Guide
from consensus_bary.finish.exact.leg import Trace
from consensus_bary.finish.exact.modes import ModeSurvey
from consensus_bary.finish.exact.thinning import evenly_spaced, judged_draws, thinned
from consensus_bary.finish.target import Target

_SECOND_OPINION_POINTS = 20_000


@dataclass(frozen=True)
class Assessed:
    draws: Draws  # as many as were asked for
    points: Array  # the same, unconstrained
    evidence: ChainEvidence
    outposts: Mixture  # from a new search of the tails, for another attempt to use


def assess(
    trace: Trace, count: int, guide: Guide, survey: ModeSurvey, target: Target, rng: np.random.Generator
) -> Assessed:
    points, density = pooled(trace["point"]), target.density
    stats = {name: pooled(values) for name, values in trace.items() if values.ndim == 2}
    run = Draws(target.layout, target.constrain(points), (len(points) // CHAINS,) * CHAINS, stats)
    errors = spread_errors(trace["point"])
    weighed = guide.weigh(density, rng)
    around = Mixture.gaussian(points.mean(0), covariance(points) + 1e-9 * np.diag(np.diag(guide.bulk.cov)))
    outposts = find_outposts(around, weighed, density, rng)
    far_tail = measure_far_tail(around, weighed, outposts, density, target.labels, rng, points)
    if errors.max() > MAX_SPREAD_ERROR or far_tail.missing_variance > MAX_MISSING_VARIANCE:
        weighed = weighed.extended(_SECOND_OPINION_POINTS, density, rng)
        far_tail = measure_far_tail(around, weighed, outposts, density, target.labels, rng, points)
    kept = judged_draws(run.by_chain(run.values), count)
    deficits = spread_deficits(target.constrain(weighed.points), weighed.raw_weights, pooled(kept))
    evidence = ChainEvidence(
        health=measure_health(run),
        spread_error=float(errors.max()),
        spread_parameter=target.labels[int(errors.argmax())],
        far_tail=far_tail,
        modes=survey.weighed(guide.modes, trace["point"], weighed, target),
        uncertain_spreads=uncertain_spreads(kept, target.layout.labels, deficits),
    )
    rows = evenly_spaced(len(points), count)
    return Assessed(thinned(run, rows), points[rows], evidence, outposts)
