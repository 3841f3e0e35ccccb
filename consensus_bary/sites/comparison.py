"""The sites' descriptions, set side by side. Where a few sites differ from most, only those few are named."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar

from consensus_bary.core import InputError, listing
from consensus_bary.formula.design.levels import Levels
from consensus_bary.readers.tables.labels import meaning
from consensus_bary.sites.description import Description

T = TypeVar("T")
Sites = Mapping[str, Description]


def by_value(sites: Mapping[str, T], value_of: Callable[[T], Hashable]) -> dict[Any, list[str]]:
    """Return the sites that have each value, the commonest first. Those whose value is None are left out."""
    found: dict[Any, list[str]] = {}
    for site, own in sites.items():
        if (value := value_of(own)) is not None:
            found.setdefault(value, []).append(site)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def named(groups: list[list[str]]) -> list[str]:
    """Return words for each group of sites. The first is "the other sites" if it is the one largest."""
    words = [f"the site{'s' * (len(group) > 1)} {listing(group)}" for group in groups]
    if _has_majority(groups):
        words[0] = "the other sites"
    return words


def _has_majority(groups: list[list[str]]) -> bool:
    return len(groups) > 1 and len(groups[0]) > len(groups[1])


def check_alike(sites: Sites) -> None:
    """Refuse sites whose columns cannot be encoded as one table's."""
    for name in dict.fromkeys(name for one in sites.values() for name in one.kinds):
        _check_present(sites, name)
    for name in dict.fromkeys(name for one in sites.values() for name in one.levels):
        _check_labelled(sites, name)
    _check_written_out(sites)
    _check_event_codes(sites)


def _two_sides(found: dict[Any, list[str]]) -> tuple[dict[Any, str], str]:
    """Return words for the sites that have each of two values, and for those that should change."""
    words = named(list(found.values()))
    if _has_majority(list(found.values())):
        return dict(zip(found, words, strict=True)), listing(list(found.values())[1])
    words[1] = listing(list(found.values())[1])
    return dict(zip(found, words, strict=True)), "one of them"


def _check_present(sites: Sites, name: str) -> None:
    if len(found := by_value(sites, lambda one: name in one.kinds)) > 1:
        where, _ = _two_sides(found)
        raise InputError(
            f"There is a column `{name}` at {where[True]}, and none at {where[False]}. The `.` in the "
            "formula takes it in, so have them answer from tables with the same columns."
        )


def _check_labelled(sites: Sites, name: str) -> None:
    if len(found := by_value(sites, lambda one: name in one.levels)) > 1:
        where, odd = _two_sides(found)
        raise InputError(
            f"{name} is labels at {where[True]}, and numbers at {where[False]}. Have {odd} correct the "
            f"column and answer again. If the numbers are labels too, the formula needs C({name})."
        )


def _check_written_out(sites: Sites) -> None:
    for term in dict.fromkeys(term for one in sites.values() for term in one.fixed):
        states = {site: one.fixed.get(term) for site, one in sites.items()}
        if len(found := by_value(states, list(states.values()).index)) > 1:
            usual, *odd = named(list(found.values()))
            raise InputError(
                f"{term} would have other knots, breaks or levels at {listing(odd)} than at {usual}. Start a "
                "study whose formula writes those out."
            )


def _check_event_codes(sites: Sites) -> None:
    def coding(one: Description) -> str | None:
        return "0/1" if 0 in one.event_codes else "1/2" if 2 in one.event_codes else None

    if len(found := by_value(sites, coding)) > 1:
        where, odd = _two_sides(found)
        (first, subject), (second, others) = where.items()
        verb = "codes its" if len(found[first]) == 1 else "code their"
        raise InputError(
            f"{subject[0].upper()}{subject[1:]} {verb} events as {first}, and {others} as {second}. Have "
            f"{odd} recode the column and answer again."
        )


def factors_of(description: Description) -> dict[str, Levels]:
    """Return the levels of each factor, and of the outcome if it has any."""
    outcome = description.outcome_levels
    return description.levels | ({"the outcome": outcome} if outcome.present else {})


def unmatched_levels(sites: Sites) -> dict[str, list[str]]:
    """Return a sentence on each factor of each site whose levels seem to be the others', renamed."""
    found: dict[str, list[str]] = {}
    factors = {site: factors_of(one) for site, one in sites.items()}
    for name in dict.fromkeys(name for own in factors.values() for name in own):
        if name.startswith("cut("):  # The formula names these, and a site's patients may all be children.
            continue
        levels = {site: own[name] for site, own in factors.items() if name in own}
        odd = _odd_sites(list(_divisions(levels)))
        for site in (site for site in levels if site in odd):
            others = [one for one in levels if one not in odd] or [one for one in levels if one != site]
            theirs = {meaning(level): level for one in others for level in levels[one].present}
            found.setdefault(site, []).append(
                f"At the site {site}, {name} is {listing(map(repr, levels[site].present))}, but elsewhere it "
                f"is {listing(map(repr, theirs.values()))}."
            )
    return found


def _divisions(levels: Mapping[str, Levels]) -> Iterator[list[list[str]]]:
    """Yield each way in which one factor's levels part the sites into groups.

    A site may lack levels, or have more. A factor with one level at each site describes the sites.
    """
    present = {site: set(map(meaning, own.present)) for site, own in levels.items()}
    spellings: dict[str, dict[str, set[str]]] = {}
    for site, own in present.items():
        for level in own:
            spellings.setdefault(_plainly(level), {}).setdefault(site, set()).add(level)
    yield from map(_linked_groups, spellings.values())
    if len(present) == 1 or all(len(own) == 1 for own in present.values()):
        return
    # A column's type, or the formula, may list levels that a site knows and has no rows of.
    known = {site: own | set(map(meaning, levels[site].order)) for site, own in present.items()}
    yield _linked_groups(known)
    for site, own in known.items():
        others = {other: theirs for other, theirs in known.items() if other != site}
        extra = own.difference(*others.values())
        lacking = set.intersection(*others.values()) - own
        # Most levels have other names, as in M, F and unknown beside male, female and unknown.
        if len(extra) == len(lacking) > len(own) / 2:
            yield [list(others), [site]]


def _linked_groups(levels: dict[str, set[str]]) -> list[list[str]]:
    """Return the groups of sites that a chain of shared levels links, the largest first."""
    groups: list[tuple[list[str], set[str]]] = []
    for site, own in levels.items():
        linked = [group for group in groups if group[1] & own]
        groups = [group for group in groups if group not in linked]
        members = [member for sites, _ in linked for member in sites]
        groups.append(([*members, site], own.union(*(theirs for _, theirs in linked))))
    return sorted((sites for sites, _ in groups), key=len, reverse=True)


def _odd_sites(divisions: list[list[list[str]]]) -> set[str]:
    """Return the sites outside a largest group, and all those in a tie that such sites do not explain."""
    outside = {
        site for groups in divisions if _has_majority(groups) for group in groups[1:] for site in group
    }
    tied: set[str] = set()
    for groups in divisions:
        if len(rest := [own for group in groups if (own := set(group) - outside)]) > 1:
            tied.update(*rest)
    return outside | tied


def _plainly(level: str) -> str:
    """Return a level without its capitals, accents, spaces and leading zeros."""
    decomposed = unicodedata.normalize("NFKD", level).casefold()
    letters = "".join(one for one in decomposed if not unicodedata.combining(one))
    # A sign or a point may be all that parts two levels, as in A+ and A-, unless it stands between letters.
    return re.sub(r"[\s_]|(?<=[^\W\d])[-.](?=[^\W\d])|^0+(?=\d)", "", letters)
