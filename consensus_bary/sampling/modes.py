"""A posterior's modes and their curvature: where chains start, and with what metric."""

from importlib import import_module

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.core.search.modes import find_modes
from consensus_bary.core.search.starts import at, random_starts
from consensus_bary.models.model import Model


def get_ready() -> None:
    """The slow imports of a worker's first task."""
    import_module("stanli")
    import_module("scipy.optimize")


def modes_of(model: Model, rng: np.random.Generator, search_far: bool = False) -> list[Mode]:
    """Those that are reached from random starts, the heaviest first."""
    starts = random_starts(model.dim, rng, far=int(search_far))
    return find_modes(model.density, starts + (at([model.start]) if model.start.any() else []))


def is_bell_shaped(model: Model, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the curvature describes the mass around the mode. At the neck of a funnel it does not."""
    return bool(np.quantile(_drop_over_expected(model, mode, rng, 1.0), 0.25, method="lower") < 5)


def is_gaussian(model: Model, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the log density is close to quadratic, well into the tails."""
    return bool(np.abs(_drop_over_expected(model, mode, rng, 2.0) - 1).max() < 0.1)


def _drop_over_expected(model: Model, mode: Mode, rng: np.random.Generator, reach: float) -> Array:
    noise = reach * rng.standard_normal((8, model.dim))
    values, _ = model.density(mode.point + noise @ mode.factor.T)
    return (mode.log_density - values) / (np.sum(noise**2, axis=1) / 2)
