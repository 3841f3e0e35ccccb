import sys
import types
from itertools import islice

import pytest
from rich.console import Console

from consensus_bary.output import progress
from consensus_bary.output.progress import ProgressDisplay, Stage, log_times
from tests.support import wait_until


@pytest.mark.parametrize(
    ("done", "total", "elapsed", "line"),
    [
        (1, 4, 10, "Work: 25%, about 30 s left"),
        (1, 100, 10, "Work: 1%, about 16 min left"),
        (9, 4, 10, "Work: 99%, about 1 s left"),
        (0, 4, 3, "Work: 0%, 3 s so far"),
        (5, None, 7_200, "Work: 2.0 h so far"),
    ],
)
def test_a_stage_says_where_it_is(done, total, elapsed, line):
    (stage := Stage("Work", started=0)).update(done, total)
    assert stage.line(elapsed) == line


def test_a_log_gets_lines_while_a_stage_runs(capsys, monkeypatch):
    assert list(islice(log_times(), 8)) == [1, 2, 4, 8, 16, 32, 60, 60]
    monkeypatch.setattr(progress, "_FIRST_LINE", 0.01)
    with ProgressDisplay(True).stage("name", "[bold]Work") as update:
        update(1, 2)
        wait_until(lambda: "[bold]Work: 50%, about" in capsys.readouterr().err, "a line of progress")


def test_a_notebook_gets_one_display(capsys, monkeypatch):
    displays = []

    def display(content, raw, display_id):
        displays.append(versions := [content["text/plain"]])
        return types.SimpleNamespace(update=lambda content, raw: versions.append(content["text/plain"]))

    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "Console", lambda **options: Console(force_jupyter=True, **options))
    shown = ProgressDisplay(True)
    for description in ("First", "Second"):
        with shown.stage("name", description):
            shown.say("A note")
    ((*_, last),) = displays
    assert [line.partition(":")[0] for line in last.split("\n")] == ["A note", "First", "A note", "Second"]
    assert capsys.readouterr() == ("", "")
