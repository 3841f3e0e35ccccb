"""The expected outcome along one predictor."""

from typing import Any

import numpy as np

from consensus_bary.output.report.chart import BLUE, Axis, Chart, Mark, Panel, Style, shown, strokes

_BAND = Style(BLUE, alpha=0.25)


def curve(found: dict[str, Any], outcome: str) -> Chart:
    lower, median, upper = (np.array(found[key], float) for key in ("lower", "median", "upper"))
    name = shown(found["column"])
    expected = Axis(f"expected {shown(outcome)}")
    if "class" in found:
        expected = Axis(f"probability of {shown(found['class'])}")
    if found["is_curve"]:
        x = np.array(found["values"], float)
        band = Mark(np.r_[x, x[::-1], x[0]], np.r_[lower, upper[::-1], lower[0]], _BAND, is_filled=True)
        return Chart(name, [Panel([band, Mark(x, median, Style(BLUE, 1.8))], Axis(name), expected)], left=62)
    places = np.arange(len(median), 0, -1)
    marks = [
        Mark(strokes(lower, upper), strokes(places, places), Style(BLUE, 1.5)),
        Mark(median, places, Style(BLUE, marker="o", size=4)),
    ]
    levels = Axis(
        "",
        0.4,
        len(places) + 0.6,
        names=[
            (float(place), shown(level)[:16]) for place, level in zip(places, found["values"], strict=True)
        ],
        text_size=8,
    )
    return Chart(name, [Panel(marks, expected, levels)], left=86)
