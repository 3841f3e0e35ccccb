"""A program that computes only some of its generated quantities, so that the others cannot make it fail."""

from collections.abc import Iterable

from consensus_bary.models.stan.rewrite.flow import Flow
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor

BLOCK = "generated quantities"


def generating_only(tree: t.Tree, names: Iterable[str]) -> t.Tree:
    """It keeps what these variables are computed from, and every `reject`, `break` and other check."""
    flow = Flow(tree)
    editor = Editor(tree)
    nodes = (node for statement in tree.statements(BLOCK) for node in statement.walk())
    simple = [node for node in nodes if isinstance(node, t.Declaration | t.Assignment | t.Command)]
    needed = {flow.declared(BLOCK)[name] for name in names}
    while True:
        kept = {statement for statement in simple if flow.written(statement) & needed or _controls(statement)}
        used = flow.mentioned(*kept, *(header for statement in kept for header in flow.headers[statement]))
        used |= {variable for statement in kept for variable in flow.written(statement)}
        if used <= needed:
            break
        needed |= used

    def prune(statement: t.Node) -> None:
        if kept.isdisjoint(statement.walk()):
            editor.replace(statement, "{ }")
        elif isinstance(statement, t.Compound):
            for part in statement.body:
                prune(part)

    for statement in tree.statements(BLOCK):
        prune(statement)
    return editor.result()


def _controls(statement: t.Node) -> bool:
    if not isinstance(statement, t.Command):
        return False
    return not (isinstance(statement.value, t.Call) and statement.value.name == "print")
