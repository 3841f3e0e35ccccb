"""A whole problem: a simulated table, the form in which its model is given, and the true answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_answers.shape import ProblemSpec
from workflows.accuracy.known_multilevel import families
from workflows.accuracy.known_multilevel.gaussian import GaussianOracle
from workflows.accuracy.known_multilevel.grid import Answer, Oracle, solve
from workflows.accuracy.known_multilevel.intercepts import InterceptsOracle
from workflows.accuracy.known_multilevel.items import Items
from workflows.accuracy.known_multilevel.regression import Regression

KINDS = {
    "ordinary": (
        families.intercepts,
        families.slopes,
        families.correlated_slopes,
        families.crossed,
        families.nested,
        families.counts,
        families.binary,
    ),
    "two modes": (families.within_between, families.mirrored_items),
    "near zero": (
        families.alike_intercepts,
        families.alike_slopes,
        families.alike_crossed,
        families.alike_discrete,
    ),
    "three levels": (
        families.three_intercepts,
        families.three_crossed,
        families.three_nested,
        families.three_counts,
    ),
    "outlier": (families.student_outlier, families.gaussian_outlier),
}
_FORMS = ("formula", "centred", "formula", "non-centred")
_PROGRAMS_SD_FREEDOM = (1, 3, 30)  # from half-Cauchy to nearly half-normal


@dataclass(frozen=True)
class MultilevelProblem:
    """A quantity is named as in the program, such as `sd_g_x` or `r_g[0]`."""

    family: str
    difficulty: float
    form: str
    model: Regression | Items
    boundary: tuple[str, float] | None

    @property
    def oracle(self) -> Oracle:
        if isinstance(self.model, Items):
            return self.model
        return GaussianOracle(self.model) if self.model.family == "gaussian" else InterceptsOracle(self.model)

    @cached_property
    def answer(self) -> Answer:
        return solve(self.oracle)

    @property
    def about(self) -> dict[str, Any]:
        shared = sum("[" not in name for name in self.answer)
        return {
            "form": self.form,
            "dimensions": shared + self.model.effects,
            "rows": self.model.data["N"],
            "far tails": " ".join(name for name, true in self.answer.items() if true.has_far_tail),
        }

    def arguments(self, folder: Path) -> dict[str, Any]:
        """For `cb.run`. A program is written to the folder."""
        if self.form == "formula":
            return {"data": self.model.table, "formula": self.model.formula, "family": self.model.family}
        (folder / "model.stan").write_text(self.model.program(self.form == "centred"), encoding="utf-8")
        return {"data": self.model.data, "model": folder / "model.stan"}

    def draws(self, posterior: Any) -> dict[str, Array]:
        """Of each judged quantity, from a result's `posterior` group."""
        variables = dict(posterior.data_vars)
        if self.form == "formula":
            for term in self.model.terms:
                chosen = {f"{term.factor}_term": "x" if term.is_slope else "Intercept"}
                variables[f"sd_{term.name}"] = posterior[f"sd_{term.factor}"].sel(chosen)
                effects, levels = posterior[f"r_{term.factor}"].sel(chosen), f"{term.factor}_level"
                variables[f"r_{term.name}"] = effects.sortby(effects[levels].astype(int))
            if self.model.correlated:
                variables["cor_g"] = posterior["cor_g"].sel(g_term="Intercept", g_other_term="x")
        draws = {}
        for name in self.answer:
            variable, _, index = name.removesuffix("]").partition("[")
            draws[name] = np.concatenate(np.atleast_3d(variables[variable]))[:, int(index or 0)]
        return draws

    def errors(self, draws: dict[str, Array]) -> dict[str, Any]:
        """The largest error of a mean in sds, of an sd as a share of it, and of a mode's mass."""
        means = [true.mean_error(draws[name]) for name, true in self.answer.items()]
        sds = [true.sd_error(draws[name]) for name, true in self.answer.items()]
        mass, names = 0.0, list(self.answer)
        if self.boundary:
            name, value = self.boundary
            mass = abs(np.mean(draws[name] < value) - self.answer[name].below(value))
        worst = f"mean of {names[np.argmax(means)]}, sd of {names[np.argmax(sds)]}"
        return {"mean error": np.max(means), "sd error": np.max(sds), "mass error": mass, "worst": worst}


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def problem(seed: int) -> MultilevelProblem:
    """Any 20 seeds in a row hold each kind in each form."""
    rng, form = np.random.default_rng(seed), _FORMS[seed % len(_FORMS)]
    unwritable = families.mirrored_items if form == "formula" else families.correlated_slopes
    choices = [family for family in KINDS[kind_of(seed)] if family is not unwritable]
    family = choices[rng.integers(len(choices))]
    ask = ProblemSpec(rng, rows=int(rng.integers(100, 300)), difficulty=rng.random())
    case = family(ask)
    model = case.model
    if form != "formula" and isinstance(model, Regression):
        model = replace(model, sd_freedom=rng.choice(_PROGRAMS_SD_FREEDOM))
    return MultilevelProblem(family.__name__, ask.difficulty, form, model, case.boundary)
