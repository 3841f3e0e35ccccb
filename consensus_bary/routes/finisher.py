"""Which finisher suits a loaded model."""

from consensus_bary.finish.finishers.finisher import Finisher
from consensus_bary.finish.finishers.flat import FlatFinisher
from consensus_bary.finish.finishers.joint import JointFinisher
from consensus_bary.finish.finishers.whole import WholeFinisher
from consensus_bary.finish.finishers.wide import WideFinisher
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.output.session import Session
from consensus_bary.regression.integrated.finisher import IntegratedFinisher
from consensus_bary.sampling.sampled import Shards


def finisher_for(model: ShardedModel, shards: Shards, session: Session) -> Finisher:
    kind: type[Finisher] = FlatFinisher
    if shards.warmed and session.settings.finish == "auto":
        kind = WholeFinisher
    elif model.grouped:
        kind = JointFinisher
    elif model.integrated:
        kind = IntegratedFinisher
    elif model.properties.is_wide:
        kind = WideFinisher
    return kind(FullDensity(model, session.pool), shards, session)
