"""From recipes to figures. One that fails is reported, and costs nothing else."""

import io
import warnings
from collections.abc import Callable
from typing import TypeVar

import matplotlib
from matplotlib.figure import Figure

from consensus_bary.core import warn
from consensus_bary.output.report import check_plots, effect_plots, posterior_plots, run_plots
from consensus_bary.output.report.recipes import Recipe
from consensus_bary.output.report.style import RC

T = TypeVar("T")
PLOTS: dict[str, Callable[..., Figure]] = {
    "marginal": posterior_plots.marginal,
    "pair": posterior_plots.pair,
    "intervals": effect_plots.intervals,
    "outcomes": check_plots.outcomes,
    "calibration": check_plots.calibration,
    "shards": run_plots.shard_health,
    "solver": run_plots.solver,
    "refinement": run_plots.refinement,
    "time": run_plots.time_by_stage,
}


def all_figures(recipes: dict[str, Recipe]) -> dict[str, Figure]:
    figures = _draw_each(recipes, lambda figure: figure)
    return {name: figure for name, figure in figures.items() if figure is not None}


def all_svgs(recipes: dict[str, Recipe]) -> dict[str, bytes | None]:
    """None stands for a figure that could not be drawn."""
    return _draw_each(recipes, _to_svg)


def _draw_each(recipes: dict[str, Recipe], finish: Callable[[Figure], T]) -> dict[str, T | None]:
    drawn: dict[str, T | None] = {}
    for name, (plot, arguments) in recipes.items():
        try:
            with matplotlib.rc_context(RC), warnings.catch_warnings(action="ignore"):
                drawn[name] = finish(PLOTS[plot](*arguments))
        except Exception as error:
            warn(f"The figure “{name}” could not be drawn ({error!r}). The result is not affected.")
            drawn[name] = None
    return drawn


def _to_svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return buffer.getvalue()
