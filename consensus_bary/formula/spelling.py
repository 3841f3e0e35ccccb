"""The code in a term, such as I(a^2): from R's operators to Python's, and from there to a syntax tree."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection

from consensus_bary.formula.functions import FUNCTIONS

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WHOLE = r"-?\d+(?:e\d+|L)?"
_PIECES = (
    rf"{_QUOTED}|%%|%/%|%in%|[&|^]|!(?!=)|(?P<bracket>[][(){{}}])|(?<![\w.])(?P<name>[^\W\d][\w.]*)"
    rf"|(?<=[(,=%])\s*(?P<range>{_WHOLE}\s*:\s*{_WHOLE})(?![\w.]|\s*\^)|(?<![\w.])(?P<whole>\d+L)\b"
)
# Python's `and`, `or` and `not` bind as R's &, | and ! do. A plus marks the right side of %%, %/% and %in%.
_OPERATORS = {"^": "**", "%%": "% +", "%/%": "// +", "%in%": "@ +", "&": " and ", "|": " or ", "!": " not "}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"}
_CONSTANTS |= {"Inf": "np.inf", "NA": "np.nan", "pi": "np.pi"}
_PACKAGES = "base|stats|splines|lme4|brms|mgcv|survival|rms|dplyr|forcats"


def without_quoted_text(text: str) -> str:
    """Of the same length, with underscores between each pair of quotes or backticks."""
    return re.sub(_QUOTED, lambda quoted: quoted[0][0] + "_" * (len(quoted[0]) - 2) + quoted[0][0], text)


def without_packages(text: str) -> str:
    """Of the same length, with splines::ns(x) as ns(x)."""
    return re.sub(rf"({_QUOTED})|\b(?:{_PACKAGES})::", lambda match: match[1] or " " * len(match[0]), text)


def as_python(code: str, columns: Collection[str]) -> str:
    """The term as Python would write it, which is also how its coefficients are named."""
    names: list[str] = []
    brackets = ["("]

    def translated(match: re.Match[str]) -> str:
        piece = match[0]
        before = code[: match.start()]
        after = code[match.end() :]
        if match["name"] and re.match(r"\s*=(?!=)", after):
            return "start" if piece == "from" else piece.replace(".", "_")  # an argument's name
        if piece[0] == "`" or (piece in columns and ("." in piece or keyword.iskeyword(piece))):
            names.append(piece.strip("`"))
            return f" __column{len(names) - 1}__ "
        if match["range"]:  # Python's own colons are in slices and dicts
            return f"seq({piece.replace(':', ',').replace('L', '')})" if brackets[-1] == "(" else piece
        if match["whole"]:
            return piece.removesuffix("L")
        if match["bracket"]:
            brackets[:] = [*brackets, piece] if piece in "([{" else brackets[:-1] or brackets
        if piece in columns or (piece in ("T", "F") and not re.search(r"\w\s*=\s*$", before)):
            return piece
        if piece.startswith(("as.", "is.")):
            return piece.replace(".", "_")
        return (_OPERATORS | _CONSTANTS).get(piece, piece)

    tree = ast.parse(re.sub(_PIECES, translated, code).replace("\n", " ").strip(), mode="eval")
    python = ast.unparse(_Precedence().visit(tree))
    return re.sub(r"__column(\d+)__", lambda match: _quoted(names[int(match[1])]), python)


def as_typed(tree: ast.AST) -> str:
    """The text of a syntax tree, with its columns under their own names."""
    return re.sub(r"\bQ\('(\w+)'\)", r"\1", ast.unparse(tree))


def syntax_tree(python: str, columns: Collection[str]) -> ast.expr:
    """With every column, and every name that can be nothing else, written as Q("name")."""
    text = re.sub(_QUOTED, lambda piece: f"Q({piece[0][1:-1]!r})" if piece[0][0] == "`" else piece[0], python)
    return _Columns(columns).visit(ast.parse(text, mode="eval").body)


def column_of(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return str(name)
    return None


def columns_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(name for node in ast.walk(tree) if (name := column_of(node)) is not None))


def _quoted(name: str) -> str:
    identifier = "_" + re.sub(r"\W", "_", name)
    is_plain = identifier.isidentifier() and unicodedata.is_normalized("NFKC", identifier)
    return f"`{name}`" if is_plain and not keyword.iskeyword(name) else f"Q({name!r})"


class _Precedence(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return ast.copy_location(joined, node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        node.op = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """In R, a * b %% 2 is a * (b %% 2)."""
        self.generic_visit(node)
        match node:
            case ast.BinOp(left, ast.Mod() | ast.FloorDiv() | ast.MatMult(), ast.UnaryOp(ast.UAdd(), right)):
                is_bare = left.col_offset == node.col_offset  # not in parentheses
                if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
                    left.right = _special(left.right, node.op, right)
                    return left
                return ast.copy_location(_special(left, node.op, right), node)
        return node


def _special(left: ast.expr, op: ast.operator, right: ast.expr) -> ast.expr:
    """One of R's operators between percent signs."""
    if isinstance(op, ast.MatMult):
        return ast.Call(ast.Name("is_element", ast.Load()), [left, right], [])
    return ast.BinOp(left, op, right)


class _Columns(ast.NodeTransformer):
    def __init__(self, columns: Collection[str]) -> None:
        self.columns = columns

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        self.generic_visit(node)
        node.func = function if isinstance(function, ast.Name) else node.func
        node.keywords = [option for option in node.keywords if option.arg != "na_rm"]  # rows are complete
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self.columns and (node.id in FUNCTIONS or node.id in vars(builtins)):
            return node
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(node.id)], [])
