"""Which terms of a log density are likelihood, which are prior, and which are a sum of both."""

from collections.abc import Sequence

from consensus_bary.models.stan.rewrite.flow import Flow, contributions
from consensus_bary.models.stan.rewrite.kinds import is_scalar
from consensus_bary.models.stan.syntax import tree as t

PRIOR = "prior"
LIKELIHOOD = "likelihood"


class Terms:
    """Each `of_` method gives the set of parts that its argument holds. A constant has neither."""

    def __init__(self, flow: Flow, sizes: Sequence[str]) -> None:
        self.flow = flow
        self._carriers = flow.fed_by(flow.declared("data")[size] for size in sizes)
        self._following: set[t.Node] = set()  # a sum may hold itself, and a function call itself

    def of_statement(self, statement: t.Node) -> set[str]:
        return {part for pair in contributions(statement) for part in self.of_contribution(*pair)}

    def of_contribution(self, node: t.Node, holder: t.Node) -> set[str]:
        if self._per_row(holder):
            return {LIKELIHOOD}
        if isinstance(node, t.Increment):
            return {part for term in self.split(node.value) for part in self.of_term(term, holder)}
        if isinstance(node, t.Sampling):
            return self.of_term(node, holder)
        if not self._fed(node):
            return {PRIOR}
        functions = set(self.flow.called(node)) - self._following
        self._following |= functions
        parts = {part for function in functions for part in self.of_statement(function.body)}
        self._following -= functions
        return parts

    def of_term(self, term: t.Node, holder: t.Node) -> set[str]:
        if not self._fed(term):
            constant = not self.flow.mentioned(term)
            return {LIKELIHOOD} if self._per_row(holder) else set() if constant else {PRIOR}
        sources = [(value, place) for value, place in self.sources(term) if value not in self._following]
        values = {value for value, _ in sources}
        self._following |= values
        inner = [self.of_term(part, place) for value, place in sources for part in self.split(value)]
        self._following -= values
        return {LIKELIHOOD}.union(*inner)

    def split(self, value: t.Node) -> list[t.Node]:
        """The terms of a sum. One that holds a vector stays whole, since it repeats its scalars."""
        additive = isinstance(value, t.Operation) and set(value.operators) <= set("+-()")
        if isinstance(value, t.Operation) and additive and is_scalar(self.flow, value):
            return [term for operand in value.operands for term in self.split(operand)]
        return [value]

    def sources(self, term: t.Node) -> list[tuple[t.Node, t.Node]]:
        """What is added up in a real variable or returned by a function, each with its statement."""
        variable = self.flow.variable(term)
        if variable is None:
            functions = [f for f in self.flow.called(term) if not f.returns.rank]
            exits = [command for function in functions for command in function.find(t.Command)]
            return [(end.value, end) for end in exits if end.keyword == "return" and end.value]
        writes = self.flow.writes[variable]
        assignments = [write for write in writes if isinstance(write, t.Assignment)]
        if not writes or not is_scalar(self.flow, term) or self.flow.types[variable].element != "real":
            return []
        if any(write.operator not in ("=", "+=", "-=") for write in assignments):
            return []
        first = [(variable.value, writes[0])] if variable.value else []
        return first + [(write.value, write) for write in assignments]

    def _fed(self, *nodes: t.Node) -> bool:
        return bool(self.flow.mentioned(*nodes) & self._carriers)

    def _per_row(self, statement: t.Node) -> bool:
        return self._fed(*self.flow.headers[statement])
