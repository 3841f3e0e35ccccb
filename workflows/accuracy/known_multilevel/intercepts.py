"""Poisson, Bernoulli and Student outcomes with one factor: each group's own intercept goes on a lattice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_multilevel.grid import Answer, Axis, log_axis, on_axes, real_axis, scale_axis
from workflows.accuracy.known_multilevel.marginal import Marginal
from workflows.accuracy.known_multilevel.regression import Regression

_LEAST_LOG = -300  # so that no product underflows
# The lattice cannot resolve a Gaussian narrower than so many steps. At this width it errs by 1e-4.
_LEAST_SD = 0.7


@dataclass(frozen=True)
class InterceptsOracle:
    """The axes are the intercept, the effects' sd, and then the slope, or Student's sigma and nu."""

    model: Regression

    @property
    def _is_student(self) -> bool:
        return self.model.family == "student"

    @property
    def axes(self) -> list[Axis]:
        centre, unit = self.model.intercept_prior.mean(), self.model.unit
        if self._is_student:
            groups = [real_axis(centre, unit / 5, 10 * unit, 18), scale_axis(unit / 5, 50 * unit, 20)]
            return [*groups, log_axis(unit / 20, 2 * unit, 16), log_axis(0.3, 300, 16)]
        groups = [real_axis(centre, 0.3, 40, 40), scale_axis(0.05, 10_000, 30)]
        return [*groups, real_axis(0, 0.5 / self.model.table.x.std(), 10 * self.model.slope_prior.std(), 20)]

    def _lattice(self, fineness: float) -> Array:
        y, unit = self.model.table.y, self.model.unit
        if self._is_student:
            step = y.groupby(self.model.table.g).std().median() / 5
            return np.arange(y.min() - 3 * unit, y.max() + 3 * unit, step / fineness)
        return self.model.intercept_prior.mean() + np.arange(-25, 25, 0.04 / fineness)

    def _log_likelihood(self, rows: Array, lattice: Array, *others: Array) -> Array:
        """Of one group, at each node of the other axes and each intercept."""
        table, others = self.model.table, [values[0, 0, ..., None] for values in others]
        y = table.y.to_numpy()[rows]
        if self._is_student:
            sigma, nu = others
            logs = sum(np.log1p((one - lattice) ** 2 / (nu * sigma**2)) for one in y)
            return len(y) * stats.t.logpdf(0, nu, scale=sigma) - (nu + 1) / 2 * logs
        shifts = table.x.to_numpy()[rows] * others[0]
        linear = y.sum() * lattice + (shifts @ y)[:, None]
        if self.model.family == "poisson":
            return linear - np.exp(lattice) * np.exp(shifts).sum(1, keepdims=True)
        return linear - np.log1p(np.exp(shifts)[..., None] * np.exp(lattice)).sum(1)

    def _log_prior(self, intercept: Array, sd: Array, *others: Array) -> Array:
        model = self.model
        of_groups = model.intercept_prior.logpdf(intercept) + model.log_sd_prior(model.terms[0], sd)
        if self._is_student:
            return of_groups - others[0] / model.unit + stats.gamma.logpdf(others[1], 2, scale=10)
        return of_groups + model.slope_prior.logpdf(others[0])

    def on_grid(self, nodes: Sequence[Array], fineness: float) -> tuple[Array, Callable[[Array], Answer]]:
        """A group's evidence is a matrix product: (intercept and sd, lattice) by (lattice, other axes)."""
        model, (intercept, sd, *others), lattice = self.model, nodes, self._lattice(fineness)
        effects = lattice - intercept.reshape(-1, 1)
        widths = sd.reshape(-1, 1).clip(_LEAST_SD * (lattice[1] - lattice[0]))
        kernel = np.exp((-((effects[:, None] / widths) ** 2) / 2).clip(_LEAST_LOG)) / widths
        kernel = kernel.reshape(-1, len(lattice))
        log_density, judged = self._log_prior(*nodes), {}
        for level, rows in model.table.groupby("g").indices.items():
            logs = self._log_likelihood(rows, lattice, *others).reshape(-1, len(lattice))
            peaks = logs.max(1)
            likelihood = np.exp((logs - peaks[:, None]).clip(_LEAST_LOG))
            evidence = kernel @ likelihood.T
            log_density += (np.log(evidence) + peaks).reshape(log_density.shape)
            if level in model.judged_levels(model.terms[0]):
                judged[level] = likelihood, evidence

        def answer(masses: Array) -> Answer:
            names = ["intercept", "sd_g", *(["sigma", "nu"] if self._is_student else ["beta"])]
            found = on_axes(masses, names, nodes)
            for level, (likelihood, evidence) in judged.items():
                joint = kernel * (masses.reshape(evidence.shape) / evidence @ likelihood)
                by_intercept = joint.reshape(intercept.size, sd.size, -1).sum(1)
                found[f"r_g[{level}]"] = Marginal.of(by_intercept, effects)
            return found

        return log_density, answer
