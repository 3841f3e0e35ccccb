"""Raise a program's likelihood to a power: whatever the rows feed is likelihood, and the rest is prior.

A statement that is all likelihood is tempered whole, by how much it changed `target()`. In one that also
holds a prior, each term that the rows feed is multiplied, in whichever variable or function it arises.
"""

import re
from collections.abc import Sequence

from consensus_bary.models.stan.model import POWER
from consensus_bary.models.stan.rewrite.flow import Flow, arguments, contributions
from consensus_bary.models.stan.rewrite.kinds import is_array
from consensus_bary.models.stan.rewrite.terms import LIKELIHOOD, PRIOR, Terms
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor

_DISCRETE = re.compile("bernoulli|binomial|categorical|discrete|hypergeo|multinomial|ordered|poisson|yule")


def temper(tree: t.Tree, sizes: Sequence[str]) -> tuple[t.Tree, str, bool]:
    """The tempered program, the name of its power, and whether the rows feed its density at all."""
    tempering = _Tempering(tree, sizes)
    return tempering.result(), tempering.power, tempering.found_likelihood


class _Tempering:
    def __init__(self, tree: t.Tree, sizes: Sequence[str]) -> None:
        self.flow = Flow(tree)
        self.editor = Editor(tree)
        self.terms = Terms(self.flow, sizes)
        self.power, self._before = self.editor.new_name(POWER), self.editor.new_name("target_before")
        self.found_likelihood = False
        self._opened: set[t.Node] = set()  # variables and functions that are tempered inside
        self._given_power: set[t.Node] = set()  # the calls that want that

    def result(self) -> t.Tree:
        tree = self.flow.tree
        for statement in tree.statements("transformed parameters"):
            self._statement(statement, whole=False)
        for statement in tree.statements("model"):
            self._statement(statement, whole=True)
        for node in tree.walk():
            if self._opened.intersection(self.flow.called(node)):
                self._pass(node, self.power if node in self._given_power else "1.0")
        self.editor.append("data", [f"real<lower=0> {self.power};"])
        return self.editor.result()

    def _statement(self, statement: t.Node, whole: bool) -> None:
        """`whole` is off in loops and functions, where stanli takes quadratic time over `target()`."""
        parts = self.terms.of_statement(statement)
        if LIKELIHOOD not in parts:
            return
        self.found_likelihood = True
        if whole and PRIOR not in parts and _suits_difference(statement):
            self._by_difference(statement)
            return
        for node, holder in contributions(statement):
            if holder is statement and LIKELIHOOD in self.terms.of_contribution(node, holder):
                self._contribution(node, holder)
        if isinstance(statement, t.Compound):
            for inner in statement.body:
                self._statement(inner, whole and statement.keyword not in ("for", "while"))

    def _contribution(self, node: t.Node, holder: t.Node) -> None:
        if isinstance(node, t.Increment):
            self._sum(node.value, holder)
        elif not isinstance(node, t.Sampling):
            for function in self._open_functions(node):
                self._statement(function.body, whole=False)
        elif PRIOR in self.terms.of_contribution(node, holder):
            self._open(node)
        elif node.truncation:
            self._by_difference(node)
        else:
            self._as_increment(node)

    def _sum(self, value: t.Node, holder: t.Node) -> None:
        terms = {term: self.terms.of_term(term, holder) for term in self.terms.split(value)}
        if all(parts == {LIKELIHOOD} for parts in terms.values()):
            terms = {value: {LIKELIHOOD}}
        for term, parts in terms.items():
            if parts == {LIKELIHOOD}:
                self.editor.insert(term.start, f"({self.power} * {'sum' * is_array(self.flow, term)}(")
                self.editor.insert(term.end, "))")
            elif LIKELIHOOD in parts:
                self._open(term)

    def _open(self, term: t.Node) -> None:
        """Temper a variable or a function that adds a prior to a likelihood, at the places where it does."""
        variable = self.flow.variable(term)
        if variable not in self._opened and (variable or self._open_functions(term)):
            self._opened |= {variable} if variable else set()
            for value, holder in self.terms.sources(term):
                self._sum(value, holder)

    def _open_functions(self, call: t.Node) -> list[t.Function]:
        """Give the power to a call's functions. Returns those that did not have it yet."""
        self._given_power.add(call)
        new = [function for function in self.flow.called(call) if function not in self._opened]
        self._opened.update(new)
        for function in new:
            if function.arguments:
                self.editor.insert(function.arguments[-1].end, f", data real {self.power}")
        return new

    def _pass(self, node: t.Node, power: str) -> None:
        call = node.distribution if isinstance(node, t.Sampling) else node
        given = arguments(call)
        if given:
            density = isinstance(call, t.Call) and re.search("_(lu?p[dm]f|lc?cdf|cdf)$", call.name)
            barred = "|" in self.flow.tree.source[given[-1].end : call.end]
            separator = ", " if len(given) > 1 or not density else "" if barred else " | "
            self.editor.insert(call.end - 1, separator + power)
        else:
            self.editor.insert(call.end - 1, power)

    def _by_difference(self, statement: t.Node) -> None:
        self.editor.insert(statement.start, f"{{ real {self._before} = target(); ")
        self.editor.insert(statement.end, f" target += ({self.power} - 1) * (target() - {self._before}); }}")

    def _as_increment(self, node: t.Sampling) -> None:
        call = node.distribution
        own = self.flow.called(node)
        discrete = own[0].name.endswith("_lpmf") if own else _DISCRETE.search(call.name)
        # An _lp function may not drop constants.
        in_model = any(node in statement.walk() for statement in self.flow.tree.statements("model"))
        suffix = ("_lu" if in_model else "_l") + ("pmf" if discrete else "pdf")
        self.editor.insert(node.start, f"target += {self.power} * {call.name}{suffix}(")
        first = call.arguments[0].start if call.arguments else call.end - 1
        self.editor.replace(t.Node(node.outcome.end, first), " | ")


def _suits_difference(statement: t.Node) -> bool:
    """Under `target()`, stanli vectorises only loops of bare densities, and others run far slower."""

    def bare(node: t.Node) -> bool:
        if isinstance(node, t.Compound):
            return not node.keyword and all(map(bare, node.body))
        return isinstance(node, t.Sampling) or (
            isinstance(node, t.Increment) and isinstance(node.value, t.Call)
        )

    if any(node.truncation for node in statement.find(t.Sampling)):
        return True  # it has no other way
    loops = [
        node for node in statement.find(t.Compound) if node.keyword == "for" and any(contributions(node))
    ]
    return not isinstance(statement, t.Declaration) and all(bare(loop.body[0]) for loop in loops)
