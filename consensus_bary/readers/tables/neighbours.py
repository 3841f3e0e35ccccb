"""A table whose first two columns hold the ids of areas that are neighbours."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_FIELD_LEVELS, check_limit
from consensus_bary.readers.tables.labels import Labels, settle_labels
from consensus_bary.readers.tables.read import read_table


class Neighbours(NamedTuple):
    areas: tuple[Any, ...]
    pairs: tuple[tuple[int, int], ...]  # places among the areas, each pair once


def read_neighbours(given: str | list[list[Any]]) -> Neighbours:
    """An area without neighbours is listed alone, or with itself."""
    path = given if isinstance(given, str) else "The table of neighbours"

    def wanted(names: list[str]) -> list[str]:
        if len(names) < 2:
            raise InputError(
                f"{path} has one column. Give two, with the ids of a pair of neighbours in a row."
            )
        return [Labels(name) for name in names[:2]]

    table = read_table(Path(given), wanted) if isinstance(given, str) else pd.DataFrame(given, dtype=object)
    both = pd.concat([column.astype(object) for _, column in table.items()], ignore_index=True)
    ids = settle_labels(pd.DataFrame({"area": both.infer_objects()}), [Labels("area")], path)["area"]
    check_limit(len(ids.cat.categories), MAX_FIELD_LEVELS, f"{path}: areas", "Join some of them.")
    ends = np.sort(ids.cat.codes.to_numpy().reshape(2, -1).T, axis=1)
    pairs = np.unique(ends[(ends[:, 0] >= 0) & (ends[:, 0] < ends[:, 1])], axis=0)
    if not len(pairs):
        raise InputError(f"{path} has no pair of neighbours. For independent areas, write (1 | area).")
    return Neighbours(tuple(ids.cat.categories.tolist()), tuple(map(tuple, pairs.tolist())))
