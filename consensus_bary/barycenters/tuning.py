"""Settings chosen from the size and kind of the problem, never from its answer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.options import SolverOptions
from consensus_bary.core.numerics import effective_draws

# A general cost holds every coordinate of every pair at once.
_MOST_PAIR_COORDINATES = 4_000_000


@dataclass(frozen=True)
class Tuning:
    # A Gaussian that starts aligned with its inputs has little to learn, and no bias for a small ε to remove.
    is_easy: bool
    batch_size: int
    hidden: Sequence[int]
    sharpness: float  # the cost's spread over ε
    learning_rate: float
    head_start: int  # the steps for which only the potentials move
    patience: int  # the steps that must pass before the fit may stop, and over which the rate starts to fall
    tolerance: float


def tune(options: SolverOptions, frame: SolverFrame, components: int) -> Tuning:
    is_gaussian = components == 1 and not options.has_own_family
    is_quadratic = options.is_quadratic
    is_easy = is_gaussian and frame.couplings is not None and _keeps_defaults(options)
    batch_size = options.batch_size or _batch_size(frame, components, is_easy, is_quadratic)
    return Tuning(
        is_easy=is_easy,
        batch_size=2 * components * -(-batch_size // (2 * components)),
        hidden=options.hidden or ((16,) if is_easy else (32,) if is_gaussian else (32, 32)),
        sharpness=_sharpness(options, frame, is_easy, is_quadratic),
        learning_rate=options.learning_rate or (0.002 if is_easy else 0.02 if is_quadratic else 0.01),
        # Under a general cost the potentials' first guess is rough, and could push the wrong way.
        head_start=0 if is_quadratic or options.is_paper else 96,
        patience=48 if is_easy else 384,
        tolerance=options.tolerance or _tolerance(frame, is_gaussian, is_easy, is_quadratic),
    )


def _keeps_defaults(options: SolverOptions) -> bool:
    names = ("start", "regularizer", "epsilon", "cyclical", "gradient")
    return all(getattr(options, name) == getattr(SolverOptions, name) for name in names)


def _batch_size(frame: SolverFrame, components: int, is_easy: bool, is_quadratic: bool) -> int:
    """Many inputs average each other's noise, so each needs fewer points. Many dimensions need more."""
    count = len(frame.weights)
    if is_easy:
        wanted = np.clip(512 / count, 16, 128)
    elif is_quadratic:
        wanted = np.clip(1024 / count * max(1, frame.dim / 128), 32, 256)
    else:
        wanted = np.clip(min(1024 / count, np.sqrt(_MOST_PAIR_COORDINATES / (count * frame.dim))), 32, 128)
    return max(16 * round(wanted / 16), 4 * components)


def _sharpness(options: SolverOptions, frame: SolverFrame, is_easy: bool, is_quadratic: bool) -> float:
    if is_easy:
        return 0.5
    if options.regularizer == "entropy":
        return 2 + 16 / frame.dim
    if not is_quadratic:
        return 300.0
    # Without alignment the inputs' differing covariances leave a bias, which only a small ε removes.
    return 150.0 if frame.couplings is None else float(np.clip(300 / frame.dim, 10, 150))


def _tolerance(frame: SolverFrame, is_gaussian: bool, is_easy: bool, is_quadratic: bool) -> float:
    """In percent of variance. There is no use in going far below the noise of the draws themselves."""
    noise = 100 * (1 + (frame.dim + 1) / 4) / effective_draws(frame.draws, frame.weights)
    floor = 0.05 if not is_quadratic else 0.008 if is_gaussian else 0.03
    return float(max(floor * max(1, frame.dim / (64 if is_easy else 8)), noise / 10))
