"""What the exact sampler knows of the posterior before, and while, it runs."""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.finish.mcmc.flat.score_matching import fit_to_scores, reweigh

_POINTS_PER_PART = 100
_FEWEST_POINTS = 1_000
# Shares of the jumps. Modes and tails that seem to have no mass are still offered to the chains.
_LEAST_FOR_MODES = 0.04
_LEAST_FOR_TAILS = 0.02
_LEAST = 1e-4
_LEAST_FOR_COMPONENT = 0.002
_MOST_PILOT_DRAWS = 4_000


@dataclass(frozen=True)
class Proposal:
    bulk: Mixture  # the fit at first, and later what the pilots have adapted
    modes: Mixture  # a Gaussian for each, if there are several
    tails: Mixture  # over the far tails
    mixture: Mixture  # all three, weighted

    @classmethod
    def of(cls, bulk: Mixture, modes: Mixture, tails: Mixture) -> "Proposal":
        if len(bulk.factors) < len(bulk.weights):  # thousands of smoothing kernels
            bulk = Mixture.gaussian(bulk.mean, bulk.cov)
        return cls(bulk, modes, tails, Mixture.joined([bulk, modes, tails], np.array([2.0, 1.0, 1.0])))

    @property
    def components(self) -> Mixture:
        """Without the tails that hold little mass, whose widths are far from the posterior's own."""
        mixture = self.mixture
        first_tail = len(self.bulk.weights) + len(self.modes.weights)
        least = np.where(
            np.arange(len(mixture.weights)) < first_tail, _LEAST_FOR_COMPONENT, 2 * _LEAST_FOR_TAILS
        )
        kept = mixture.weights >= np.minimum(least, mixture.weights.max())
        return Mixture(
            mixture.weights[kept] / mixture.weights[kept].sum(), mixture.means[kept], mixture.factors[kept]
        )

    def weigh(self, density: Density, rng: np.random.Generator) -> ImportanceSample:
        count = max(_FEWEST_POINTS, _POINTS_PER_PART * len(self.mixture.weights))
        points = self.mixture.sample(count, rng)
        return ImportanceSample(self.mixture, points, *density(points))

    def with_tails(self, more: Mixture) -> "Proposal":
        """They join the mixture when it is next adapted."""
        return (
            replace(self, tails=Mixture.joined([self.tails, more], np.ones(2))) if len(more.weights) else self
        )

    def weighted_for(self, points: Array, weights: Array) -> "Proposal":
        sizes = [len(part.weights) for part in (self.bulk, self.modes, self.tails)]
        least = np.repeat(
            np.array([_LEAST, _LEAST_FOR_MODES, _LEAST_FOR_TAILS]) / np.maximum(sizes, 1), sizes
        )
        return replace(self, mixture=reweigh(self.mixture, points, weights, least))

    def adapted(self, points: Array, gradients: Array) -> tuple["Proposal", float]:
        """A proposal fitted to these draws, and its gain in nats per draw, less what fitting noise gives."""
        stride = -(-len(points) // _MOST_PILOT_DRAWS)
        points, weights = points[::stride], np.full(len(points[::stride]), 1 / len(points[::stride]))
        try:
            bulk = fit_to_scores(self.bulk, points, gradients[::stride])
        except np.linalg.LinAlgError:  # Chains in a spike and around it can span more than a covariance can.
            return self, np.inf
        new = replace(
            self, bulk=bulk, mixture=Mixture.joined([bulk, self.modes, self.tails], np.array([8.0, 1, 1]))
        )
        new = new.weighted_for(points, weights)
        gain = float(np.mean(new.mixture.log_prob(points) - self.mixture.log_prob(points)))
        return new, gain - 10 * len(bulk.weights) / len(points)
