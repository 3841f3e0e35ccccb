"""The group effects of finished fits, under a later posterior of the global parameters.

Given those parameters, a group's effects depend on its own rows alone. Each effect's mean and log variance
are regressed on them over its fit's draws, and each draw is moved and rescaled to suit (Blum and François,
2010). That is exact for the coefficients of a Gaussian outcome, and holds to first order for the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core.draws import Draws, Effects, Layout
from consensus_bary.core.numerics import Array
from consensus_bary.finish.exact import note_thinning
from consensus_bary.finish.mcmc.run import Request
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.regression.effects import Varying
from consensus_bary.predictive.fitted import JointDraws

_EFFECTS_AT_ONCE = 2_000
_RIDGE = 1e-6

# A fit's draws and effects, and the later draws of its own global parameters, if they are coded otherwise.
Source = tuple[Draws, Effects, Draws]


def with_carried_effects(
    posterior: Posterior, sources: Sequence[Source], factors: Sequence[Varying]
) -> Posterior:
    """Each factor's levels are those of the sources, in their order. The draws are of global parameters."""
    layout, draws = Layout(tuple(factor.effects for factor in factors)), posterior.draws
    request = Request(len(draws), [], draws.layout, layout)
    draws = replace(draws, chain_lengths=request.chain_lengths(len(draws)))
    numbers = np.arange(0, draws.chain_lengths[0], request.stride)
    kept = draws.by_chain(np.arange(len(draws)))[:, numbers].ravel()
    values = np.empty((len(kept), layout.size))
    summary = np.empty((4, layout.size))
    filled = 0
    for name in layout.names:
        for own, effects, later in sources:
            joint, span = JointDraws(own, effects), effects.layout.spans[name]
            place = slice(filled, filled := filled + span.stop - span.start)
            _carry(joint, name, later.layout.names, later.values[kept], values[:, place])
            summary[:, place] = effects.summary[:, span]  # for the R-hat and ESS that they were drawn with
    summary[:2] = values.mean(0, dtype=float), values.std(0, ddof=1, dtype=float)
    note_thinning(request)
    thinned = Draws(layout, values, (len(numbers),) * len(draws.chain_lengths))
    groups = posterior.evidence.get("groups", {}) | {"factors": {f.name: len(f.levels) for f in factors}}
    groups |= {"level_axes": dict.fromkeys(layout.names, 0), "thinning": request.stride}
    effects = Effects(layout, summary, thinned, numbers)
    return replace(posterior, draws=draws, effects=effects, evidence=posterior.evidence | {"groups": groups})


def _carry(joint: JointDraws, name: str, global_names: list[str], later: Array, out: np.ndarray) -> None:
    every, picked = slice(None), joint.spaced(len(later))
    earlier, effects = (
        np.hstack([joint.values(one, every) for one in global_names]),
        joint.values(name, every),
    )
    sds = np.where(np.ptp(earlier, axis=0) > 1e-12 * np.abs(earlier).max(0), earlier.std(0), np.inf)
    standard, moves = (earlier - earlier.mean(0)) / sds, (later - earlier[picked]) / sds
    projection = np.linalg.solve(
        standard.T @ standard + _RIDGE * len(standard) * np.eye(len(sds)), standard.T
    )
    for start in range(0, effects.shape[1], _EFFECTS_AT_ONCE):
        some = effects[:, start : start + _EFFECTS_AT_ONCE]
        slopes = projection @ some
        residuals = some - some.mean(0, dtype=float) - standard @ slopes
        # The slopes of the log variance, as far as they stand out from their noise.
        widening = projection @ (residuals**2 / np.maximum((residuals**2).mean(0), 1e-300))
        noise = 2 * np.vecdot(projection, projection)[:, None]
        widening *= np.clip(1 - 4 * noise / np.maximum(widening**2, 1e-300), 0, 1)
        changes = moves @ slopes + residuals[picked] * np.expm1(moves @ widening / 2)
        out[:, start : start + _EFFECTS_AT_ONCE] = some[picked] + changes
