"""How the run went: the shards' health, the solver, refinement, and time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from consensus_bary.output.report.style import BLUE, ORANGE, VERMILION, log_scale, new_figure


def shard_health(metrics: dict[str, Any]) -> Figure:
    figure, axes = new_figure("Shard health", 2, top=0.76)
    for axis, key, title in zip(
        axes, ("rhat", "ess_bulk"), ("largest R-hat", "smallest bulk ESS"), strict=True
    ):
        for unhealthy, marker, color in ((False, "o", BLUE), (True, "X", VERMILION)):
            shards = [shard for shard in metrics["shards"] if bool(shard["problems"]) == unhealthy]
            values = np.array([shard[key] for shard in shards], float)
            axis.plot(
                [shard["number"] for shard in shards],
                values,
                marker,
                color=color,
                markersize=5,
                clip_on=False,
            )
        axis.set(title=title, xlabel="shard")
        axis.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes[0].set_ylim(min(0.995, axes[0].get_ylim()[0]), max(1.05, 1.02 * axes[0].get_ylim()[1]))
    axes[1].set_ylim(0, 1.1 * axes[1].get_ylim()[1])
    return figure


def solver(metrics: dict[str, Any]) -> Figure:
    history = metrics["solver"]["history"]
    state = "converged" if metrics["solver"]["converged"] else "did not converge"
    figure, (left, right) = new_figure(f"The solver {state}", 2, top=0.76)
    for axis, key, title in ((left, "objective", "objective"), (right, "change", "change in the fit")):
        axis.plot(history["step"], np.array(history[key], float), "o-", color=ORANGE, markersize=3)
        axis.set(title=title, xlabel="step")
    right.set_ylim(bottom=0)
    right.yaxis.set_major_formatter("{x:.2g}")
    return figure


def refinement(metrics: dict[str, Any]) -> Figure:
    rounds = [entry for entry in metrics["refinement"]["rounds"] if entry["kind"] == "affine"]
    figure, (axis,) = new_figure("Refinement: whitened BW-UVP left to correct, %", left=0.17)
    remaining = np.clip(np.array([entry["remaining"] for entry in rounds], float), 1e-8, 1e12)
    axis.plot(np.arange(1, len(rounds) + 1), remaining, "o-", color=BLUE)
    log_scale(axis)
    axis.set(xlabel="round", ylim=(remaining.min() / 10, remaining.max() * 10))
    axis.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return figure


def time_by_stage(metrics: dict[str, Any]) -> Figure:
    seconds = {stage: value for stage, value in metrics["seconds"].items() if stage != "total"}
    figure, (axis,) = new_figure(
        f"Time by stage: {metrics['seconds']['total']:.1f} s in all", left=0.18, right=0.9
    )
    axis.bar_label(axis.barh(range(len(seconds)), list(seconds.values()), color=BLUE), fmt="%.1f", padding=3)
    axis.set_yticks(range(len(seconds)), list(seconds))
    axis.set_xlabel("seconds")
    axis.invert_yaxis()
    return figure
