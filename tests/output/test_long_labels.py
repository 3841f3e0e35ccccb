"""Labels stay clear of the title and inside the picture, as Matplotlib measures their letters."""

from xml.etree import ElementTree

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.textpath import TextPath

from consensus_bary.output.report.as_matplotlib import to_matplotlib
from consensus_bary.output.report.as_svg import to_svg
from consensus_bary.output.report.chart import TEXT_SIZE, TITLE_CORNER, Axis, Chart, Mark, Panel, Style

LABELS = ["expected systolic_blood_pressure_mmHg", "W" * 48, "probability of " + "a very long class " * 4]


def chart(label):
    panel = Panel([Mark([0, 1], [0, 1], Style(width=1))], Axis(label), Axis(label))
    return Chart(label, [panel], left=62)


@pytest.mark.parametrize("label", LABELS)
def test_in_a_figure(label):
    figure = to_matplotlib(chart(label))
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    title, across, up = (
        one.get_window_extent() for one in (*figure.texts, axes.xaxis.label, axes.yaxis.label)
    )
    assert not up.overlaps(title)
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 and box.y0 >= 0 for box in (title, across, up))


@pytest.mark.parametrize("label", LABELS)
def test_in_the_report(label):
    _, top, _, height = chart(label).boxes()[0]
    texts = ElementTree.fromstring(to_svg(chart(label))).iterfind(".//{*}text[@transform]")
    lines = [text.text for text in texts]
    assert lines[0][:8] == label[:8]
    for line in lines:
        assert top + height / 2 - TextPath((0, 0), line, TEXT_SIZE).get_extents().width / 2 > TITLE_CORNER[1]


def test_a_label_that_fits_on_two_lines_loses_nothing():
    label = "expected days in the hospital"
    assert " ".join(chart(label).y_label(chart(label).panels[0], "+1000")) == f"{label} +1000"
