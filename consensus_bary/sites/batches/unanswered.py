"""How much of the posterior may lie at the points that a site left unanswered.

Their density is unknown, and not zero. Each is given the density of the Gaussian fit, raised where
the nearest answered point has more than that fit. So a posterior that is cut off where it has mass shows it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.diagnostics.importance import pooled_log_weights
from consensus_bary.sites.batches.batch import Answered

_MOST_NEIGHBOURS = 5_000
_MOST_RAISED = 2_000  # of the unanswered points, those to which the fit gives most weight


def unanswered_weights(history: Sequence[Answered], fit: Mixture) -> tuple[Array, Array]:
    """Return the unanswered points and their estimated weights, where the answered ones' weights sum to 1."""
    is_unanswered = np.concatenate([one.is_unanswered for one in history])
    if not is_unanswered.any():
        return np.empty((0, fit.dim)), np.empty(0)
    samples = [one.sample for one in history]
    points, true_logs = pooled_log_weights(samples)
    true_logs -= np.logaddexp.reduce(true_logs)
    fitted_logs = pooled_log_weights([replace(one, values=fit.log_prob(one.points)) for one in samples])[1]
    fitted_logs -= np.log(len(points))

    known = np.flatnonzero(np.isfinite(true_logs))
    known = known[:: 1 + len(known) // _MOST_NEIGHBOURS]
    unknown = np.flatnonzero(is_unanswered)
    logs = fitted_logs[unknown]
    raised = np.argsort(-logs)[:_MOST_RAISED]
    neighbours = fit.standardised(points[known])
    closeness = fit.standardised(points[unknown[raised]]) @ neighbours.T - (neighbours**2).sum(1) / 2
    nearest = known[closeness.argmax(1)]
    excess = true_logs[nearest] - fitted_logs[nearest]
    # Far out the excess is vast, so a point is never raised above its neighbour's own density.
    excess -= np.maximum(fit.log_prob(points[unknown[raised]]) - fit.log_prob(points[nearest]), 0)
    logs[raised] += np.maximum(excess, 0)
    return points[unknown], np.exp(np.minimum(logs, 0))
