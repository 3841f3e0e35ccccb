"""Move and rescale a fit onto the full posterior, by damped Newton steps on the evidence lower bound.

The fit is m + F·z for a fixed set of points z of mean zero and unit covariance, so the bound,
mean log p(m + F·z) + log |F|, is an ordinary function, and a step is taken only if it raises it.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, matrix_power, symmetric
from consensus_bary.core.numerics.peaks import Curvature
from consensus_bary.core.numerics.scores import ScoreLine
from consensus_bary.diagnostics.evidence import Refinement, Round

_MAX_ROUNDS = 60
_FEW_PAIRS = 128
# Both in whitened BW-UVP, percent: where to stop, and what a fit that stalls may leave.
_TOLERANCE = 0.002
_STALL_TOLERANCE = 0.5
_SMALLEST_STEP = 1e-3
_FAR = 100.0  # whitened BW-UVP, percent
_STEEP = 1e6
_CONTRACTION = 0.25
_CURVATURE_RANGE = (1e-2, 1e8)


@dataclass(frozen=True)
class _State:
    mean: Array
    factor: Array
    rejected: int  # points without a finite density
    bound: float
    score: Array  # mean gradient, in the fit's standard units
    curvatures: Array  # eigenvalues of minus the expected Hessian, in the same units
    axes: Array

    @property
    def remaining(self) -> float:
        """The whitened BW-UVP between this fit and the one that a full step leads to."""
        shift, stretch = self.step(1.0)
        return float(100 * (shift @ shift + np.sum((stretch - np.eye(len(shift))) ** 2)) / len(shift))

    def step(self, size: float) -> tuple[Array, Array]:
        blended = 1 - size + size * self.curvatures
        shift = size * self.axes @ (self.axes.T @ self.score / blended)
        return shift, (self.axes / np.sqrt(blended)) @ self.axes.T

    @property
    def is_far(self) -> bool:
        return self.remaining > _FAR

    @property
    def is_steep(self) -> bool:
        return bool(self.curvatures.max() > _STEEP)

    def can_step(self, size: float) -> bool:
        return size * max(1.0, self.curvatures.max()) >= _SMALLEST_STEP

    def beats(self, other: "_State") -> bool:
        # Losing a point or two at the edge of the support must not block an otherwise good step.
        return self.bound > other.bound and self.rejected <= other.rejected + 2


def refine(
    start: Mixture,
    density: Density,
    labels: list[str],
    rng: np.random.Generator,
    curvature: Curvature | None = None,
) -> tuple[Mixture, Refinement]:
    """An affine image of `start` that is at least as close to the density, and the rounds that led to it.

    With the density's own `curvature`, a round takes the same few points in any dimension.
    """
    start_factor = np.linalg.cholesky(start.cov)
    base = _few_points(start.dim, rng) if curvature else _standard_points(start, start_factor, rng)
    state = _evaluate(density, base, start.mean, start_factor, curvature)
    rounds = [Round("affine", len(base), True, 0.0, state.remaining)]
    size = 1.0
    largest = 1.0
    contract = state.is_far and state.is_steep
    while state.remaining > _TOLERANCE and len(rounds) < _MAX_ROUNDS and state.can_step(size):
        shift, stretch = (
            (np.zeros(start.dim), _CONTRACTION * np.eye(start.dim)) if contract else state.step(size)
        )
        trial = _evaluate(density, base, state.mean + state.factor @ shift, state.factor @ stretch, curvature)
        accepted = trial.beats(state) or (state.bound == -np.inf and trial.rejected <= state.rejected)
        # So few points give too rough a bound to vouch for the last small steps.
        accepted |= bool(curvature) and trial.remaining < state.remaining < _STALL_TOLERANCE
        gain = trial.bound - state.bound if np.isfinite([trial.bound, state.bound]).all() else 0.0
        if accepted:
            # Little progress close to the optimum means that full steps overshoot back and forth.
            largest = 0.5 if 0.5 * state.remaining < trial.remaining < 10 else largest
            state = trial
            size = min(largest, 2 * size)
        elif not contract:
            size /= 4
        # In a fit that is far too wide, a few points on steep ground mislead the regression.
        contract = state.is_far and (state.is_steep if accepted else not contract)
        rounds.append(Round("affine", len(base), accepted, gain, state.remaining))
    if state.bound == -np.inf:
        return start, Refinement(False, rounds, labels[0])
    # So close to the optimum, the last Newton step needs no round to vouch for it.
    shift, stretch = state.step(largest if state.remaining <= _TOLERANCE else 0.0)
    matrix = state.factor @ stretch @ np.linalg.inv(start_factor)
    refined = start.affine(matrix, state.mean + state.factor @ shift - matrix @ start.mean)
    return refined, Refinement(state.remaining < _STALL_TOLERANCE, rounds, labels[_restless(state)])


def round_points(dim: int, curvature: Curvature | None = None) -> int:
    return 2 * (_FEW_PAIRS if curvature else max(64, 4 * dim))


def _few_points(dim: int, rng: np.random.Generator) -> Array:
    noise = rng.standard_normal((_FEW_PAIRS, dim))
    return np.vstack([noise, -noise]) / np.sqrt(np.mean(noise**2, axis=0))


def _standard_points(fit: Mixture, factor: Array, rng: np.random.Generator) -> Array:
    """Points of the fit's shape with exact moments, mirrored in pairs about their own component."""
    pairs = round_points(fit.dim) // 2
    chosen = np.searchsorted(np.cumsum(fit.weights), (np.arange(pairs) + rng.random()) / pairs)
    chosen = np.minimum(chosen, len(fit.weights) - 1)
    noise = np.array([fit.factors[k % len(fit.factors)] @ rng.standard_normal(fit.dim) for k in chosen])
    centres = fit.means[chosen] - fit.mean
    points = np.linalg.solve(factor, np.vstack([centres + noise, centres - noise]).T).T
    points -= points.mean(0)
    return points @ matrix_power(points.T @ points / len(points), -0.5)


