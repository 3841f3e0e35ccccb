"""Parts of Stan that stanli lacks and published programs use, written in the Stan that it has."""

from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor

# Cholesky's factor has the positive diagonal of Stan's R. A second pass regains lost digits.
_QR = (
    "matrix {name}_pass(matrix x) {{ return cholesky_decompose(crossprod(x))'; }} "
    "matrix {name}_R(matrix x) {{ matrix[cols(x), cols(x)] r = {name}_pass(x); "
    "return {name}_pass(x * inverse(r)) * r; }} "
    "matrix {name}_Q(matrix x) {{ return x * inverse({name}_R(x)); }}"
)
_ADDED_TYPES = ("real", "vector", "row_vector", "matrix", "array[] real")
# The log Jacobian of a lower bound is its argument. In pieces, since the transform takes their exponentials.
_AS_BOUND = "return lower_bound_jacobian(rep_vector({total} / 64, 64), 0)[1];"


def supplemented(tree: t.Tree, through_target: bool = True) -> t.Tree:
    editor = Editor(tree)
    editor.append("functions", _thin_qr(editor) + _jacobians(editor, through_target))
    return editor.result()


def _thin_qr(editor: Editor) -> list[str]:
    name = editor.new_name("thin_qr")
    calls = [call for call in editor.tree.find(t.Call) if call.name in ("qr_thin_Q", "qr_thin_R")]
    for call in calls:
        editor.replace(t.Node(call.start, call.start + len("qr_thin")), name)
    return [_QR.format(name=name)] if calls else []


def _jacobians(editor: Editor, through_target: bool) -> list[str]:
    """Sampling always counts the Jacobian, so it may go to the target, by way of an `_lp` function.

    Such a function cannot call Stan's own `_jacobian` functions. The slower way goes through one of those.
    """
    tree = editor.tree
    add = editor.new_name("add_jacobian") + ("_lp" if through_target else "_jacobian")
    increments = [node for node in tree.find(t.Increment) if node.total == "jacobian"]
    if not increments:
        return []
    for node in increments:
        editor.replace(t.Node(node.start, node.value.start), f"{{ real {add}_value = {add}(")
        editor.replace(t.Node(node.value.end, node.end), "); }")
    if not through_target:
        totals = {kind: "x" if kind == "real" else "sum(x)" for kind in _ADDED_TYPES}
        return [f"real {add}({kind} x) {{ {_AS_BOUND.format(total=x)} }}" for kind, x in totals.items()]
    own = {function.name for function in tree.find(t.Function) if function.name.endswith("_jacobian")}
    named: list[t.Function | t.Call] = [*tree.find(t.Function), *tree.find(t.Call)]
    for use in named:
        if use.name in own:
            editor.insert(tree.source.index(use.name, use.start) + len(use.name), "_lp")
    # stanli cannot overload a void function.
    return [f"real {add}({kind} x) {{ target += x; return 0; }}" for kind in _ADDED_TYPES]
