"""The predictive checks: observed outcomes against those that the model replicates."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.output.report.chart import BLUE, Axis, Chart, Mark, Panel, Style, bars, shown, strokes

_BAND, _POINTS = Style(BLUE, width=8, alpha=0.4), Style(marker="o")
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
    panel = Panel(marks, Axis("fitted mean, in tenths of the observations"), Axis("average outcome"))
    return Chart("Average outcome, by fitted mean", [panel], _LEGEND, left=62)
