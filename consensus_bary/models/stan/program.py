"""A Stan program as one self-contained text, which can be hashed and sent to another machine."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from consensus_bary.core import InputError
from consensus_bary.readers.text import read_text

if TYPE_CHECKING:
    from consensus_bary.models.stan.syntax.tree import Tree

COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_INCLUDE = re.compile(r"""#include\s+(?:"([^"]+)"|<([^>]+)>|'([^']+)'|(\S+))""")
_LOCATION = re.compile(r"'(?:string|[^']*model\.stan)', line (\d+)")  # as stanli and CmdStan name a program


@dataclass(frozen=True)
class Program:
    name: str
    source: str
    origins: tuple[tuple[str, int], ...]  # the file and line that each line of the source came from

    @classmethod
    def read(cls, path: Path, source: str | None = None) -> "Program":
        """Given its `source`, the path only names the program, and says where its includes are."""
        lines = list(_expanded_lines((path,), source))
        return cls(str(path), "".join(text + "\n" for text, _ in lines), tuple(origin for _, origin in lines))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()

    @property
    def tree(self) -> "Tree":
        """Only the client parses, and only a user's program: building the parser takes a moment."""
        from consensus_bary.models.stan.syntax.parser import parse

        try:
            return parse(self.source)
        except InputError as error:
            raise InputError(self.locate(str(error))) from None

    def declared(self, block: str) -> dict[str, str]:
        """Variables and their element types."""
        return {name: kind.element for name, kind in self.tree.declared(block).items()}

    def words(self, block: str) -> set[str]:
        """The names and keywords in a block such as "transformed data", which needs no parse."""
        body = self._code[self._blocks.get(block, slice(0, 0))].partition("{")[2]
        return set(re.findall(r"[A-Za-z]\w*", body))

    @property
    def derives_quantities(self) -> bool:
        return bool(self.words("transformed parameters") or self.words("generated quantities"))

    def without_generated_quantities(self) -> "Program":
        span = self._blocks.get("generated quantities", slice(0, 0))
        return replace(self, source=self.source[: span.start] + self.source[span.stop :])

    def locate(self, message: str) -> str:
        """Stan's message, with line numbers that refer to the user's own files."""

        def original(match: re.Match[str]) -> str:
            file, line = self.origins[min(int(match[1]), len(self.origins)) - 1]
            return f"{file}, line {line}"

        return _LOCATION.sub(original, message).strip() if self.origins else message.strip()

    @cached_property
    def _code(self) -> str:
        return _blank_comments(self.source)

    @cached_property
    def _blocks(self) -> dict[str, slice]:
        blocks = {}
        depth = 0
        start = 0
        name = ""
        for brace in re.finditer(r"[{}]", self._code):
            if depth == 0:
                name = " ".join(self._code[start : brace.start()].split())
            depth += 1 if brace[0] == "{" else -1
            if depth == 0:
                blocks[name] = slice(start, brace.end())
                start = brace.end()
        return blocks


def _blank_comments(source: str) -> str:
    """The source with comments and strings turned to spaces, so that positions stay the same."""
    return COMMENT_OR_STRING.sub(lambda match: re.sub(r"[^\n]", " ", match[0]), source)


def _expanded_lines(
    trail: tuple[Path, ...], source: str | None = None
) -> Iterator[tuple[str, tuple[str, int]]]:
    path = trail[-1]
    source = source or read_text(path)
    lines = zip(source.split("\n"), _blank_comments(source).split("\n"), strict=True)
    for number, (line, code) in enumerate(lines, start=1):
        origin = (str(path), number)
        done = 0
        while (start := code.find("#include", done)) >= 0 and (match := _INCLUDE.match(line, start)):
            included = _find_include(next(name for name in match.groups() if name), trail, number)
            yield line[done:start], origin
            yield from _expanded_lines((*trail, included))
            done = match.end()
        yield line[done:], origin


def _find_include(name: str, trail: tuple[Path, ...], line: int) -> Path:
    """stanc joins its include path to any name, even to one that starts with a slash."""
    place = f"{trail[-1]}, line {line}"
    folders = (trail[0].parent, trail[-1].parent)
    for file in (*(folder / name.lstrip("/") for folder in folders), folders[0] / name):
        if file.is_file():
            if file.resolve() in [path.resolve() for path in trail]:
                raise InputError(f"{place}: {name} includes itself. Remove one of the #include lines.")
            return file
    raise InputError(f"{place}: the included file {name} is not in {trail[0].parent}. Put it there.")
