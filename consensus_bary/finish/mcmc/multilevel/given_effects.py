"""The search that a model without groups would have, on a joint model whose effects stand still.

Their scales stand still too, as a joint density's own optimum is the neck of a funnel. The optima are only
starts.
"""

from functools import partial

import numpy as np

from consensus_bary.core.groups import Terms
from consensus_bary.core.numerics import Array, Density, batches, stream
from consensus_bary.core.search.climbs import other_optima
from consensus_bary.core.search.screening import best_of, bumps, lines_for
from consensus_bary.core.search.starts import Proposed, Start, at
from consensus_bary.finish.mcmc.multilevel.transform import GroupTransform
from consensus_bary.models.model import Model

_MOST_OPTIMA = 4  # for each value of the effects
_HOPELESS = 50.0  # nats below the mode's own place


def optima_given_effects(
    model: Model, home: GroupTransform, proposed: Proposed | None, seed: int
) -> list[tuple[Array, Array]]:
    """Pairs of θ and effects, with those at the mode's or at zero. An unknown form proposes nothing."""
    groups = model.groups
    centre = home.centre
    found = []
    terms = groups.terms
    scales = groups.variance.coordinates
    theta = centre[terms.globals]
    own = centre[terms.effects]
    # A wrong mode's effects may have taken up what the right one explains. Centred ones have no natural zero.
    for effects in [own] if home.conditional.prior.centrings else [own, 0 * own]:
        density = partial(_given, model.density, terms, effects, scales, theta[scales])
        if proposed:
            starts = Proposed(*([_with(start, scales, theta) for start in some] for some in proposed))
        else:
            lines = lines_for(len(groups.factors[0].rows) * len(theta))
            starts = Proposed(bumps(density, home.marginal.fit, lines, stream(seed, "screening")))
        least = density(theta[None])[0][0] - _HOPELESS
        for optimum in best_of(density, at(other_optima(density, theta, starts)), _MOST_OPTIMA, least):
            found.append((optimum.point, effects))
    return found


def _with(start: Start, scales: list[int], theta: Array) -> Start:
    """So that optima which differ only in the scales count as one."""
    return start._replace(point=np.where(np.isin(np.arange(len(theta)), scales), theta, start.point))


def _given(
    density: Density, terms: Terms, effects: Array, scales: list[int], values: Array, thetas: Array
) -> tuple[Array, Array]:
    thetas = thetas.copy()
    thetas[:, scales] = values
    log_densities = np.empty(len(thetas))
    gradients = np.empty(thetas.shape)
    for rows in batches(len(thetas), len(effects)):
        log_densities[rows], whole = density(
            terms.point(thetas[rows], np.tile(effects, (len(thetas[rows]), 1)))
        )
        gradients[rows] = whole[:, terms.globals]
    gradients[:, scales] = 0
    return log_densities, gradients
