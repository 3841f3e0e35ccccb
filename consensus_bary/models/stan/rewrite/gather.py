"""Move what a program computes from its data alone, such as `mean(x)`, into `transformed data`."""

from collections.abc import Iterator

from consensus_bary.models.stan.rewrite.flow import DENSITY_BLOCKS, Flow, adds_to_density
from consensus_bary.models.stan.rewrite.kinds import element_type, is_scalar, summary_type
from consensus_bary.models.stan.rewrite.rows import Rows, size_places
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor, code, declaration

_LATER_BLOCKS = ("parameters", *DENSITY_BLOCKS)
_ACROSS_ROWS = {"qr_thin_Q": "matrix", "qr_thin_R": "matrix", "crossprod": "matrix"}
_SIZES = {"int": [], "real": [], "vector": ["rows"], "row_vector": ["cols"], "matrix": ["rows", "cols"]}
_TAKE_SIZES = ("linspaced_", "one_hot_", "identity_", "sub_", "to_matrix", "reduce_sum", "head", "tail")


def gather(tree: t.Tree, rows: Rows) -> t.Tree:
    return _gather_expressions(_gather_statements(tree), rows)


def fix_counts(tree: t.Tree, rows: Rows) -> t.Tree:
    """Write out the number of all rows wherever it is a quantity, as in `1 / sqrt(N)`, and not a size."""
    flow = Flow(tree)
    editor = Editor(tree)

    def visit(node: t.Node) -> None:
        if _is_row_count(node, rows):
            editor.replace(node, str(rows.count))
        for child in _quantities(flow, node):
            visit(child)

    for statement in tree.statements(*_LATER_BLOCKS):
        visit(statement)
    return editor.result()


def _is_row_count(node: t.Node, rows: Rows) -> bool:
    if isinstance(node, t.Call) and node.name in ("size", "rows"):
        return isinstance(node.arguments[0], t.Name) and rows.axes.get(node.arguments[0].name) == 0
    return isinstance(node, t.Name) and node.name in rows.sizes


def _quantities(flow: Flow, node: t.Node) -> list[t.Node]:
    """A node's children, without those that may size, index or count something."""
    match node:
        case t.Compound():
            return node.body
        case t.Indexing():
            return [node.base]
        case t.Declaration() if node.type.element == "int":
            return []
        case t.Assignment() if element_type(flow, node.left) == "int":
            return []
        case t.Call() if node.name.startswith((*_TAKE_SIZES, "segment", "block")):
            return []
        case t.Call() if any(name.startswith(node.name) for name in flow.functions) or flow.called(node):
            return [argument for argument in node.arguments if not isinstance(argument, t.Name)]
    return [child for child in node.children if child not in size_places(node)]


def _gather_statements(tree: t.Tree) -> t.Tree:
    flow = Flow(tree)
    editor = Editor(tree)
    statements = tree.statements(*DENSITY_BLOCKS)
    local = set(flow.declared(*DENSITY_BLOCKS).values())
    varying = set(flow.declared("parameters").values())
    staying: set[t.Node] = {s for s in statements if _has_effects(s) or not flow.written(s) & local}
    while True:
        varying |= {variable for statement in staying for variable in flow.written(statement)}
        more = {s for s in statements if (flow.mentioned(s) | flow.written(s)) & varying} - staying
        if not more:
            break
        staying |= more
    moving = [statement for statement in statements if statement not in staying]
    for statement in moving:
        editor.replace(statement, "")
    editor.append("transformed data", [code(tree, statement) for statement in moving])
    return editor.result()


def _gather_expressions(tree: t.Tree, rows: Rows) -> t.Tree:
    flow = Flow(tree)
    editor = Editor(tree)
    fixed = flow.declared("data", "transformed data")
    carriers = flow.fed_by(fixed[size] for size in rows.sizes)

    def gathered(node: t.Node, loops: list[t.Compound]) -> Iterator[str]:
        kind = _result_type(flow, node) if flow.mentioned(node) & carriers else None
        varying = flow.mentioned(node) - set(fixed.values())
        loop = next((loop for loop in loops if {loop.counter} == varying), None)
        if kind and not varying:
            name = editor.new_name("from_all_rows")
            value = code(tree, node)
            editor.replace(node, name)
            yield declaration(kind, [f"{size}({value})" for size in _SIZES[kind]], name, value)
        elif kind in ("int", "real") and loop and loop.counter and isinstance(loop.header, t.Range):
            name = editor.new_name("from_all_rows")
            first, last = (code(tree, e) for e in loop.header.ends)
            editor.replace(node, entry := f"{name}[{loop.counter.name}]")
            yield declaration(kind, [last], name)
            yield f"for ({loop.counter.name} in {first}:{last}) {entry} = {code(tree, node)};"
        else:
            if (
                isinstance(node, t.Compound)
                and node.header
                and flow.mentioned(node.header) <= {*fixed.values()}
            ):
                loops = [*loops, node]
            for child in node.children:
                yield from gathered(child, loops)

    found = [line for statement in tree.statements(*_LATER_BLOCKS) for line in gathered(statement, [])]
    editor.append("transformed data", found)
    return editor.result()


def _result_type(flow: Flow, node: t.Node) -> str | None:
    """The type of a call that may look across rows, or of one fixed entry such as `y[1]`."""
    if isinstance(node, t.Indexing) and all(isinstance(index, t.Literal) for index in node.indexes):
        element = element_type(flow, node)
        return ("int" if element == "int" else "real") if is_scalar(flow, node) else None
    if not isinstance(node, t.Call) or _has_effects(node):
        return None
    returns = [function.returns for function in flow.called(node)]
    if len({kind.element for kind in returns}) == 1 and not any(kind.array_sizes for kind in returns):
        return returns[0].element if returns[0].element in _SIZES else None
    return _ACROSS_ROWS.get(node.name) or summary_type(flow, node)


def _has_effects(node: t.Node) -> bool:
    calls = (call.name for call in node.find(t.Call))
    only_in_density = any(name == "target" or name.endswith(("_lupdf", "_lupmf")) for name in calls)
    return only_in_density or any(map(adds_to_density, node.walk()))
