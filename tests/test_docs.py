"""Each page's examples, top to bottom in one folder.

Python blocks run, and so do shell blocks that start with `consensus-bary`. A comment above a block can say
`not run`, or `file: NAME` to save it.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import consensus_bary as cb
from consensus_bary.cli import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def steps(page):
    for note, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        runs = language == "python" or (language == "sh" and code.startswith("consensus-bary"))
        if note.startswith("file: ") or (runs and note != "not run"):
            yield note, language, code


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_examples_run(page, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for note, language, code in steps(page):
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
    assert all(value.verdict != "failed" for value in names.values() if isinstance(value, cb.Result))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option_and_function():
    commands = typer.main.get_command(app).commands.values()
    names = [option.opts[0] for command in commands for option in command.params if option.opts[0][0] == "-"]
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in (*names, *cb.__all__) if name not in text] == []