def _evaluate(
    density: Density, base: Array, mean: Array, factor: Array, curvature: Curvature | None
) -> _State:
    values, gradients = density(points := mean + base @ factor.T)
    with np.errstate(over="ignore", invalid="ignore"):
        gradients = gradients @ factor
    finite = np.isfinite(values) & (np.abs(gradients).max(1) < 1e100)
    dim = len(mean)
    rejected = int(np.sum(~finite))
    if finite.sum() < (len(base) if curvature else 2 * dim + 2):
        # Too little to regress on: contract, towards the points that do have a density.
        towards = base[finite].mean(0) if finite.any() else np.zeros(dim)
        return _State(mean, factor, rejected, -np.inf, 16 * towards, np.full(dim, 16.0), np.eye(dim))
    if curvature:
        score = gradients.mean(0)
        precision = symmetric(factor.T @ curvature(points) @ factor)
    else:
        line = ScoreLine.through(base[finite], gradients[finite])
        score = line.score
        precision = line.precision
    curvatures, axes = np.linalg.eigh(precision)
    # Where the density curves upwards, step uphill as if it curved down as much.
    curvatures = np.clip(np.abs(curvatures), *_CURVATURE_RANGE)
    bound = np.where(finite, values, values[finite].min()).mean() + np.linalg.slogdet(factor)[1]
    return _State(mean, factor, rejected, float(bound), score, curvatures, axes)


def _restless(state: _State) -> int:
    shift, stretch = state.step(1.0)
    scale, new_scale = (np.linalg.norm(factor, axis=1) for factor in (state.factor, state.factor @ stretch))
    return int(np.argmax((state.factor @ shift / scale) ** 2 + (new_scale / scale - 1) ** 2))
