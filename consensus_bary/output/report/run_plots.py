"""How the run went: the shards' health, the solver, refinement, and time."""

from typing import Any

import numpy as np

from consensus_bary.output.report.chart import BLUE, ORANGE, VERMILION, Axis, Chart, Mark, Panel, Style, bars

_HEALTHY = Style(BLUE, marker="o", size=5)
_UNHEALTHY = Style(VERMILION, marker="x", size=6)


def shard_health(metrics: dict[str, Any]) -> Chart:
    shards = metrics["shards"]
    numbers, rhat, ess = (
        np.array([shard[key] for shard in shards], float) for key in ("number", "rhat", "ess_bulk")
    )
    is_unhealthy = np.array([bool(shard["problems"]) for shard in shards])
    kinds = (~is_unhealthy, _HEALTHY), (is_unhealthy, _UNHEALTHY)
    axes = [
        Axis(start=np.nanmin([0.995, *(rhat - 0.002)]), end=1.02 * rhat[rhat < np.inf].max(initial=1.03)),
        Axis(start=0, end=1.1 * ess[ess < np.inf].max(initial=1)),
    ]
    panels = [
        Panel(
            [Mark(numbers[own], values[own], style) for own, style in kinds],
            Axis("shard", scale="whole"),
            y,
            title,
        )
        for values, y, title in zip((rhat, ess), axes, ("largest R-hat", "smallest bulk ESS"), strict=True)
    ]
    return Chart("Shard health", panels, left=46)


def solver(metrics: dict[str, Any]) -> Chart:
    history = metrics["solver"]["history"]
    style = Style(ORANGE, 1.5, marker="o")
    state = "converged" if metrics["solver"]["converged"] else "did not converge"
    panels = [
        Panel([Mark(history["step"], history[key], style)], Axis("step", intervals=3), y, title)
        for key, y, title in (
            ("objective", Axis(), "objective"),
            ("change", Axis(start=0), "change in the fit"),
        )
    ]
    return Chart(f"The solver {state}", panels, left=56)


def refinement(metrics: dict[str, Any]) -> Chart:
    rounds = [entry for entry in metrics["refinement"]["rounds"] if entry["kind"] == "affine"]
    remaining = np.clip(np.array([entry["remaining"] for entry in rounds], float), 1e-8, 1e12)
    panel = Panel(
        [Mark(np.arange(1, len(rounds) + 1), remaining, Style(BLUE, 1.5, marker="o", size=6))],
        Axis("round", scale="whole", intervals=8),
        Axis("", np.nanmin(remaining) / 10, np.nanmax(remaining) * 10, "log", intervals=5),
    )
    return Chart("Refinement: whitened BW-UVP left to correct, %", [panel])


def time_by_stage(metrics: dict[str, Any]) -> Chart:
    seconds = {stage: value for stage, value in metrics["seconds"].items() if stage != "total"}
    places = np.arange(len(seconds))
    values = list(seconds.values())
    panel = Panel(
        [bars(0, values, places - 0.4, places + 0.4, Style(BLUE))],
        Axis("seconds", 0, 1.15 * max(values)),
        Axis(start=len(seconds) - 0.4, end=-0.6, names=list(enumerate(seconds))),
        notes=[(value, place, f"{value:.1f}") for place, value in enumerate(values)],
    )
    return Chart(f"Time by stage: {metrics['seconds']['total']:.1f} s in all", [panel], left=62)
