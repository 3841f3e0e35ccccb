"""Whether the groups of a table are new to a finished fit. A known one would get a second effect."""

from pathlib import Path

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, counted, listing
from consensus_bary.readers.tables.labels import meaning
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.design.grouping import by_groups

SITE = "site"  # a column that holds a study's site's name, unless the table has one of its own


def check_groups_are_known(encoding: Encoding, folder: Path) -> None:
    """Refuse a study's result unless its sites' names tell which groups it has."""
    has_sites = any(encoding.groups.get(SITE, ()))
    for (name, parts), (factors, _) in zip(
        encoding.groups.items(), by_groups(encoding.formula.group_terms), strict=True
    ):
        is_within_site = has_sites and SITE in (factor.expr for factor in factors)
        if not any(parts) and not is_within_site:
            raise InputError(
                f"The groups of {name} in {folder} stayed at their sites, so it cannot tell a known group "
                "from a new one. It can only where the groups are the sites themselves, under the names "
                "that the study gave them, or lie within those, as in (1 | site/ward). Start a study with "
                "all the rows."
            )


def check_groups_are_new(encoding: Encoding, table: pd.DataFrame, source: str, folder: Path) -> None:
    """Refuse a conformed table that has rows of a group that the encoding knows."""
    if not encoding.groups:
        return
    rows, new = encoding.rows(table, source, observed=False)
    for name, ids, codes, new_ids in zip(
        encoding.groups, encoding.group_labels, rows.codes.T, new, strict=True
    ):
        known = [ids[code] for code in np.unique(codes[codes < len(ids)])]
        if name == SITE:  # A study's names were typed at the command line, and the table's were not.
            spellings = set(map(_any_case, new_ids))
            known += [site for site in ids if _any_case(site) in spellings]
        if known:
            raise InputError(
                f"{source} has rows of {counted(len(known), 'group')} of {name} that the fit in {folder} "
                f"already knows ({listing(known, 5)}). An update can add only new groups. Fit all the rows "
                "with `run`, or rename the groups if they are others."
            )


def _any_case(label: object) -> str:
    return meaning(label).strip().casefold()
