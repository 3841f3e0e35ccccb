"""A built-in regression on some rows. It is sampled on a standardised scale, and reports in the user's."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.groups import Groups
from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.density import Density
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.program import Program

# Rows that the worker reads for itself come as a function.
RowsOrReader = Rows | Callable[[], Rows]
_WORTH_SINGLE, _CHECKED = 1_000_000, 4  # points times rows, and points
_MOST_ROUNDING = 0.01  # nats


class RegressionModel:
    """Its likelihood is tempered to stand for all the rows.

    With group terms it is not, and the model has only the levels that its rows show.
    """

    def __init__(
        self, program: Program, regression: Regression, all_rows: int, device: str, rows: RowsOrReader
    ) -> None:
        self.regression, rows = regression.narrowed(rows() if callable(rows) else rows)
        self._program, self._rows, self.dim = (
            program,
            regression.scaling.standardise(rows),
            self.regression.dim,
        )
        self._power = 1.0 if regression.factors else all_rows / len(rows.y)
        self._density = Density(self.regression, self._rows, self._usable(device))

    def _usable(self, device: str) -> str | None:
        """A GPU only if it was asked for: each worker pays for importing torch. Apple's have no doubles."""
        if not device.startswith("cuda"):
            return None
        from consensus_bary.models.regression.on_device import has_gpu

        return device if has_gpu(device) else None

    @cached_property
    def groups(self) -> Groups:
        return self.regression.groups(self._rows.codes)

    @cached_property
    def stan(self) -> StanModel:
        return StanModel(self._program, self.regression.stan_data(self._rows, self._power))

    def density(self, points: Array) -> tuple[Array, Array]:
        return self._density(points, self._power)

    def rough_density(self, points: Array) -> tuple[Array, Array]:
        """In single precision, if that agrees with double at the innermost point and the outermost ones.

        The error that they share is taken out: exp and log round with a bias, which grows with the rows.
        """
        if len(points) * len(self._rows.y) < _WORTH_SINGLE or len(points) <= 4 * _CHECKED:
            return self.density(points)
        offsets = np.abs(points - np.median(points, axis=0))
        outwards = np.argsort((offsets / (offsets.mean(0) + np.finfo(float).tiny)).max(1))
        checked = points[[*outwards[1 - _CHECKED :], outwards[0]]]
        with np.errstate(invalid="ignore"):
            errors = self._density(checked, self._power, np.float32)[0] - self.density(checked)[0]
            # Untempered, and with the errors of all the shards added in quadrature.
            if not np.abs(errors - errors.mean()).max() < _MOST_ROUNDING * math.sqrt(self._power):
                return self.density(points)
        values, gradients = self._density(points, self._power, np.float32)
        return (values - errors.mean(), gradients) if np.isfinite(values).all() else self.density(points)

    def elemental_fits(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients that each fit a few random rows, and how closely they fit the nearest quarter of all.

        Robust regression starts this way (Rousseeuw, 1984). It needs a family that standardises its outcome.
        """
        x, y = self._rows.x, self._rows.y
        subsets = rng.integers(len(y), size=(count, x.shape[1] + 1))
        fits = np.array([np.linalg.lstsq(x[rows], y[rows])[0] for rows in subsets])
        return fits, np.array([np.quantile(np.abs(y - x @ fit), 0.25) for fit in fits])

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self._density(points, 0.0)

    def derived_layout(self) -> Layout:
        return Layout()

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        return self.regression.constrain(points, names)

    def read_draws(self, stan_rows: Array) -> tuple[Array, Array]:
        points = self.stan.unconstrain(stan_rows)
        return self.constrain(points), points
