"""Changes to a program's text that leave every line at its number, so Stan's messages need no translation."""

import re
from collections.abc import Sequence

from consensus_bary.models.stan.program import COMMENT_OR_STRING
from consensus_bary.models.stan.syntax.parser import parse
from consensus_bary.models.stan.syntax.tree import Node, Tree

_BLOCKS = [
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
]


class Editor:
    """Collects changes that do not overlap. Those at one place come out in the order they were made."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self._changes: list[tuple[int, int, str]] = []
        self._taken = set(re.findall(r"\w+", COMMENT_OR_STRING.sub(" ", tree.source)))

    def new_name(self, stem: str) -> str:
        name = stem
        number = 1
        while name in self._taken:
            name = f"{stem}_{(number := number + 1)}"
        self._taken.add(name)
        return name

    def insert(self, place: int, code: str) -> None:
        self._changes.append((place, place, code))

    def replace(self, node: Node, code: str) -> None:
        self._changes.append((node.start, node.end, code))

    def append(self, block: str, statements: Sequence[str]) -> None:
        """Add to the end of a block, which is made if the program has none."""
        if not statements:
            return
        if found := self.tree.block(block):
            self.insert(found.end - 1, f"  {' '.join(statements)} ")
        else:
            earlier = [b.end for b in self.tree.blocks if _BLOCKS.index(b.name) < _BLOCKS.index(block)]
            self.insert(max(earlier, default=0), f" {block} {{ {' '.join(statements)} }} ")

    def remove(self, *blocks: str) -> None:
        for block in self.tree.blocks:
            if block.name in blocks:
                self.replace(block, "")

    def result(self) -> Tree:
        source = self.tree.source
        pieces = []
        done = 0
        for start, end, code in sorted(self._changes, key=lambda change: change[:2]):
            pieces += [source[done:start], code, "\n" * source.count("\n", start, end)]
            done = end
        return parse("".join(pieces) + source[done:])


def code(tree: Tree, node: Node) -> str:
    """A node's text on one line, without comments."""
    text = tree.source[node.start : node.end]
    return " ".join(COMMENT_OR_STRING.sub(lambda m: m[0] if m[0][0] == '"' else " ", text).split())


def declaration(element: str, sizes: Sequence[str], name: str, value: str = "") -> str:
    """The declaration of a variable with a plain element type, and a size for each axis."""
    arrays = len(sizes) - ("vector" in element) - 2 * ("matrix" in element)
    array = f"array[{', '.join(sizes[:arrays])}] " if arrays else ""
    own = f"[{', '.join(sizes[arrays:])}]" if sizes[arrays:] else ""
    return f"{array}{element}{own} {name}{f' = {value}' if value else ''};"
