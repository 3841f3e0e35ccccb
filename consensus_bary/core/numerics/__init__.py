"""Gaussians, mixtures and optimisers."""

from consensus_bary.core.numerics.arrays import Array, Indices, batches
from consensus_bary.core.numerics.climb import Density, climb, in_units
from consensus_bary.core.numerics.gaussian import (
    bures_barycenter,
    bures_squared,
    covariance,
    matrix_power,
    rescaling,
    symmetric,
    transport_matrix,
    whitening,
)
from consensus_bary.core.numerics.lockstep import in_lockstep
from consensus_bary.core.numerics.mixture import Mixture
from consensus_bary.core.numerics.moments import Moments, effective_draws, pool, thin
from consensus_bary.core.numerics.seeds import derive_seed, stream
