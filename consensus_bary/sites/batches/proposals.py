"""Where to ask next. An exchange costs a day and a point next to nothing, so each batch is large."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.numerics import Array, Mixture, symmetric
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.scores import ScoreLine
from consensus_bary.diagnostics.importance import pooled_log_weights, smooth_weights
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.independence.refit import refitted
from consensus_bary.finish.refine import refine
from consensus_bary.regression.regression import Regression
from consensus_bary.sites.batches.batch import MOST_POINTS, SCATTERED, Answered, Batch
from consensus_bary.sites.batches.conditionals import mixture_of_conditionals, scattered_grid_points
from consensus_bary.sites.batches.profiles import far_better_place, next_grid_points
from consensus_bary.sites.batches.weighing import effective_points_needed

_POINTS = (4_000, 40_000)
_WORK = 4e8  # rows times points, at the largest site
_GRADIENT_VALUES = 100_000  # in one answer
_MOST_EXPANDED = 60  # parameters
_EFFECTIVE_PER_DIMENSION = 5  # from which the weights say more than a Newton step
_MOST_RESIDUAL = 0.25  # of an expansion that may be followed beyond its points
_SCALE_WIDENING = 2.5
_WIDEST = 3.0
_BACKTRACKING = 0.3
_LEAST_CURVATURE = 0.02
_PLENTY = 5
_LEAST_POWER = 0.1
_SMOOTH = 0.1  # the share of the gradients' variance that a line may leave


@dataclass(frozen=True)
class Planner:
    regression: Regression
    scales: Sequence[int]  # whose profiles are searched
    largest_part: int  # its rows, times their cost

    def first(self, fit: Mixture, rng: np.random.Generator) -> Batch:
        bulk = Mixture.gaussian(fit.mean, fit.cov)
        return self._batch(self._around(bulk), bulk, 0, None, rng, True)

    def for_profiles(self, last: Answered, fit: Mixture, rng: np.random.Generator) -> Batch:
        """With few points, as there are enough and only the search for modes is left."""
        return replace(self, largest_part=int(_WORK))._batch(last.batch.proposal, fit, 0, last, rng)

    def after(self, history: Sequence[Answered], rng: np.random.Generator) -> Batch:
        """Return the next batch. Whatever the answers are there is one, or the study could never go on."""
        try:
            with np.errstate(all="ignore"):
                batch = self._following(history, rng)
                if np.isfinite(batch.signature) and np.isfinite(batch.grid_points).all():
                    return batch
        except ValueError:  # which a LinAlgError is too
            pass  # Answers from far off can span more orders of magnitude than a covariance can.
        return self._at_highest_point(history, rng)

    def _at_highest_point(self, history: Sequence[Answered], rng: np.random.Generator) -> Batch:
        """Return a batch that starts anew from the best point so far, as wide as the first one was."""
        best = max((one.sample for one in history), key=lambda sample: sample.values.max())
        place = replace(history[0].batch.bulk, means=best.points[[best.values.argmax()]])
        return self._batch(self._around(place), place, 0, None, rng, True)

    def _following(self, history: Sequence[Answered], rng: np.random.Generator) -> Batch:
        samples = [one.sample for one in history]
        last = history[-1]
        logs = pooled_log_weights([sample.with_gradients for sample in samples])[1]
        bulk = last.batch.bulk
        effective = _effective(logs)
        needed = _EFFECTIVE_PER_DIMENSION * (bulk.dim + 4)
        # As many points as it would take if the next proposal were only a little better than the last.
        share = float(np.clip(3 * last.sample.ess / last.batch.count, 0.05, 0.3))
        wanted = round(effective_points_needed(bulk.dim) / share)
        if effective < needed and (place := far_better_place(last)):
            return self._batch(self._around(place), place, 0, None, rng, True)
        if effective < _PLENTY * needed and (mixture := mixture_of_conditionals(last, rng)):
            return self._batch(mixture, Mixture.gaussian(mixture.mean, mixture.cov), wanted, last, rng, True)
        if effective < needed:
            found, is_smooth = self._newton_step(history, rng)
            # Weights that are tempered lead part of the way, and take no shape for granted.
            if is_smooth or _effective(_LEAST_POWER * logs) < _PLENTY * needed:
                return self._batch(self._around(found), found, 0, last, rng, True)
        nothing = Mixture.empty(bulk.dim)
        fitted = refitted(Proposal.of(bulk, nothing, nothing), samples, rng)
        return self._batch(fitted.mixture, fitted.bulk, wanted, last, rng)

    def _batch(
        self,
        proposal: Mixture,
        bulk: Mixture,
        wanted: int,
        last: Answered | None,
        rng: np.random.Generator,
        scatters: bool = False,
    ) -> Batch:
        dim = bulk.dim
        # Only about half of the points are central enough for a Newton step.
        needed = 2 * Expansion.points_needed(dim) if dim <= _MOST_EXPANDED else 12 * dim
        count = min(max(int(np.clip(_WORK / self.largest_part, *_POINTS)), wanted, needed), MOST_POINTS)
        with_gradient = min(count, max(_GRADIENT_VALUES // dim, needed))
        seed = int(rng.integers(2**32))
        grid_points, held = next_grid_points(bulk, self.scales, last, self.regression)
        others = scattered_grid_points(bulk, self.regression.sds.start if scatters else dim, rng)
        grid_points = np.vstack([grid_points, others])
        held = np.r_[held, np.full(len(others), SCATTERED)]
        return Batch(proposal, bulk, count, with_gradient, seed, grid_points, held)

    def _around(self, bulk: Mixture) -> Mixture:
        """The Gaussian at several widths. Scales are the least sure, so one copy is wide in them alone."""
        cov = bulk.cov
        loose = slice(self.regression.mean_width, None)
        explained = cov[:, loose] @ np.linalg.solve(cov[loose, loose], cov[loose])
        covs = [(1 + extra / np.sqrt(bulk.dim)) ** 2 * cov for extra in (0.3, 1.5)]
        covs += [_WIDEST**2 * cov, covs[0] + (_SCALE_WIDENING**2 - 1) * symmetric(explained)]
        shares = np.array([0.45, 0.25, 0.05, 0.25])
        return Mixture(shares, np.tile(bulk.mean, (len(covs), 1)), np.linalg.cholesky(covs))

    def _newton_step(self, history: Sequence[Answered], rng: np.random.Generator) -> tuple[Mixture, bool]:
        """On the evidence lower bound, and whether the density is nearly quadratic there.

        It starts from the best batch so far, and each that has failed since shortens it.
        """
        bounds, every_points, every_gradients = zip(*map(_central, history), strict=True)
        best = len(history) - 1 - int(np.argmax(bounds[::-1]))
        bulk = history[best].batch.bulk
        size = _BACKTRACKING ** (len(history) - 1 - best)
        points = every_points[best]
        scores = every_gradients[best] @ bulk.factor
        if len(points) < 2 * bulk.dim + 2:
            return replace(bulk, factors=_BACKTRACKING * size * bulk.factors), False
        line = ScoreLine.through(bulk.standardised(points), scores)
        sizes, axes = np.linalg.eigh(line.precision)
        is_smooth = np.sum(line.residuals**2) < _SMOOTH * len(scores) * scores.var(0).sum()
        may_expand = size == 1 and sizes[0] > _LEAST_CURVATURE
        expansion = Expansion.of(bulk, points, every_gradients[best]) if may_expand else None
        if expansion and expansion.residual < _MOST_RESIDUAL:
            found = refine(bulk, expansion, self.regression.global_labels, rng)[0]
            return Mixture.gaussian(found.mean, found.cov), True
        sizes = 1 - size + size * np.clip(np.abs(sizes), _LEAST_CURVATURE, 1e8)
        shift = size * axes.T @ line.score / sizes
        axes = bulk.factor @ axes
        return Mixture.gaussian(bulk.mean + axes @ shift, symmetric((axes / sizes) @ axes.T)), bool(is_smooth)


def _effective(log_weights: Array) -> float:
    weights = smooth_weights(log_weights)[0]
    return float(1 / (weights @ weights)) if np.isfinite(log_weights).any() else 0.0


def _central(answered: Answered) -> tuple[float, Array, Array]:
    """About the lower bound of a batch's Gaussian, and the points that it might itself have drawn."""
    bulk = answered.batch.bulk
    sample = answered.sample.with_gradients
    near = (bulk.standardised(sample.points) ** 2).sum(1) < bulk.dim + 3 * np.sqrt(2 * bulk.dim)
    bound = np.median(sample.values[near]) + np.linalg.slogdet(bulk.factor)[1]
    near &= np.isfinite(sample.values) & (np.abs(sample.gradients).max(1) < 1e100)
    return float(bound), sample.points[near], sample.gradients[near]
