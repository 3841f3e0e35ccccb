"""A multilevel model's group effects, as sorted intervals."""

from matplotlib.figure import Figure

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.output.report.style import BLUE, GREY, new_figure, shown

_MOST_NAMED = 25


def intervals(title: str, ranks: Indices, levels: list[str], means: Array, ends: Array) -> Figure:
    is_named = len(levels) <= _MOST_NAMED
    figure, (axis,) = new_figure(shown(title), height=3.6, left=0.25 if is_named else 0.15)
    axis.hlines(ranks, *ends, color=GREY, linewidth=0.8)
    axis.plot(means, ranks, "o", color=BLUE, markersize=3 if is_named else 1.2)
    if is_named:
        axis.set_yticks(ranks, [shown(level)[:16] for level in levels], parse_math=False, size=7)
    else:
        axis.set_ylabel(f"rank among {ranks[-1]:,} levels")
    return figure
