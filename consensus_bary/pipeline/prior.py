"""A run that draws from the prior alone. Its rows set the default priors, and are compared with what it
implies.
"""

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.settings import RunSettings
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.output.session import Session
from consensus_bary.regression.prediction.prior_draws import draw_prior

JUDGEMENT = {
    "verdict": "ok",
    "reasons": [],
    "shards": [],
    "solver": {"converged": True, "history": []},
    "finish": "prior",
}


def check_prior_only(settings: RunSettings) -> None:
    if settings.model is not None:
        raise InputError(
            "--prior-only goes with a formula. In Stan, let a switch in the data skip the likelihood."
        )


def sample_prior(model: ShardedModel, session: Session) -> Posterior:
    assert model.training and model.training.specification
    with session.display.stage("draw", "Drawing from the prior"):
        encoding = model.training.encoding
        count = session.settings.out_draws
        draws, effects = draw_prior(encoding, model.training.specification, count, session.stream("prior"))
    evidence = {}
    if (groups := model.grouped or model.integrated) and effects and effects.thinned:
        evidence["groups"] = {
            "factors": groups.levels,
            "level_axes": dict.fromkeys(effects.layout.names, 0),
            "thinning": -(-count // len(effects.thinned)),
            "method": "prior",
        }
    return Posterior(draws, [], evidence, Mixture.empty(len(model.labels)), effects)
