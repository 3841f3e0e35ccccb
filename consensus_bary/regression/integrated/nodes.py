"""How many nodes a quadrature needs, and the error that they leave.

Importance weights see only the approximate density, so it is compared with a finer rule that is adapted anew
at each point. The error is that of all the groups together, however their own errors add up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.numerics.scores import stand_in_error
from consensus_bary.models.sharded import NodeLimits
from consensus_bary.regression.integrated.integral import Rule

Nodes = tuple[int, ...]
_AIM = 0.03  # at points from a widened fit, which leaves room for tails that it does not have yet
_WIDENING = 1.2
_CHOOSING_POINTS = 24
_LADDER = (3, 5, 7, 9, 11, 15, 21, 29, 41, 57, 81, 115)
_FINER = 2  # rungs up
_CHECKED_POINTS = (32, 400)
_WORK = 1e7  # rows times nodes times points


@dataclass(frozen=True)
class NodeChoice:
    """`under` gives the density under a rule, and `rows` is how many it visits."""

    under: Callable[[Rule], Density]
    limits: NodeLimits
    rows: int

    def fewest(self) -> Nodes:
        return (_LADDER[0],) * len(self.limits.terms)

    def choose(self, fit: Mixture, nodes: Nodes, rng: np.random.Generator, slack: float = 1.0) -> Rule:
        """The first rule from these nodes up that is precise near the fit, or else the finest affordable."""
        if not nodes:
            return Rule()
        anchor = tuple(fit.mean.tolist())
        points = fit.mean + _WIDENING * (fit.sample(_CHOOSING_POINTS, rng) - fit.mean)
        evaluate = cache(lambda rule: self.under(rule)(points))

        def error(trial: Nodes, reference: Rule) -> float:
            return _error(evaluate(Rule(trial, anchor)), evaluate(reference), fit.factor)

        while raised := self._each_raised(nodes):
            # An anchored rule is the cheaper reference, so it is asked first.
            references = Rule(_finer(nodes), anchor), Rule(_finer(nodes))
            if not (
                failed := next((one for one in references if not error(nodes, one) < slack * _AIM), None)
            ):
                break
            nodes = raised[int(np.argmin([error(trial, failed) for trial in raised])) if raised[1:] else 0]
        return Rule(nodes, anchor)

    def error(self, rule: Rule, draws: Array, fit: Mixture | None) -> float:
        """The most by which the rule may move a mean, in standard deviations. `fit` is given if it is the
        draws' source, and so rests on the gradient too.
        """
        if not rule.nodes:
            return 0.0
        count = int(np.clip(_WORK / (self.rows * self.count(rule.nodes)), *_CHECKED_POINTS))
        some = draws[:: max(len(draws) // count, 1)]
        used, finer = (self.under(one)(some) for one in (rule, finer_than(rule)))
        return _error(used, finer, fit.factor if fit else np.zeros((draws.shape[1], 1)))

    def raised(self, rule: Rule) -> Rule | None:
        """The next rule up, with more nodes for as many factors as can be afforded."""
        nodes = rule.nodes
        for k in range(len(nodes)):
            nodes = next((trial for trial in self._each_raised(nodes) if trial[k] > nodes[k]), nodes)
        return Rule(nodes, rule.anchor) if nodes != rule.nodes else None

    def _each_raised(self, nodes: Nodes) -> list[Nodes]:
        raised = [(*nodes[:k], _up(nodes[k], 1), *nodes[k + 1 :]) for k in range(len(nodes))]
        return [
            trial
            for trial in raised
            if max(trial) <= _LADDER[-1 - _FINER] and self.count(trial) <= self.limits.most
        ]

    def count(self, nodes: Nodes) -> int:
        return math.prod(count**terms for count, terms in zip(nodes, self.limits.terms, strict=True))


def _up(count: int, rungs: int) -> int:
    return _LADDER[_LADDER.index(count) + rungs]


def finer_than(rule: Rule) -> Rule:
    """Against which a rule is checked."""
    return Rule(_finer(rule.nodes))


def _finer(nodes: Nodes) -> Nodes:
    return tuple(_up(count, _FINER) for count in nodes)


def _error(used: tuple[Array, Array], finer: tuple[Array, Array], factor: Array) -> float:
    with np.errstate(invalid="ignore"):
        return stand_in_error(used[0] - finer[0], (used[1] - finer[1]) @ factor)
