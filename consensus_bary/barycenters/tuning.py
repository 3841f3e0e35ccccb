"""Settings chosen from the size and kind of the problem, never from its answer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus_bary.barycenters.frame import Frame
from consensus_bary.barycenters.options import Options


@dataclass(frozen=True)
class Tuning:
    batch_size: int
    hidden: Sequence[int]
    learns_forms: bool
    sharpness: float  # the cost's spread over ε
    learning_rate: float
    patience: int  # the steps that must pass before the fit may stop, and over which the rate starts to fall
    tolerance: float


def tune(options: Options, frame: Frame, components: int, is_gaussian: bool) -> Tuning:
    # A Gaussian that is aligned with its inputs has little to learn, and no bias for a small ε to remove.
    is_easy = is_gaussian and frame.couplings is not None and options.start == "closed-form"
    batch_size = options.batch_size or _batch_size(frame, components, is_easy)
    return Tuning(
        batch_size=2 * components * -(-batch_size // (2 * components)),
        hidden=options.hidden or ((16,) if is_easy else (32,) if is_gaussian else (32, 32)),
        learns_forms=not is_easy,
        sharpness=_sharpness(options, frame, is_easy),
        learning_rate=options.learning_rate or (0.01 if is_easy else 0.02),
        patience=96 if is_easy else 384,
        tolerance=options.tolerance or _tolerance(frame, is_gaussian, is_easy),
    )


def _batch_size(frame: Frame, components: int, is_easy: bool) -> int:
    """Many inputs average each other's noise, so each needs fewer points. Many dimensions need more."""
    shared = (512 if is_easy else 1024) / len(frame.weights)
    wanted = np.clip(shared * max(1, frame.dim / 128), 32, 128 if is_easy and frame.dim <= 64 else 256)
    return max(16 * round(wanted / 16), 4 * components)


def _sharpness(options: Options, frame: Frame, is_easy: bool) -> float:
    if is_easy:
        return 0.5
    if options.regularizer == "entropy":
        return 2 + 16 / frame.dim
    # Without alignment the inputs' differing covariances leave a bias, which only a small ε removes.
    return 150.0 if frame.couplings is None else float(np.clip(300 / frame.dim, 10, 150))


def _tolerance(frame: Frame, is_gaussian: bool, is_easy: bool) -> float:
    """In percent of variance. There is no use in going far below the noise of the draws themselves."""
    draws = 1 / np.sum(frame.weights**2 / [len(points) for points in frame.draws])
    noise = 100 * (1 + (frame.dim + 1) / 4) / draws
    floor = (0.008 if is_gaussian else 0.03) * max(1, frame.dim / (64 if is_easy else 8))
    return float(max(floor, noise / 10))
