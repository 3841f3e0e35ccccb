"""A multilevel model's group effects, as sorted intervals."""

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.output.report.chart import BLUE, GREY, Axis, Chart, Mark, Panel, Style, shown, strokes

_MOST_NAMED = 25


def intervals(title: str, ranks: Indices, levels: list[str], means: Array, ends: Array) -> Chart:
    is_named = len(levels) <= _MOST_NAMED
    marks = [
        Mark(strokes(*ends), strokes(ranks, ranks), Style(GREY, 0.8)),
        Mark(means, ranks, Style(BLUE, marker="o", size=3 if is_named else 1.2)),
    ]
    names = [(rank, shown(level)[:16]) for rank, level in zip(ranks, levels, strict=True)]
    y = Axis(names=names, text_size=7) if is_named else Axis(f"rank among {ranks[-1]:,} levels")
    return Chart(shown(title), [Panel(marks, y=y)], height=260, left=86 if is_named else 62)
