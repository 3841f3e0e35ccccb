"""The result beside the shards, the barycenter and the full data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from consensus_bary.core.numerics import Array, covariance
from consensus_bary.output.report.recipes import Series
from consensus_bary.output.report.style import GREY, SERIES, new_figure, shown

_GRID = 511
_CONTOUR_MASSES = (0.9, 0.5)


def marginal(name: str, series: Series, means: list[float]) -> Figure:
    """Shard means can lie tens of standard deviations apart, hence one wide view and one close."""
    figure, (wide, close) = new_figure(
        shown(name), 2, 2.2, left=0.06, right=0.94, top=0.72, bottom=0.2, wspace=0.2
    )
    for label, values in series:
        curve = _curve(values)
        for axis in (wide, close):
            axis.plot(*curve, **SERIES[label])
    wide.plot(means, np.zeros(len(means)), "|", color=GREY, clip_on=False)
    _zoom(close, [values for label, values in series if label in ("result", "full data")])
    for axis, view in ((wide, "wide"), (close, "close")):
        axis.set_ylim(bottom=0)
        axis.yaxis.set_visible(False)
        axis.spines["left"].set_visible(False)
        axis.set_title(view, loc="left", color="#555", y=0.93)
    _legend(figure, {label: label for label, _ in series}, 0.88)
    return figure


def pair(names: list[str], series: Series) -> Figure:
    (first, second), result = map(shown, names), dict(series)["result"]
    title = f"Correlation {np.atleast_2d(np.corrcoef(result.T))[0, 1]:z.2f}"
    figure, (axis,) = new_figure(title, height=3.2, left=0.2, top=0.8)
    for label, points in series:
        _contours(axis, points - points.mean(0) + result.mean(0) if label == "barycenter" else points, label)
    axis.set_xlabel(first, parse_math=False)
    axis.set_ylabel(second, parse_math=False)
    _legend(
        figure,
        {label: "barycenter, recentred" if label == "barycenter" else label for label, _ in series},
        0.92,
    )
    return figure


def _curve(values: Array) -> tuple[Array, Array]:
    """A density with a peak of one, so that a narrow result does not flatten the others."""
    if np.ptp(values) == 0:
        return values[:2], np.array([0.0, 1.0])
    # Silverman's bandwidth, with the spread taken from the densest quarter, so that modes stay apart.
    ordered, quarter = np.sort(values), len(values) // 4
    spread = np.min(ordered[quarter:] - ordered[: len(values) - quarter]) / 0.64
    counts, edges = np.histogram(values, _GRID)
    width = np.clip(1.2 * spread * len(values) ** -0.2 / (edges[1] - edges[0]), 1, _GRID / 5)
    kernel = np.exp(-((np.arange(-_GRID, _GRID + 1) / width) ** 2) / 2)
    density = np.convolve(np.r_[counts[::-1], counts, counts[::-1]], kernel, "valid")[::3]
    grid = (edges[1:] + edges[:-1])[::3] / 2
    return np.r_[grid[0], grid, grid[-1]], np.r_[0, density / density.max(), 0]


def _zoom(axis: Axes, samples: list[Array]) -> None:
    """On the result, and on the full data too unless the result has missed it altogether."""
    low, high = np.quantile(samples[0], [0.001, 0.999])
    for other in samples[1:]:
        if abs(np.median(other) - (low + high) / 2) < high - low:
            low, high = min(low, np.quantile(other, 0.001)), max(high, np.quantile(other, 0.999))
    if high > low:
        axis.set_xlim(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _legend(figure: Figure, labels: dict[str, str], height: float) -> None:
    handles = [Line2D([], [], **SERIES[series]) for series in labels]
    figure.legend(
        handles,
        labels.values(),
        loc="upper left",
        bbox_to_anchor=(0.01, height),
        ncols=4,
        borderaxespad=0,
        fontsize=8,
    )


def _contours(axis: Axes, points: Array, label: str) -> None:
    """Smoothed on whitened axes, so that a thin ridge stays thin."""
    from scipy.ndimage import gaussian_filter

    variances, directions = np.linalg.eigh(covariance(points / points.std(0)))
    factor = points.std(0)[:, None] * directions * np.sqrt(np.maximum(variances, 1e-16))
    white = np.linalg.solve(factor, (points - points.mean(0)).T)
    edges = np.linspace(-4, 4, 49)
    density = gaussian_filter(np.histogram2d(white[0], white[1], bins=[edges, edges])[0], 1.5)
    ordered = np.sort(density, axis=None)[::-1]
    levels = np.unique(ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), _CONTOUR_MASSES)])
    centres = (edges[:-1] + edges[1:]) / 2
    grid = np.stack(np.meshgrid(centres, centres, indexing="ij"), -1) @ factor.T + points.mean(0)
    style: dict[str, Any] = {f"{name}s": [value] for name, value in SERIES[label].items()}
    contours = axis.contour(grid[..., 0], grid[..., 1], density, levels=levels, **style)
    contours.sticky_edges.x[:], contours.sticky_edges.y[:] = [], []
