"""Where to ask next. An exchange costs a day and a point next to nothing, so each batch is large."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, symmetric
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.diagnostics.importance import pooled_log_weights, smooth_weights
from consensus_bary.finish.batches.batch import MOST_POINTS, Answered, Batch
from consensus_bary.finish.batches.profiles import next_stops
from consensus_bary.finish.batches.weighing import effective_points_needed
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.independence.refit import refitted
from consensus_bary.finish.refine import refine

_POINTS, _WORK = (4_000, 40_000), 4e8  # as far as so many rows times points allow, at the largest site
_GRADIENT_VALUES, _MOST_EXPANDED = 100_000, 60  # in one answer; parameters
_EFFECTIVE_PER_DIMENSION = 5  # from which the weights say more than a Newton step
_MOST_RESIDUAL = 0.25  # of an expansion that may be followed beyond its points
_SCALE_WIDENING, _WIDEST = 2.5, 3.0
_BACKTRACKING = 0.3


@dataclass(frozen=True)
class Planner:
    labels: list[str]
    width: int  # the leading coordinates, which are coefficients
    scales: Sequence[int]  # whose profiles are searched
    largest_part: int  # its rows, times their cost

    def first(self, fit: Mixture, rng: np.random.Generator) -> Batch:
        bulk = Mixture.gaussian(fit.mean, fit.cov)
        return self._batch(self._around(bulk), bulk, 0, None, rng)

    def for_profiles(self, last: Answered, fit: Mixture, rng: np.random.Generator) -> Batch:
        """With few points, as there are enough and only the search for modes is left."""
        return replace(self, largest_part=int(_WORK))._batch(last.batch.proposal, fit, 0, last, rng)

    def after(self, history: Sequence[Answered], rng: np.random.Generator) -> Batch:
        samples, bulk = [one.sample for one in history], history[-1].batch.bulk
        weights = smooth_weights(pooled_log_weights([sample.with_gradients for sample in samples])[1])[0]
        if np.isfinite(samples[-1].values).any() and 1 / (weights @ weights) > _EFFECTIVE_PER_DIMENSION * (
            bulk.dim + 4
        ):
            nothing = Mixture.empty(bulk.dim)
            fitted = refitted(Proposal.of(bulk, nothing, nothing), samples, rng)
            # As many as it would take if this proposal were only a little better than the last.
            share = float(np.clip(3 * samples[-1].ess / len(samples[-1].points), 0.05, 0.3))
            wanted = round(effective_points_needed(bulk.dim) / share)
            return self._batch(fitted.mixture, fitted.bulk, wanted, history[-1], rng)
        bulk = self._newton_step(history, rng)
        return self._batch(self._around(bulk), bulk, 0, history[-1], rng)

    def _batch(
        self, proposal: Mixture, bulk: Mixture, wanted: int, last: Answered | None, rng: np.random.Generator
    ) -> Batch:
        dim = bulk.dim
        # Only about half of the points are central enough for a Newton step.
        needed = 2 * Expansion.points_needed(dim) if dim <= _MOST_EXPANDED else 12 * dim
        count = min(max(int(np.clip(_WORK / self.largest_part, *_POINTS)), wanted, needed), MOST_POINTS)
        with_gradient = min(count, max(_GRADIENT_VALUES // dim, needed))
        seed = int(rng.integers(2**32))
        return Batch(proposal, bulk, count, with_gradient, seed, *next_stops(bulk, self.scales, last))

    def _around(self, bulk: Mixture) -> Mixture:
        """The Gaussian at several widths. Scales are the least sure, so one copy is wide in them alone."""
        cov, loose = bulk.cov, slice(self.width, None)
        explained = cov[:, loose] @ np.linalg.solve(cov[loose, loose], cov[loose])
        covs = [(1 + extra / np.sqrt(bulk.dim)) ** 2 * cov for extra in (0.3, 1.5)]
        covs += [_WIDEST**2 * cov, covs[0] + (_SCALE_WIDENING**2 - 1) * symmetric(explained)]
        shares = np.array([0.45, 0.25, 0.05, 0.25])
        return Mixture(shares, np.tile(bulk.mean, (len(covs), 1)), np.linalg.cholesky(covs))

    def _newton_step(self, history: Sequence[Answered], rng: np.random.Generator) -> Mixture:
        """On the evidence lower bound, from the best batch so far. Each that has failed since shortens it."""
        bounds, points, gradients = zip(*map(_central, history), strict=True)
        best = len(history) - 1 - int(np.argmax(bounds[::-1]))
        bulk, size = history[best].batch.bulk, _BACKTRACKING ** (len(history) - 1 - best)
        if len(points[best]) < 2 * bulk.dim + 2:
            return replace(bulk, factors=_BACKTRACKING * size * bulk.factors)
        expansion = Expansion.of(bulk, points[best], gradients[best]) if size == 1 else None
        if expansion and expansion.residual < _MOST_RESIDUAL:
            found = refine(bulk, expansion, self.labels, rng)[0]
            return Mixture.gaussian(found.mean, found.cov)
        design = np.column_stack([np.ones(len(points[best])), bulk.standardised(points[best])])
        score, *slopes = np.linalg.lstsq(design, gradients[best] @ bulk.factor)[0]
        sizes, axes = np.linalg.eigh(-symmetric(np.array(slopes)))
        sizes, axes = 1 - size + size * np.clip(np.abs(sizes), 0.05, 1e8), bulk.factor @ axes
        shift = size * axes @ (np.linalg.solve(bulk.factor, axes).T @ score / sizes)
        return Mixture.gaussian(bulk.mean + shift, symmetric((axes / sizes) @ axes.T))


def _central(answered: Answered) -> tuple[float, Array, Array]:
    """About the lower bound of a batch's Gaussian, and the points that it might itself have drawn."""
    bulk, sample = answered.batch.bulk, answered.sample.with_gradients
    near = (bulk.standardised(sample.points) ** 2).sum(1) < bulk.dim + 3 * np.sqrt(2 * bulk.dim)
    bound = np.median(sample.values[near]) + np.linalg.slogdet(bulk.factor)[1]
    near &= np.isfinite(sample.values) & (np.abs(sample.gradients).max(1) < 1e100)
    return float(bound), sample.points[near], sample.gradients[near]
