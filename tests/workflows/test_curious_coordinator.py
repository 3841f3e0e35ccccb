"""The benchmark of what a coordinator can read from a site's answers."""

import json
from functools import partial
from pathlib import Path

import pytest

import consensus_bary as cb
from workflows.accuracy import curious_coordinator

pytestmark = [pytest.mark.release, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]


def test_no_row_is_recovered():
    curious_coordinator.main(["--quick", "--out", "out"])
    rows = json.loads(Path("out/curious_coordinator.json").read_text())
    assert [row["rows recovered"] for row in rows] == [0] * 6


@pytest.mark.parametrize("attempt", curious_coordinator.FIRST_EXCHANGE)
def test_the_same_attempts_succeed_where_a_site_lifts_its_rules(attempt, monkeypatch):
    monkeypatch.setattr(cb, "answer", partial(cb.answer, allow_small=True))
    assert curious_coordinator.play(attempt, 0)["rows recovered"] > 0
