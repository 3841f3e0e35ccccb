"""A chart as an image for the page. Matplotlib would take a quarter of a small run's time."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from consensus_bary.core.numerics import Array
from consensus_bary.output.report.chart import (
    LEGEND_CORNER,
    SMALL_SIZE,
    TEXT_SIZE,
    TITLE_CORNER,
    TITLE_SIZE,
    WIDTH,
    Axis,
    Chart,
    Panel,
    Style,
)

_FRAME = Style(width=0.8)
_TICK = 3.5
_KEY_LENGTH = 16
_LETTER_WIDTH = 0.56 * SMALL_SIZE
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_MOST_DIGITS = 5


def to_svg(chart: Chart) -> bytes:
    parts = [_text(*TITLE_CORNER, chart.shown_title, "start", f'font-size="{TITLE_SIZE}" font-weight="bold"')]
    parts += _legend(chart.legend)
    for panel, (left, top, width, height) in zip(chart.panels, chart.boxes(), strict=True):
        inside = "".join(_panel(chart, panel, width, height))
        parts.append(f'<g transform="translate({left:.1f} {top:.1f})">{inside}</g>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}pt" height="{chart.height}pt" '
        f'viewBox="0 0 {WIDTH} {chart.height}" font-family="DejaVu Sans, sans-serif" font-size="{TEXT_SIZE}" '
        f'stroke-linejoin="round"><rect width="100%" height="100%" fill="white"/>{"".join(parts)}</svg>'
    ).encode()


def _legend(styles: dict[str, Style]) -> Iterator[str]:
    x, y = map(float, LEGEND_CORNER)
    for label, style in styles.items():
        yield _line(np.array([[x, x + _KEY_LENGTH], [y - 3, y - 3]]), style)
        yield _markers(np.array([[x + _KEY_LENGTH / 2], [y - 3]]), style)
        yield _text(x + _KEY_LENGTH + 5, y, label, "start", f'font-size="{SMALL_SIZE}"')
        x += _KEY_LENGTH + 18 + _LETTER_WIDTH * len(label)


def _panel(chart: Chart, panel: Panel, width: float, height: float) -> Iterator[str]:
    x_limits, y_limits = panel.limits
    across = partial(_placed, panel.x, x_limits, (0, width))
    down = partial(_placed, panel.y, y_limits, (height, 0))
    marks = [(np.array([across(mark.x), down(mark.y)]), mark) for mark in panel.marks]
    yield f'<svg width="{width:.1f}" height="{height:.1f}">'  # which clips its lines
    yield from (_line(_in_view(points, width), mark.style, mark.is_filled) for points, mark in marks)
    yield "</svg>"
    yield from (_markers(points, mark.style) for points, mark in marks)
    yield from (_text(across(x) + 3, down(y) + 3, note, "start") for x, y, note in panel.notes)
    yield _text(width / 2, -5, panel.title)

    ticks, offset = choose_ticks(panel.x, *x_limits)
    frame = f"M0 {height:.1f}h{width:.1f}" + "".join(
        f"M{across(x):.1f} {height:.1f}v{_TICK}" for x, _ in ticks
    )
    yield from (_text(across(x), height + 14, name) for x, name in ticks)
    yield _text(width / 2, height + 27, chart.x_label(panel, offset))
    if panel.y.scale != "hidden":
        ticks, offset = choose_ticks(panel.y, *y_limits)
        frame += f"M0 0v{height:.1f}" + "".join(f"M0 {down(y):.1f}h-{_TICK}" for y, _ in ticks)
        small = f'font-size="{panel.y.text_size}"'
        yield from (_text(-6, down(y) + 3, name, "end", small) for y, name in ticks)
        lines = chart.y_label(panel, offset)
        for number, line in enumerate(lines):
            from_edge = 13 + (TEXT_SIZE + 1) * number - 4 * (len(lines) - 1)
            yield _text(-height / 2, from_edge - chart.left, line, more='transform="rotate(-90)"')
    yield _path(frame, _FRAME)


def _placed(axis: Axis, limits: tuple[float, float], ends: tuple[float, float], values: ArrayLike) -> Any:
    scaled: Any = np.log if axis.scale == "log" else np.asarray
    start, end = scaled(limits)
    return ends[0] + (ends[1] - ends[0]) * (scaled(np.asarray(values, float)) - start) / (end - start)


def _in_view(points: Array, width: float) -> Array:
    """Without the stretches that lie wholly to one side."""
    side = (
        np.pad(np.sign(points[0] - np.clip(points[0], 0, width)), 1, "edge") if points.size else np.zeros(2)
    )
    return np.where(np.abs(side[:-2] + side[1:-1] + side[2:]) == 3, np.nan, points)


def _line(points: Array, style: Style, is_filled: bool = False) -> str:
    if not (style.width or is_filled):
        return ""
    steps = []
    is_down = False
    for x, y in points.T.tolist():
        if is_finite := math.isfinite(x + y):
            steps.append(f"{' ' if is_down else 'M'}{x:.1f} {y:.1f}")
        is_down = is_finite
    return _path("".join(steps), style, is_filled)


def _markers(points: Array, style: Style) -> str:
    if not style.marker:
        return ""
    whole = style.size
    half = style.size / 2
    shape = {
        "o": f"m-{half} 0a{half} {half} 0 0 0 {whole} 0a{half} {half} 0 0 0 -{whole} 0",
        "x": f"m-{half} -{half}l{whole} {whole}m0 -{whole}l-{whole} {whole}",
        "|": f"m0 -{half}v{whole}",
    }[style.marker]
    steps = "".join(f"M{x:.1f} {y:.1f}{shape}" for x, y in points.T.tolist() if math.isfinite(x + y))
    return _path(steps, Style(style.color, width=1, alpha=style.alpha), is_filled=True)


def _path(steps: str, style: Style, is_filled: bool = False) -> str:
    dashes = " ".join(f"{length * style.width:.1f}" for length in style.dashes) or "none"
    return (
        f'<path d="{steps}" fill="{style.color if is_filled else "none"}" stroke="{style.color}" '
        f'stroke-width="{style.width}" stroke-dasharray="{dashes}" opacity="{style.alpha}"/>'
    )


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    safe = escape(_NOT_XML.sub("\N{REPLACEMENT CHARACTER}", text))
    return text and f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{safe}</text>'


class Ticks(NamedTuple):
    named: Sequence[tuple[float, str]]
    offset: str = ""  # to be added to each, where they share many digits


def choose_ticks(axis: Axis, start: float, end: float) -> Ticks:
    if axis.names or axis.scale == "hidden":
        return Ticks(axis.names)
    low, high = sorted((start, end))
    if axis.scale == "log":
        _, powers = _round_numbers(math.log10(low), math.log10(high), axis.intervals, smallest=1)
        return Ticks([(10.0**power, _written(10.0**power)) for power in powers])
    step, values = _round_numbers(low, high, axis.intervals, smallest=float(axis.scale == "whole"))
    if axis.scale == "percent":
        return Ticks([(value, f"{_written(100 * value)}%") for value in values])
    offset = values[0] if values and max(-low, high) > step * 10**_MOST_DIGITS else 0
    multiples = [round((value - offset) / step) * step for value in values]
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    names = [_written(value, "g" if decimals > 4 or step >= 1 else f".{decimals}f") for value in multiples]
    return Ticks(list(zip(values, names, strict=True)), _written(offset, "+.15g") if offset else "")


def _round_numbers(low: float, high: float, intervals: int, smallest: float) -> tuple[float, list[float]]:
    """The closest multiples of 1, 2 or 5 times a power of ten that are few enough, but two if possible."""
    unit = max(10.0 ** math.floor(math.log10((high - low) / intervals)), smallest)
    found: tuple[float, list[float]] | None = None
    for step in (unit, 2 * unit, 5 * unit, 10 * unit):
        values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if not found or (len(found[1]) > intervals + 1 and len(values) >= 2):
            found = step, values
    assert found
    return found


def _written(value: float, form: str = "g") -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", format(value, form)).replace("-", "\N{MINUS SIGN}")
