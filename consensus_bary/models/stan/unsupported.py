"""What stanli lacks, in the words of the user's program. Its own messages speak of its internals."""

import re

from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.syntax import tree as t

# A word of a declared type, what it is called, and what serves instead.
_TYPES = (
    ("tuple", "tuples", "Use separate variables, or return a vector."),
    ("complex", "complex numbers", "Keep the real and imaginary parts apart."),
    ("stochastic", "stochastic matrices", "Declare an array of simplexes."),
)
_FUNCTION_CURES = {"qr_Q": "Use `qr_thin_Q`.", "qr_R": "Use `qr_thin_R`."}
_OTHER_CURE = "Write it with other functions, or compute it beforehand and pass it as data."


def is_unsupported(message: str) -> bool:
    return "unsupported" in message or message.startswith("mir:")


def describe_unsupported(program: Program, message: str) -> str:
    node, what, cure = _culprit(program.tree, message)
    place = program.locate(f"'string', line {program.tree.line(node)}") if node else program.name
    return f"{place}: stanli, which evaluates the log density for both engines, lacks {what}. {cure}"


def _culprit(tree: t.Tree, message: str) -> tuple[t.Node | None, str, str]:
    if function := re.search(r"unsupported function ([a-z]\w*)", message):
        call = next((call for call in tree.find(t.Call) if call.name == function[1]), None)
        return call, f"the function `{function[1]}`", _FUNCTION_CURES.get(function[1], _OTHER_CURE)
    # A message that names no type comes from a tuple in a function, or from checking a stochastic matrix.
    named = [lack for lack in _TYPES if lack[0] in message.lower()]
    for word, what, cure in named or (_TYPES if message.startswith("mir:") else ()):
        if declared := next((kind for kind in tree.find(t.Type) if word in kind.element), None):
            return declared, what, cure
    if named:
        return None, *named[0][1:]
    return None, f"something here ({message})", "Write it with plain real variables, vectors and matrices."
