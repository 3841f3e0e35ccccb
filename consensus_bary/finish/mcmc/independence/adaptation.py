"""A mixture that is refitted to its own importance weights (Cappé and others, 2008), for independence chains.

Only the directions in which the posterior is least Gaussian get a mixture. Chains stick wherever a proposal
is short of mass, and lose little where it has too much. So the fit favours the tails, and has a wider copy.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Array, Mixture, matrix_power, symmetric
from consensus_bary.core.numerics.directions import embed
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture
from consensus_bary.diagnostics.chains import mix_poorly
from consensus_bary.diagnostics.evidence import ChainEvidence
from consensus_bary.diagnostics.importance import ImportanceSample, smooth_weights
from consensus_bary.finish.mcmc.chains import pooled
from consensus_bary.finish.mcmc.driver import Attempt
from consensus_bary.finish.mcmc.flat.adaptation import MixtureAdaptation
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.independence.heavy_tails import HeavyTailed, SinhAxes
from consensus_bary.finish.mcmc.run import Run
from consensus_bary.finish.mcmc.segment import Trace

# The chains have no step size, and their pilots are the batches of `with_starts`.
ATTEMPTS = Attempt(0.0, (), 10), Attempt(0.0, (), 10)
_MOST_DIRECTIONS, _MOST_COMPONENTS = 10, 8
_NONLINEAR = 0.1  # the variance of the score about a line, along a white axis that needs a mixture
_LEAST_PRECISION = 0.02  # that such a line may give, in the units of the points, and be believed
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 1.8]), np.array([0.88, 0.12])
_PART_SHARES = np.array([0.94, 0.04, 0.02])  # of the bulk, the modes and the tails
_PRIOR = ImaginaryPoints(number=2, variance=0.5, shrinks_means=False)
_ROUNDS, _POINTS = (3, 8), (300, 1_000)  # for a shard's few draws, and for a result's
_GOOD_SHARE, _WORTH_A_ROUND, _HOPELESS_SHARE = 0.7, 1.15, 0.05  # of the weighted points that are effective
_POINTS_PER_ENTRY = 6  # of a component's covariance


class NoProposalError(RunError):
    """No mixture comes close enough to the posterior for independence chains."""


@dataclass(frozen=True)
class IndependenceAdaptation(MixtureAdaptation):
    rounds: int = _ROUNDS[1]
    points: int = _POINTS[1]
    effective_share: float = 0.0  # of the last round's points
    second_opinion_points = 0  # the first opinion already has a point for every draw

    def for_draws(self, draws: int) -> Self:
        """With no more effort than so many draws are worth."""
        return self if draws >= 3 * _POINTS[1] else replace(self, rounds=_ROUNDS[0], points=_POINTS[0])

    def with_starts(self) -> tuple[Self, list[Array]]:
        adapted, batch = self._refitted()
        return adapted, [adapted.starts_among(batch)]

    def require_usable(self, evidence: ChainEvidence | None = None) -> None:
        if self.effective_share < _HOPELESS_SHARE or (evidence and mix_poorly(evidence)):
            raise NoProposalError("no mixture comes close to the posterior of the global parameters")

    @property
    def transform(self) -> Any:
        return self.proposal.mixture

    def first_steps(self, target_acceptance: float, earlier: Array) -> Array:
        return np.ones(1)

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        return replace(self, points=2 * self.points)._refitted()[0], 0.0

    def _weighed(self, run: Run) -> ImportanceSample:
        """The chains' own proposals, accepted or not."""
        points, values = pooled(run.trace["proposed"]), pooled(run.trace["proposed_lp"])
        return ImportanceSample(self.proposal.mixture, points, values, np.zeros(points.shape))

    def _refitted(self) -> tuple[Self, ImportanceSample]:
        """All the rounds' points are weighed against all their proposals (Cornuet and others, 2012)."""
        proposal, batches, shares = self.proposal, list[ImportanceSample](), [0.0, 0.0]
        density = self.target.rough_density or self.target.density
        while True:
            points = proposal.mixture.sample(self.points, self.rng)
            batches.append(batch := ImportanceSample(proposal.mixture, points, *density(points)))
            shares.append(batch.ess / self.points)
            has_settled = (
                shares[-1] > _GOOD_SHARE or _HOPELESS_SHARE < shares[-1] < _WORTH_A_ROUND * shares[-3]
            )
            if (
                len(batches) > self.rounds
                or not batch.ess
                or (len(batches) > self.rounds // 2 and has_settled)
            ):
                return replace(self, proposal=proposal, effective_share=shares[-1]), batch
            proposal = self._fitted_to(batches)

    def _fitted_to(self, batches: list[ImportanceSample]) -> Proposal:
        points, first = np.vstack([batch.points for batch in batches]), self.proposal.bulk
        log_proposal = np.logaddexp.reduce([batch.fit.log_prob(points) for batch in batches])
        log_weights = np.concatenate([batch.values for batch in batches]) - log_proposal
        weights = _softened(log_weights, 10 * first.dim)
        gradients = np.vstack([batch.gradients for batch in batches])
        bulk, axes = _bulk_and_axes(points, gradients, weights, first)
        axes = replace(axes, size=first.dim) if len(self.proposal.modes.weights) > 1 else axes
        y = axes.compress(points)[0][:, : axes.size]
        part = self._mixture_of(y, _softened(log_weights + _tail_emphasis(y), 10 * axes.size), axes)
        copies = Mixture.joined([replace(part, factors=w * part.factors) for w in _WIDTHS], _WIDTH_SHARES)
        whole = Mixture.joined([bulk, self.proposal.modes, self.proposal.tails], _PART_SHARES)
        mixture = HeavyTailed.replacing_first(whole, axes, embed(copies, np.eye(first.dim, axes.size)))
        return replace(self.proposal, bulk=bulk, mixture=mixture)

    def _mixture_of(self, y: Array, weights: Array, axes: SinhAxes) -> Mixture:
        effective, size = 1 / (weights @ weights), axes.size
        count = int(np.clip(effective / (_POINTS_PER_ENTRY * size**2 / 2 + 20), 1, _MOST_COMPONENTS))
        means = y[self.rng.choice(len(y), count, replace=False, p=weights)]
        start = Mixture(np.full(count, 1 / count), means, np.tile(np.eye(size), (count, 1, 1)))
        if len((modes := self.proposal.modes).weights) > 1:
            means, slopes = axes.compress(modes.means)
            factors = np.linalg.solve(axes.basis, modes.factors) / slopes[:, :, None]
            start = Mixture.joined([start, Mixture(modes.weights, means, factors)], np.ones(2))
        return fit_mixture(y, start, _PRIOR, counts=weights * effective)


def _bulk_and_axes(
    points: Array, gradients: Array, weights: Array, earlier: Mixture
) -> tuple[Mixture, SinhAxes]:
    """A Gaussian with the points' moments, and its white axes, led by those that are not Gaussian.

    Along the others the score is a line, which gives their moments without the points' Monte Carlo error. In
    many dimensions that error would leave few proposals accepted.
    """
    mean, kept = weights @ points, weights > 1e-12
    rough = Mixture.gaussian(mean, ((points - mean).T * weights) @ (points - mean) + 1e-3 * earlier.cov)
    roots = np.sqrt(weights[kept, None])
    design = roots * np.pad(rough.standardised(points[kept]), ((0, 0), (0, 1)), constant_values=1)
    scores = roots * gradients[kept] @ rough.factor
    line = np.linalg.lstsq(design, scores)[0]
    sizes, axes = np.linalg.eigh((scores - design @ line).T @ (scores - design @ line))
    size, axes = int(np.clip(np.sum(sizes > _NONLINEAR), 1, _MOST_DIRECTIONS)), axes[:, ::-1]
    slopes, rest = -axes.T @ line[:-1].T @ axes, slice(size, None)
    white, shift = np.eye(rough.dim), np.zeros(rough.dim)
    if (np.linalg.eigvalsh(precision := symmetric(slopes[rest, rest])) > _LEAST_PRECISION).all():
        white[rest, rest], shift[rest] = matrix_power(precision, -0.5), (line[-1] @ axes)[rest]
        white[rest, :size] = -np.linalg.solve(precision, slopes[rest, :size])
        shift[rest] = np.linalg.solve(precision, shift[rest])
    basis, centre = rough.factor @ axes @ white, mean + rough.factor @ axes @ shift
    return Mixture.gaussian(centre, basis @ basis.T), SinhAxes(centre, basis, size)


def _tail_emphasis(y: Array) -> Array:
    """A log factor on the weights, which grows with the distance and then levels off."""
    return np.log1p(4 * np.minimum((y**2).sum(1) / (y.shape[1] + 3), 4) ** 2)


def _softened(log_weights: Array, fewest: int) -> Array:
    """Weights, tempered until so many points are effective. They then lead only part of the way."""
    for power in 0.7 ** np.arange(20):
        weights = smooth_weights(power * log_weights)[0]
        if fewest * (weights @ weights) < 1:
            break
    weights = np.maximum(weights, 1e-300)
    return weights / weights.sum()
