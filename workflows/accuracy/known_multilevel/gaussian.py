"""Gaussian outcomes: given the scales, the coefficients and effects are one multivariate Gaussian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_multilevel.grid import Answer, Axis, log_axis, on_axes, scale_axis
from workflows.accuracy.known_multilevel.marginal import Marginal
from workflows.accuracy.known_multilevel.regression import Regression


@dataclass(frozen=True)
class GaussianOracle:
    """The axes are each term's sd, any correlation, and sigma."""

    model: Regression

    @property
    def axes(self) -> list[Axis]:
        model = self.model
        cells = 14 if model.correlated else 60 if len(model.terms) == 1 else 24
        reach = 100 if model.correlated else 10_000
        sds = [scale_axis(scale / 50, reach * scale, cells) for scale in map(model.sd_scale, model.terms)]
        correlation = [Axis(np.sin, -np.pi / 2, np.pi / 2, 12)] * model.correlated
        return [*sds, *correlation, log_axis(model.unit / 100, 5 * model.unit, max(cells, 20))]

    @cached_property
    def _design(self) -> dict[str, Array]:
        model, table = self.model, self.model.table
        design = {"intercept": np.ones((len(table), 1))}
        design |= {"beta": table[["x"]].to_numpy()} if model.has_slope else {}
        for term in model.terms:
            indicators = np.eye(model.levels(term))[table[term.factor]]
            design[f"r_{term.name}"] = indicators * design["beta" if term.is_slope else "intercept"]
        return design

    @property
    def _columns(self) -> dict[str, Array]:
        ends = np.cumsum([block.shape[1] for block in self._design.values()])
        return dict(zip(self._design, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def _prior_root(self, scales: Sequence[Array]) -> Array:
        """At each node, a Cholesky factor of the prior covariance of the coefficients and effects."""
        model, columns = self.model, self._columns
        sds = [model.intercept_prior.std(), *([model.slope_prior.std()] if model.has_slope else []), *scales]
        width = sum(map(len, columns.values()))
        root = np.zeros((*np.broadcast(*scales).shape[:-1], width, width))
        for block, sd in zip(columns.values(), sds, strict=False):
            root[..., block, block] = sd
        if model.correlated:
            (_, sd, correlation), intercepts, slopes = scales, columns["r_g"], columns["r_g_x"]
            root[..., slopes, intercepts] = sd * correlation
            root[..., slopes, slopes] = sd * np.sqrt(1 - correlation**2)
        return root

    def on_grid(self, nodes: Sequence[Array], fineness: float) -> tuple[Array, Callable[[Array], Answer]]:
        """One eigendecomposition serves every sigma: in its basis the posterior's covariance is diagonal."""
        model, (*scales, sigma) = self.model, nodes
        centre = model.intercept_prior.mean()
        x, y = np.hstack(list(self._design.values())), model.table.y.to_numpy() - centre
        root = self._prior_root(scales)
        strengths, rotation = np.linalg.eigh(root.swapaxes(-1, -2) @ (x.T @ x) @ root)
        basis = root @ rotation
        signal = (x.T @ y @ basis)[..., None]
        variances = 1 / (1 + strengths.clip(0)[..., None] / sigma.ravel() ** 2)
        means = variances * signal / sigma.ravel() ** 2
        log_density = np.log(variances).sum(-2) / 2 - len(y) * np.log(sigma) - sigma / model.unit
        log_density -= (y @ y - (signal * means).sum(-2)) / (2 * sigma**2)
        log_density += sum(map(model.log_sd_prior, model.terms, scales))

        def answer(masses: Array) -> Answer:
            names = [*(f"sd_{term.name}" for term in model.terms), *["cor_g"] * model.correlated, "sigma"]
            found = on_axes(masses, names, nodes)
            for name, column in self._judged_columns().items():
                row = basis[..., [column], :]
                mean, variance = (row @ means)[..., 0, :], (row**2 @ variances)[..., 0, :]
                found[name] = Marginal.of(masses, mean + centre * (name == "intercept"), np.sqrt(variance))
            return found

        return log_density, answer

    def _judged_columns(self) -> dict[str, int]:
        judged = {name: block[0] for name, block in self._columns.items() if name in ("intercept", "beta")}
        for term in self.model.terms:
            name = f"r_{term.name}"
            judged |= {f"{name}[{j}]": self._columns[name][j] for j in self.model.judged_levels(term)}
        return judged
