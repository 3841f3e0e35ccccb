"""The working sample of a run: where it is drawn, and its test against all the rows.

A few draws would miss an error in a tail, so the extreme ones are tested too.
"""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, stream
from consensus_bary.core.numerics.scores import MAX_ERROR, stand_in_error
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model, Quota
from consensus_bary.models.remote import RemoteModel
from consensus_bary.models.sharded import ask
from consensus_bary.models.working_sample import Region, WorkingSample

_TAIL_ERROR = 0.1  # nats
_TAIL_ERROR_SHARE = 0.05  # of the fall in the log density
_TESTED = 32
_MOST_EXTREMES = 64
_STRETCH = 1.5
_MOST_ROWS = 100_000  # in all
_SPARE_ROWS = 5_000  # in a summand, beyond its share
_MOST_SHARE = 0.25  # of all the rows
_NEWTON_STEPS = 8
_MOST_MOVE = 2.0  # of any coordinate's mean, in standard deviations
_MOST_GROWTH = 1.6  # of a width


@dataclass(frozen=True)
class Errors:
    bulk: float  # the most by which a mean may be off, in standard deviations
    tail: float  # the worst at an extreme point, as a share of what is allowed there
    gradient: float  # its typical length, in standard units

    @property
    def are_small(self) -> bool:
        return self.bulk < MAX_ERROR and self.tail < 1


class Subsampling:
    """Sets the working sample by which `density` answers. Without one, it asks all the rows."""

    def __init__(self, density: FullDensity, seed: int, is_wanted: bool) -> None:
        self._density = density
        self._rng = stream(seed, "working sample")
        self._offer = density.model.subsample if is_wanted else None
        self._drawn: tuple[Model, Region] | None = None
        self._rows = 0
        self._errors = list[Errors]()

    @property
    def is_possible(self) -> bool:
        return self._offer is not None

    def draw_near(self, fit: Mixture) -> Mixture:
        """Returns the fit, moved to where the sample is drawn."""
        self._density.working = None
        self._drawn = None
        if not (offer := self._offer):
            return fit
        fit = self._uphill(fit)
        density = self._density
        rng = self._rng
        if not offer.build:
            self._rows = density.model.shard_rows[0]
            self._drawn = (
                RemoteModel(density.model.resident(0), fit.dim, density.pool),
                Region(fit, offer.powers),
            )
            return fit
        tasks = []
        for summand, own in zip(density.model.summands, rng.spawn(len(density.model.summands)), strict=True):
            quota = Quota(summand.weight, offer.least_chance, int(_MOST_ROWS * summand.weight + _SPARE_ROWS))
            tasks.append(density.pool.submit(summand.resident, ask, "sample_units", fit, quota, own))
        parts = [task.result() for task in tasks]
        self._rows = sum(len(part.weights) for part in parts if part)
        if all(parts) and 0 < self._rows < _MOST_SHARE * density.model.rows:
            self._drawn = offer.build(parts), Region(fit, offer.powers)
        return fit

    def under(self, *given: object) -> Density:
        """The weighted rows alone, or else all. That is enough to compare two rules of quadrature."""
        if not (drawn := self._drawn):
            return self._density.under(*given)
        return lambda points: ask(drawn[0], "density", points, *given)

    def complete(self) -> None:
        """Add the quadratic, which depends on what the density is given."""
        self._density.working = None
        if not self._drawn:
            return

        def surplus(points: Array) -> tuple[Array, Array]:
            full = self._density.rough(points)
            own = self.under(*self._density.given)(points)
            with np.errstate(invalid="ignore"):
                return full[0] - own[0], full[1] - own[1]

        self._density.working = WorkingSample.fitted(*self._drawn, surplus, self._rng)

    def suits(self, fit: Mixture) -> bool:
        """Whether there is a working sample, drawn for a fit much like this one."""
        if not self._density.working:
            return False
        earlier = self._density.working.region.fit
        growths = np.linalg.svd(np.linalg.solve(earlier.factor, fit.factor), compute_uv=False)
        moves = np.abs(earlier.standardised(fit.mean[None]))
        return bool(moves.max() < _MOST_MOVE and np.abs(np.log(growths)).max() < np.log(_MOST_GROWTH))

    def accepts(self, posterior: Posterior) -> bool:
        """Whether it holds at the draws. If not, it is given up, and they must be drawn again."""
        if not (working := self._density.working):
            return True
        assert posterior.points is not None
        self._errors.append(self._measure(working, posterior.points))
        if not self._errors[-1].are_small:
            self._density.working = None
            self._drawn = None
            self._offer = None
        return self._errors[-1].are_small

    def recorded_in(self, posterior: Posterior) -> Posterior:
        if not self._errors:
            return posterior
        errors = self._errors[-1]
        expansion = posterior.expansion
        if expansion and errors.are_small:  # its higher terms are the sample's, and an update must know that
            expansion = replace(expansion, residual=float(np.hypot(expansion.residual, errors.gradient)))
        record = {"rows": self._rows, "error": errors.bulk, "tail_error": errors.tail}
        evidence = posterior.evidence | {"working_sample": record | {"used": errors.are_small}}
        return replace(posterior, evidence=evidence, expansion=expansion)

    def _uphill(self, fit: Mixture) -> Mixture:
        """A few shards give the right shape, many standard deviations from the right place."""
        point, ((value,), (gradient,)), size = fit.mean, self._density(fit.mean[None]), 1.0
        for _ in range(_NEWTON_STEPS):
            if np.abs(step := gradient @ fit.factor).max() < _MOST_MOVE / 2:
                break
            trial = point + size * fit.factor @ step
            (trial_value,), (trial_gradient,) = self._density(trial[None])
            if trial_value > value:
                point = trial
                value = trial_value
                gradient = trial_gradient
            else:
                size /= 4
        return fit.affine(np.eye(fit.dim), point - fit.mean)

    def _measure(self, working: WorkingSample, draws: Array) -> Errors:
        fit = working.region.fit
        given = self._density.given
        if len(draws) < 4 * _TESTED:  # too few to have extremes
            draws = np.vstack([draws, fit.sample(1_000, self._rng)])
        centre = np.median(draws, axis=0)
        standard = fit.standardised(draws) - fit.standardised(centre[None])
        extremes = np.unique([standard.argmin(0), standard.argmax(0)])
        extremes = extremes[np.argsort(-np.abs(standard[extremes]).max(1))[:_MOST_EXTREMES]]
        bulk = draws[:: len(draws) // _TESTED][:_TESTED]
        far = centre + _STRETCH * (draws[extremes] - centre)
        points = np.vstack([bulk, far])
        values, gradients = self._density(points, "rough_density", given)
        own_values, own_gradients = working.density(points, *given)
        with np.errstate(invalid="ignore"):
            gaps = np.where(values == own_values, 0, own_values - values)
            falls = np.maximum(np.median(values[:_TESTED]) - np.maximum(values, own_values), 0)
            tails = np.abs(gaps - gaps[:_TESTED].mean()) / (_TAIL_ERROR + _TAIL_ERROR_SHARE * falls)
            slopes = (own_gradients - gradients)[:_TESTED] @ fit.factor
            error = stand_in_error(gaps[:_TESTED], slopes)
        found = error, tails[_TESTED:].max(), np.sqrt(np.vecdot(slopes, slopes).mean())
        return Errors(*np.nan_to_num(found, nan=np.inf, posinf=np.inf).tolist())
