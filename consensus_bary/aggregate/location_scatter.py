"""Each shard's draws carried to the Bures barycenter by their optimal linear map, and pooled."""

from consensus_bary.aggregate.gaussian import barycenter_moments
from consensus_bary.aggregate.smoothing import smooth
from consensus_bary.core.arrays import Array
from consensus_bary.core.gaussian import covariance, transport_matrix
from consensus_bary.core.mixture import Mixture


def merge(shards: list[Array], weights: Array) -> Mixture:
    mean, cov = barycenter_moments(shards, weights)
    aligned = [(shard - shard.mean(0)) @ transport_matrix(covariance(shard), cov) for shard in shards]
    return smooth(aligned, weights, mean, cov)
