"""The predictive checks: observed outcomes against those that the model replicates."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.output.report.chart import BLUE, Axis, Chart, Mark, Panel, Style, bars, shown, strokes

_BAND = Style(BLUE, width=8, alpha=0.4)
_POINTS = Style(marker="o")
_LEGEND = {"observed": _POINTS, "90% of replicates": _BAND}
_MOST_NAMED_LEVELS = 10


def outcomes(counts: dict[str, Any]) -> Chart:
    edges, lower, upper, observed = (
        np.array(counts[key], float) for key in ("edges", "lower", "upper", "observed")
    )
    centres = (edges[1:] + edges[:-1]) / 2
    levels = counts["levels"] if len(counts["levels"]) <= _MOST_NAMED_LEVELS else []
    names = [(centre, shown(level)[:12]) for centre, level in zip(centres, levels, strict=False)]
    panel = Panel(
        [
            bars(edges[:-1], edges[1:], lower, upper, replace(_BAND, width=1)),
            Mark(centres, observed, _POINTS),
        ],
        Axis("outcome", scale="whole" if edges[0] % 1 == 0.5 else "linear", intervals=6, names=names),
        Axis("share of observations", 0, 1.05 * max(*upper, *observed), "percent"),
    )
    return Chart("Outcomes, observed and replicated", [panel], _LEGEND)


def calibration(bands: dict[str, Any]) -> Chart:
    fitted, lower, upper, observed = (
        np.array(bands[key], float) for key in ("fitted", "lower", "upper", "observed")
    )
    marks = [
        Mark(strokes(fitted, fitted), strokes(lower, upper), _BAND),
        Mark(fitted, observed, replace(_POINTS, width=0.5)),
    ]
    if bands.get("is_of_classes"):
        panel = Panel(
            marks, Axis("fitted probability, in tenths of the observations"), Axis("share that had it")
        )
        return Chart("The likeliest class, by its probability", [panel], _LEGEND, left=62)
    panel = Panel(marks, Axis("fitted mean, in tenths of the observations"), Axis("average outcome"))
    return Chart("Average outcome, by fitted mean", [panel], _LEGEND, left=62)


def survival(curves: dict[str, Any]) -> Chart:
    times = np.repeat(np.array(curves["times"], float), 2)[1:]
    lower, upper, observed = (
        np.repeat(np.array(curves[key], float), 2)[:-1] for key in ("lower", "upper", "observed")
    )
    line = Style(width=1.2)
    outline = (np.r_[times, times[::-1], times[0]], np.r_[lower, upper[::-1], lower[0]])
    marks = [Mark(*outline, replace(_BAND, width=0), is_filled=True), Mark(times, observed, line)]
    panel = Panel(marks, Axis("outcome", intervals=6), Axis("share above it", 0, 1.02, "percent"))
    return Chart("Kaplan–Meier curve, observed and replicated", [panel], _LEGEND | {"observed": line})
