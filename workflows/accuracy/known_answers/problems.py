"""A whole problem: a shape, joined to Gaussian coordinates, and then rotated, scaled and moved."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from workflows.accuracy.known_answers import geometries, mixtures, regressions
from workflows.accuracy.known_answers.laws import Array, Law, mixture, update
from workflows.accuracy.known_answers.shape import ProblemSpec, Shape, regression_rows

KINDS = {
    "easy": (regressions.linear, regressions.logistic, regressions.counts),
    "skew": (regressions.rare_counts, regressions.separated),
    "tails": (regressions.robust, geometries.student_prior),
    "ridge": (geometries.bend, geometries.product),
    "slab": (mixtures.spikes, mixtures.joint_spike),
    "funnel": (geometries.centred_funnel, geometries.noncentred_funnel),
    "boundary": (geometries.nonnegative, geometries.chances),
    "modes": (mixtures.mirrored, mixtures.uneven_roots, mixtures.islands),
}
_CYCLE = (*KINDS, "easy")
_PROGRAMS = Path(__file__).resolve().parent / "programs"
_MOST_DIMENSIONS = 20


@dataclass(frozen=True)
class KnownProblem:
    """Points are rows of the parameters that `variables` names: centre + mix @ coordinates."""

    family: str
    difficulty: float
    shape: Shape
    gaussian: Law
    mix: Array
    centre: Array
    data: dict[str, Any]

    @property
    def options(self) -> dict[str, Any]:
        """For `cb.run`."""
        model = _PROGRAMS / f"{self.shape.program}.stan"
        return {"model": model, "split": ["x", "y", *self.shape.by_row], "size": "N"}

    @property
    def about(self) -> dict[str, Any]:
        return {"form": "program", "dimensions": self.data["D"], "rows": self.data["N"]}

    def arguments(self, folder: Path) -> dict[str, Any]:
        return {"data": self.data, **self.options}

    def draws(self, posterior: Any) -> Array:
        """The points in a result's `posterior` group."""
        return np.vstack(np.concatenate([posterior[name] for name in self.variables], axis=2))

    @property
    def variables(self) -> list[str]:
        return ["edge", "theta"] if self.shape.bounded else ["theta"]

    @property
    def laws(self) -> list[Law]:
        return [*self.shape.laws, self.gaussian]

    @property
    def mean(self) -> Array:
        return self.centre + self.mix @ _moments(self.laws)[0]

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.mix @ _moments(self.laws)[1] @ self.mix.T))

    @property
    def masses(self) -> Array:
        law, rule = self.shape.laws[0], self.shape.mode_of
        return np.bincount(rule(law.means), law.weights) if rule else np.ones(1)

    def mode_of(self, points: Array) -> Array:
        rule = self.shape.mode_of
        return rule(self._by_law(points)[0]) if rule else np.zeros(len(points), int)

    def log_density(self, points: Array) -> Array:
        """Up to a constant, on the parameters' own scale."""
        return sum(law.log_density(part) for law, part in zip(self.laws, self._by_law(points), strict=True))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws: what a perfect sampler would give."""
        return self.centre + np.hstack([law.draw(count, rng) for law in self.laws]) @ self.mix.T

    def errors(self, points: Array) -> dict[str, float]:
        """The largest error of a mean in sds, of an sd as a share of it, and of a mode's mass.

        The shape's own coordinates count as well as the parameters: rotation spreads an error in one of
        them over as many as 20 parameters, where it would pass unseen.
        """
        mean, cov = _moments(self.shape.laws)
        mean, sd = np.r_[self.mean, mean], np.r_[self.sd, np.sqrt(np.diag(cov))]
        standard = (np.hstack([points, *self._by_law(points)[:-1]]) - mean) / sd
        shares = np.bincount(self.mode_of(points), minlength=len(self.masses)) / len(points)
        return {
            "mean error": np.abs(standard.mean(0)).max(),
            "sd error": np.abs(standard.std(0) - 1).max(),
            "mass error": np.abs(shares - self.masses).max(),
        }

    def _by_law(self, points: Array) -> list[Array]:
        ends = np.cumsum([law.means.shape[1] for law in self.shape.laws])
        return np.hsplit((points - self.centre) @ self.data["unmix"].T, ends)


def kind_of(seed: int) -> str:
    return _CYCLE[seed % len(_CYCLE)]


def problem(seed: int) -> KnownProblem:
    rng = np.random.default_rng(seed)
    families = KINDS[kind_of(seed)]
    family = families[rng.integers(len(families))]
    ask = ProblemSpec(
        rng, rows=1_000 if rng.random() < 0.25 else int(rng.integers(200, 500)), difficulty=rng.random()
    )
    shape = family(ask)
    shaped = len(_moments(shape.laws)[0])
    plain = int((_MOST_DIMENSIONS - shaped + 1) ** rng.random())
    estimates, errors = rng.normal(size=plain), 10 ** rng.uniform(-1.5, -0.3, plain)
    means, sds, _ = update(0, 1, estimates, errors)
    gaussian = mixture(np.ones(1), means[None], sds[None])
    x, y = regression_rows(rng, ask.rows, np.r_[shape.estimates, estimates], np.r_[shape.errors, errors])
    mix, centre = _orientation(rng, *_moments([*shape.laws, gaussian]), shape.bounded)
    unmix = np.linalg.inv(mix)
    unmix[: shape.bounded] = mix[: shape.bounded]  # without rounding, which could cross a bound
    sizes = {"N": ask.rows, "K": shaped, "D": shaped + plain, "C": x.shape[1]}
    data = sizes | {"unmix": unmix, "centre": centre, "x": x, "y": y} | shape.data | shape.by_row
    return KnownProblem(family.__name__, ask.difficulty, shape, gaussian, mix, centre, data)


def _moments(laws: Sequence[Law]) -> tuple[Array, Array]:
    return np.concatenate([law.mean for law in laws]), block_diag(*[law.cov for law in laws])


def _orientation(rng: np.random.Generator, mean: Array, cov: Array, bounded: int) -> tuple[Array, Array]:
    """Correlated parameters, with sds from about 0.01 to 100 and means a few sds from zero.

    Bounded coordinates stay as they are, and the free parameters lean on them.
    """
    free = len(mean) - bounded
    leaning = rng.normal(size=(free, bounded)) / np.sqrt(len(mean))
    turned = np.hstack([leaning, ortho_group.rvs(free, random_state=rng)])
    stretch = 10 ** rng.uniform(-0.5, 0.5, len(mean))
    scale = 10 ** (rng.uniform(0.5, 2) * rng.uniform(-1, 1, free))
    mix = np.vstack([np.eye(bounded, len(mean)), scale[:, None] * turned * stretch / np.sqrt(np.diag(cov))])
    return mix, np.r_[np.zeros(bounded), rng.normal(0, 2 * scale) - mix[bounded:] @ mean]
