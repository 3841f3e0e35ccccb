"""R's %in% between terms. formulaic reads a %in% b as b + b:a, and R as the interaction alone."""

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

_PRECEDENCE = 250  # between those of * and :


class Nesting(DefaultOperatorResolver):
    def __init__(self, outer_first: bool) -> None:
        """With `outer_first`, b %in% a is named a:b, as the inner groups of a/b are."""
        super().__init__()
        self._outer_first = outer_first

    @property
    def operators(self) -> list[Operator]:
        nested = Operator("in", arity=2, precedence=_PRECEDENCE, associativity="left", to_terms=self._nested)
        return [nested, *(operator for operator in super().operators if operator.symbol != "in")]

    def _nested(self, inner: OrderedSet[Term], outer: OrderedSet[Term]) -> OrderedSet[Term]:
        around = Term(factor for term in outer for factor in term.factors)
        return OrderedSet(around * term if self._outer_first else term * around for term in inner)
