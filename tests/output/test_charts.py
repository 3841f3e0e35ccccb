"""The page's images, read back as a reader would: by their ticks."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consensus_bary.output.report.as_matplotlib import to_matplotlib
from consensus_bary.output.report.as_svg import choose_ticks, to_svg
from consensus_bary.output.report.chart import Axis, Chart, Mark, Panel, Style
from consensus_bary.output.report.posterior_plots import pair
from consensus_bary.output.report.run_plots import shard_health

LINE = Style("red", 1)


def number(text):
    return float(text.replace("\N{MINUS SIGN}", "-") or 0)


def elements(chart, tag):
    return ElementTree.fromstring(to_svg(chart)).findall(f".//{{*}}{tag}")


def red_strokes(chart):
    (path,) = (path for path in elements(chart, "path") if path.get("stroke") == "red")
    return [np.array(part.split(), float).reshape(-1, 2) for part in path.get("d").split("M")[1:]]


@settings(derandomize=True, max_examples=300)
@given(st.floats(-1, 1), st.integers(0, 11), st.floats(-30, 30), st.integers(2, 8))
def test_ticks_say_where_they_stand(centre, digits, power, intervals):
    span = 10.0**power
    low = centre * span * 10**digits
    named, offset = choose_ticks(Axis(intervals=intervals), low, low + span)
    assert 2 <= len({name for _, name in named}) == len(named) <= 2 * intervals + 2
    for value, name in named:
        assert low - 1e-3 * span <= value <= low + 1.001 * span
        assert abs(number(name) + number(offset) - value) < 1e-3 * span


@pytest.mark.parametrize("y_axis", [Axis(), Axis(start=90, end=0), Axis(start=0.1, end=1e3, scale="log")])
def test_a_line_lies_where_matplotlib_puts_it_and_where_its_ticks_say(y_axis):
    points = np.array([[-3.0, 0.5], [1.0, 70.0], [2.5, 8.0]])
    chart = Chart("", [Panel([Mark(*points.T, LINE)], y=y_axis)])
    (drawn,), (axes,), ((_, _, width, height),) = red_strokes(chart), to_matplotlib(chart).axes, chart.boxes()
    shares = (axes.transData - axes.transAxes).transform(points)
    np.testing.assert_allclose(drawn, shares * [width, -height] + [0, height], atol=0.06)
    ticks = [text for text in elements(chart, "text") if text.get("text-anchor") == "middle"]
    scale = np.polyfit([float(tick.get("x")) for tick in ticks], [number(tick.text) for tick in ticks], 1)
    np.testing.assert_allclose(np.polyval(scale, drawn[:, 0]), points[:, 0], atol=0.01)


def test_a_gap_lifts_the_pen_and_a_line_that_only_crosses_the_view_is_kept():
    x = [-300, -200, -100, 100, 200, 300, np.nan, 0.2, 0.4]
    chart = Chart("", [Panel([Mark(x, np.arange(9), LINE)], Axis("", 0, 1))])
    assert [len(stroke) for stroke in red_strokes(chart) if len(stroke) > 1] == [2, 2]


@pytest.mark.parametrize("title", ['</text><script>"&', "a\ufffeb\ud800\x00", "日本語"])
def test_any_name_leaves_a_well_formed_image(title):
    first = elements(Chart(title, [Panel([Mark([1], [1], LINE)])]), "text")[0]
    assert first.text == re.sub("[\ufffe\ud800\x00]", "\N{REPLACEMENT CHARACTER}", title)


def test_the_contours_of_a_thin_gaussian_hold_their_mass():
    cov = np.array([[1, 9.9], [9.9, 100]])
    draws = np.random.default_rng(0).multivariate_normal([5, -2], cov, 50_000)
    (mark,) = pair(["a", "b"], [("result", draws)]).panels[0].marks
    offsets = mark.points.T[~np.isnan(mark.x)] - [5, -2]
    inside = 1 - np.exp(-np.vecdot(offsets, offsets @ np.linalg.inv(cov)) / 2)
    assert np.abs(inside[:, None] - [0.5, 0.9]).min(1).max() < 0.04
    assert np.ptp(inside) > 0.35


@pytest.mark.parametrize("draw", [to_svg, to_matplotlib])
def test_shards_without_an_rhat_are_still_drawn(draw):
    shards = [{"number": k, "rhat": None, "ess_bulk": 0.0, "problems": ["stuck"]} for k in (1, 2)]
    drawn = draw(shard_health({"shards": shards}))
    assert b"nan" not in drawn if draw is to_svg else np.isfinite(drawn.axes[0].get_ylim()).all()
