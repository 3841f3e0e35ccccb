"""Group terms, such as (1 + x | g): each level of a factor has its own effects, which may be correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from consensus_bary.core.draws import Axis, Label, Variable
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.core.numerics.correlation import angles_of
from consensus_bary.latent.covariance import TermFactor
from consensus_bary.regression.components.component import Component
from consensus_bary.regression.families.family import Family
from consensus_bary.regression.priors.terms import OnCorrelations, PriorTerm


class Run(NamedTuple):
    """Consecutive terms that add to one linear predictor."""

    predictor: int
    size: int
    has_intercept: bool  # as its first term
    parameter: str = ""  # of the family, unless the predictor is a mean


@dataclass(frozen=True)
class GroupTerms(Component):
    """All that varies between the levels of one factor.

    As in brms, predictors' effects are not correlated.
    """

    blocks: tuple[int, ...]  # the sizes of the sets of consecutive terms that are correlated
    runs: tuple[Run, ...]

    has_blocks: ClassVar[bool] = True

    def for_each(self, classes: Sequence[Label]) -> "GroupTerms":
        """Return it with effects of its own for each class of the outcome."""
        terms = tuple(f"{term} ({one})" for one in classes for term in self.terms)
        runs = tuple(self.runs[0]._replace(predictor=number) for number in range(len(classes)))
        return replace(self, terms=terms, blocks=self.blocks * len(classes), runs=runs)

    def only(self, levels: Indices) -> "GroupTerms":
        return replace(self, levels=tuple(self.levels[level] for level in levels))

    @property
    def columns(self) -> tuple[str, ...]:
        parameters = [run.parameter for run in self.runs for _ in range(run.size)]
        return tuple(
            f"{parameter} ~ {term.removeprefix(f'{parameter}_')}" if parameter else term
            for parameter, term in zip(parameters, self.terms, strict=True)
        )

    @cached_property
    def column_predictors(self) -> Indices:
        return np.repeat([run.predictor for run in self.runs], [run.size for run in self.runs])

    @cached_property
    def intercepts(self) -> np.ndarray:
        """Whether each term is an intercept."""
        return np.array([run.has_intercept and not term for run in self.runs for term in range(run.size)])

    @cached_property
    def block_starts(self) -> Indices:
        """For each term, the first that it is correlated with, or itself."""
        return np.repeat(np.cumsum([0, *self.blocks[:-1]]), self.blocks)

    def places(self, codes: Indices) -> Indices:
        return codes[:, None] + np.arange(len(self.terms)) * len(self.levels)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        later, earlier = np.tril_indices(len(self.terms), -1)
        are_together = self.block_starts[later] == self.block_starts[earlier]
        return later[are_together], earlier[are_together]

    @property
    def shapes(self) -> list[str]:
        return [
            f"cor_{self.name}[{self.terms[i]}, {self.terms[j]}]" for i, j in zip(*self.pairs, strict=True)
        ]

    def shape_priors(self, places: Indices, options: Mapping[str, Any]) -> list[PriorTerm]:
        if not len(places):
            return []
        earlier = self.pairs[1]
        sizes = np.repeat(self.blocks, self.blocks)[earlier]
        later_terms = sizes - 1 - (earlier - self.block_starts[earlier])
        return [OnCorrelations(places, f"cor_{self.name}", options["cor_prior"], later_terms)]

    def factor(self, sds: Array, shapes: Array) -> TermFactor:
        return TermFactor(sds, shapes, self.pairs)

    def centred(self, has_stated_sd: np.ndarray) -> np.ndarray:
        """A slope is centred if an intercept that it is correlated with can take up the shift.

        An intercept whose sd has a user's prior stays where the formula has it.
        """
        is_free = self.intercepts & ~has_stated_sd
        return is_free[self.block_starts] & ~self.intercepts

    def units(self, centre: Array, scale: Array, predictor_units: Array) -> Array:
        shift = np.eye(len(self.terms))
        shift[self.block_starts, np.arange(len(self.terms))] -= centre
        return shift * (predictor_units[self.column_predictors] / scale)

    @property
    def parameters(self) -> list[Variable]:
        (sds,) = super().parameters
        if max(self.blocks) == 1:
            return [sds]
        return [sds, Variable(f"cor_{self.name}", (*sds.axes, Axis(f"{self.name}_other_term", self.terms)))]

    def reported(self, sds: Array, shapes: Array, units: Array) -> list[Array]:
        roots = units @ self.factor(sds, shapes).matrices
        own_sds = np.linalg.norm(roots, axis=2)
        if max(self.blocks) == 1:
            return [own_sds]
        directions = roots / own_sds[:, :, None]
        return [own_sds, directions @ directions.mT]

    def coordinates(self, roots: Array) -> tuple[Array, Array]:
        """Return the log sds and the angles, from any square root of the standardised covariance."""
        lower = np.linalg.qr(roots.mT).R.mT
        lower *= np.sign(np.einsum("pii->pi", lower))[:, None]
        return np.log(np.linalg.norm(roots, axis=2)), angles_of(lower, self.pairs)

    def to_json(self) -> dict[str, Any]:
        """The levels are left out. The terms that no entry of `others` has are shared among the means."""
        saved = {"name": self.name, "terms": list(self.terms), "blocks": list(self.blocks)}
        intercept = any(run.has_intercept for run in self.runs if not run.parameter)
        others = [[run.parameter, run.size, run.has_intercept] for run in self.runs if run.parameter]
        return saved | {"intercept": intercept} | ({"others": others} if others else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any], family: Family) -> "GroupTerms":
        terms = tuple(map(str, saved["terms"]))
        blocks = tuple(map(int, saved["blocks"]))
        others = [
            Run(family.predictor_of(parameter), int(size), bool(has_intercept), parameter)
            for parameter, size, has_intercept in saved.get("others", ())
        ]
        each = (len(terms) - sum(run.size for run in others)) // family.means
        means = [Run(number, each, bool(saved["intercept"])) for number in range(family.means) if each]
        runs = (*means, *others)
        sizes = [run.size for run in runs]
        if not sum(blocks) == sum(sizes) == len(terms) or min(*blocks, *sizes) < 1:
            raise ValueError("a factor's terms and blocks do not match")
        return cls(str(saved["name"]), (), terms, blocks, runs)


def predictors_of_columns(columns: Sequence[str], family: Family) -> Indices:
    """Return `column_predictors` for one factor, from its `columns` alone."""
    predictors = np.arange(len(columns)) * family.means // len(columns)
    for extra in family.predicted:
        predictors[[name.startswith(f"{extra.name} ~ ") for name in columns]] = family.predictor_of(
            extra.name
        )
    return predictors
