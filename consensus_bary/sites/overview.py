"""What the coordinator is shown of each site after the first exchange, to catch other units or codes."""

from collections.abc import Mapping
from dataclasses import dataclass

from consensus_bary.core import listing, printable
from consensus_bary.core.numerics.arrays import checked_array
from consensus_bary.core.settings import FormulaSettings
from consensus_bary.formula.parse import parse_formula
from consensus_bary.formula.pooled_state import moment_parts
from consensus_bary.formula.spelling import as_typed, syntax_tree
from consensus_bary.output.summary import Table
from consensus_bary.output.terminal import table_text
from consensus_bary.sites.comparison import by_value, factors_of
from consensus_bary.sites.description import Description
from consensus_bary.sites.messages import Message

_MEANS_IN_A_TABLE = 6
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Outline:
    """One site's first answer, in brief."""

    description: Description
    dropped: str  # the number of rows, or its range
    means: dict[str, float]
    is_named: bool  # its column `site` holds its name in the study

    @classmethod
    def of(cls, answer: Message, settings: FormulaSettings) -> "Outline":
        """An answer may lack the means and the dropped rows."""
        description = Description.from_json(answer, settings)
        means = {
            str(name): checked_array([mean], 1).item() for name, mean in dict(answer.get("means", {})).items()
        }
        columns = list(description.kinds)
        formula = parse_formula(
            str(settings.formula), columns, "An answer", settings.trials, settings.weights
        )
        for text, part in moment_parts(formula).items():
            means[as_typed(syntax_tree(part.argument, ()))] = float(description.moments[text][0])
        ends = checked_array(answer["dropped"], 2) if "dropped" in answer else ()
        dropped = " to ".join(dict.fromkeys(f"{end:,.0f}" for end in ends))
        return cls(description, dropped or "n/a", means, answer.get("is_named") is True)


def overview_text(outlines: Mapping[str, Outline]) -> str:
    """Return each site's rows, dropped rows and means in tables, and then the levels of each factor."""
    columns = {
        "rows": [f"{one.description.rows:,}" for one in outlines.values()],
        "dropped": [one.dropped for one in outlines.values()],
    }
    for name in dict.fromkeys(name for one in outlines.values() for name in one.means):
        columns[f"mean {name}"] = [_mean_text(one.means.get(name)) for one in outlines.values()]
    titles = list(columns)
    tables = []
    for first in range(0, len(titles), _MEANS_IN_A_TABLE):
        header = titles[first : first + _MEANS_IN_A_TABLE]
        rows = zip(outlines, *(columns[title] for title in header), strict=True)
        tables.append(table_text(Table(["site", *header], list(map(list, rows)))))
    return "\n\n".join(filter(None, [*tables, _levels_text(outlines)]))


def _mean_text(mean: float | None) -> str:
    if mean is None:
        return "n/a"
    return f"{mean:,.0f}" if 1_000 <= abs(mean) < 1e9 else f"{mean:.3g}"


def _levels_text(outlines: Mapping[str, Outline]) -> str:
    sites = {site: one.description for site, one in outlines.items()}
    names = dict.fromkeys(name for one in sites.values() for name in factors_of(one))
    return printable("\n".join(line for name in names for line in _levels_lines(sites, name)))


def _levels_lines(sites: Mapping[str, Description], name: str) -> list[str]:
    """Sites with the same levels share a line. Text is quoted, so that a stray space shows."""

    def levels(one: Description) -> tuple[str, ...] | None:
        found = factors_of(one).get(name)
        return tuple(map(repr, found.present)) if found else None

    return [
        f"Levels of {name} at {listing(own, len(own))}: {listing(found, _MOST_LEVELS)}"
        for found, own in by_value(sites, levels).items()
    ]
