"""How many nodes a quadrature needs, and the error that they leave.

Importance weights see only the approximate density, so it is compared with a finer rule that is adapted anew at
each point. To first order, their difference Δ moves the posterior mean of any quantity by at most sd(Δ) of that
quantity's standard deviations. That holds for all the groups together, however their errors add up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.models.regression.integrated.integral import Rule
from consensus_bary.models.sharded import NodeLimits

MAX_ERROR = 0.05  # posterior standard deviations
_AIM = 0.02  # which leaves room for tails that a fit does not have yet
_LADDER = (3, 5, 7, 9, 11, 15, 21, 29, 41, 57, 81, 115)
_FINER = 2  # rungs up
_WIDENING = 1.2
_POINTS, _WORK = (24, 200), 2e7  # as far as this many rows times nodes times points allow


@dataclass(frozen=True)
class NodeChoice:
    """`under` gives the density under a rule, and `rows` is how many it visits."""

    under: Callable[[Rule], Density]
    limits: NodeLimits
    rows: int

    def fewest(self) -> tuple[int, ...]:
        return (_LADDER[0],) * len(self.limits.terms)

    def choose(self, fit: Mixture, least: tuple[int, ...], rng: np.random.Generator) -> Rule:
        """The first rule from `least` nodes up that is precise near the fit, or else the finest affordable."""
        anchor = tuple(fit.mean.tolist())
        if not least:
            return Rule()
        nodes, points = least, fit.mean + _WIDENING * (fit.sample(_POINTS[1], rng) - fit.mean)
        while True:
            some = points[: self._point_count(nodes)]
            reference = self.under(_finer(nodes))(some)

            def error(trial: tuple[int, ...], some: Array = some, reference: tuple = reference) -> float:
                """Refinement follows the gradient, so that must be precise too."""
                values, gradients = self.under(Rule(trial, anchor))(some)
                shift = (gradients - reference[1]).mean(0) @ fit.factor
                return max(_spread(values, reference[0]), float(np.linalg.norm(shift)))

            if not (raised := self._each_raised(nodes)) or error(nodes) < _AIM:
                return Rule(nodes, anchor)
            nodes = min(raised, key=error) if len(raised) > 1 else raised[0]

    def error(self, rule: Rule, draws: Array) -> float:
        """The most by which the rule may move a posterior mean, in standard deviations."""
        if not rule.nodes:
            return 0.0
        some = draws[:: max(len(draws) // self._point_count(rule.nodes), 1)]
        return _spread(self.under(rule)(some)[0], self.under(_finer(rule.nodes))(some)[0])

    def raised(self, rule: Rule) -> Rule | None:
        """The next rule up, with more nodes for as many factors as can be afforded."""
        nodes = rule.nodes
        for k in range(len(nodes)):
            nodes = next((trial for trial in self._each_raised(nodes) if trial[k] > nodes[k]), nodes)
        return Rule(nodes, rule.anchor) if nodes != rule.nodes else None

    def _each_raised(self, nodes: tuple[int, ...]) -> list[tuple[int, ...]]:
        raised = [(*nodes[:k], _up(nodes[k], 1), *nodes[k + 1 :]) for k in range(len(nodes))]
        return [trial for trial in raised if self._is_affordable(trial)]

    def _point_count(self, nodes: tuple[int, ...]) -> int:
        return int(np.clip(_WORK / (self.rows * self._count(nodes)), *_POINTS))

    def _count(self, nodes: tuple[int, ...]) -> int:
        return math.prod(count**terms for count, terms in zip(nodes, self.limits.terms, strict=True))

    def _is_affordable(self, nodes: tuple[int, ...]) -> bool:
        return max(nodes) <= _LADDER[-1 - _FINER] and self._count(nodes) <= self.limits.most


def _up(count: int, rungs: int) -> int:
    return _LADDER[_LADDER.index(count) + rungs]


def _finer(nodes: tuple[int, ...]) -> Rule:
    return Rule(tuple(_up(count, _FINER) for count in nodes))


def _spread(values: Array, reference: Array) -> float:
    """Infinite if either rule has no value at some point, for then it has not been checked."""
    is_defined = np.isfinite(values).all() and np.isfinite(reference).all()
    return float(np.std(values - reference, ddof=1)) if is_defined else math.inf
