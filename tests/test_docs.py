"""Each page's examples, top to bottom in one folder.

Python blocks run, and so do shell blocks that start with `consensus-bary`. A comment above a block can say
`not run`, or `file: NAME` to save it.

A text block that comes next in the same section is part of what the example prints, unless it is a command.
Every run must end `ok`, unless that block, or a comment beside `.verdict`, shows another verdict.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import warnings
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest
import typer

import consensus_bary as cb
from consensus_bary.cli import app, main
from consensus_bary.core.settings import NEURAL_MODULE
from tests.printed import differences
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHOWN_VERDICT = re.compile(r"(?:^Verdict: |\.verdict\b.*# )(ok|unverified|warning|failed)\b", re.MULTILINE)
STARTS_A_RUN = re.compile(r"cb\.(run|combine|update)\(|consensus-bary (run|combine|update) ")


@dataclass
class Step:
    line: int
    note: str
    language: str
    code: str
    shown: str


def steps(text):
    blocks = list(BLOCK.finditer(text))
    for block, following in zip(blocks, [*blocks[1:], None], strict=False):
        note, language, code = block.groups("")
        runs = language == "python" or (language == "sh" and code.startswith("consensus-bary"))
        if note.startswith("file: ") or (runs and note != "not run"):
            line = text.count("\n", 0, block.start()) + 1
            yield Step(line, note, language, code, shown_output(text, block, following) if runs else "")


def shown_output(text, block, following):
    if following is None or "\n#" in text[block.end() : following.start()]:
        return ""
    note, language, code = following.groups("")
    return code if language == "text" and note != "not run" and not code.startswith("consensus-bary") else ""


def finished_runs():
    return {(path, path.stat().st_mtime_ns) for path in Path().rglob("metrics.json")}


def plain_commands(code):
    """Return the words of each line, unless the block needs a shell."""
    lines = code.replace("\\\n", " ").splitlines()
    unquoted = re.sub("'[^']*'|\"[^\"$`]*\"", "", "\n".join(lines))
    is_plain = all(line.startswith("consensus-bary ") for line in lines)
    needs_shell = not is_plain or re.search(r"""[]["'`$|&;<>(){}*?~#]""", unquoted)
    return [] if needs_shell else list(map(shlex.split, lines))


def status_of(words):
    """Run a command in this process, since a new one would spend most of its time on imports."""
    import_module(NEURAL_MODULE)
    with mock.patch("sys.argv", words), warnings.catch_warnings(), pytest.raises(SystemExit) as ending:
        main()
    return ending.value.code


def execute(step, names, capfd):
    """What it printed."""
    if step.note.startswith("file: "):
        Path(step.note.removeprefix("file: ")).write_text(step.code)
    elif step.language == "python":
        exec(compile(step.code, f"the example at line {step.line}", "exec"), names)
    elif commands := plain_commands(step.code):
        for words in commands:
            assert status_of(words) == 0, capfd.readouterr().err
    else:
        done = subprocess.run(["sh", "-ec", step.code], check=False)
        assert done.returncode == 0, capfd.readouterr().err
    printed = capfd.readouterr()
    return printed.err + printed.out


def faults_of(text, capfd):
    names = {}
    for step in steps(text):
        before = finished_runs()
        printed = execute(step, names, capfd)
        runs = [json.loads(path.read_text(encoding="utf-8")) for path, _ in finished_runs() - before]
        expected = set(SHOWN_VERDICT.findall(step.code + step.shown)) or {"ok"}
        faults = differences(step.shown, printed)
        if (runs or STARTS_A_RUN.search(step.code)) and {run["verdict"] for run in runs} != expected:
            found = [(run["verdict"], *run["reasons"]) for run in runs]
            faults.append(f"The page has the verdict {' and '.join(expected)}, and the runs {found}.")
        if faults:
            yield "\n".join([f"The example at line {step.line}:", *faults, f"```text\n{printed}```"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(steps(page.read_text(encoding="utf-8")))],
    ids=lambda page: page.name,
)
def test_examples_run(page, monkeypatch, capfd):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("COLUMNS", "110")
    if faults := list(faults_of(page.read_text(encoding="utf-8"), capfd)):
        pytest.fail("\n\n".join(faults), pytrace=False)


def page_with(verdict, after=""):
    metrics = json.dumps({"verdict": verdict, "reasons": []})
    return f"```python\nfrom pathlib import Path\nPath('metrics.json').write_text('{metrics}')\n{after}```\n"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (page_with("ok"), None),
        (page_with("warning"), "the runs [('warning',)]"),
        (page_with("warning", "# result.verdict  # warning\n"), None),
        (page_with("ok", "# result.verdict  # warning\n"), "the verdict warning"),
        (page_with("failed", "print('Verdict: failed.')\n") + "```text\nVerdict: failed.\n```\n", None),
        ("```python\n# cb.run() that saved nothing\n```\n", "the runs []"),
        ("```python\nprint(1)\n```\nIt prints:\n```text\n2\n```\n", "```text\n1\n```"),
        ("```python\nprint(1)\n```\n## Next\n```text\n2\n```\n", None),
        ("```python\nprint(1)\n```\n```text\nconsensus-bary run bike\n```\n", None),
        ("```sh\nconsensus-bary 2>/dev/null || true; echo 1\n```\n```text\n2.5 nats\n```\n", "2.5 nats"),
    ],
)
def test_a_page_is_held_to_what_it_shows(text, fault, capfd):
    faults = list(faults_of(text, capfd))
    assert [fault in found for found in faults] == [True] if fault else faults == []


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


@pytest.mark.slow
def test_the_command_on_the_sites_page_answers_a_request(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    command, policy, *_ = BLOCK.finditer((ROOT / "docs" / "sites.md").read_text(encoding="utf-8"))
    Path("policy.toml").write_text(policy[3])
    Path("patients.csv").write_text("age,died\n" + "".join(f"{age},{age % 2}\n" for age in range(20, 80)))
    cb.study(".", formula="died ~ age", family="bernoulli", sites="north,south")
    subprocess.run(["sh", "-ec", command[3]], check=True)
    Path("north.json").rename("answers/north.json")
    assert cb.study(".").sites == ["south"]
