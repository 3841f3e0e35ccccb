"""Group effects by themselves, in the format that a file's name asks for."""

import csv
import io
from itertools import product

import numpy as np
import pandas as pd

from consensus_bary.core.draws import Draws, Effects
from consensus_bary.output.folder.files import json_bytes
from consensus_bary.output.folder.netcdf import netcdf_bytes

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def effects_bytes(suffix: str, draws: Draws, effects: Effects) -> bytes:
    """A .nc file has the draws. Any other has a row for each effect, with its 90% interval."""
    if suffix == ".nc":
        return netcdf_bytes(draws, {}, effects=effects)
    assert effects.thinned
    names = [
        (variable.name.removeprefix("r_"), *cell)
        for variable in effects.layout
        for cell in product(*(axis.labels for axis in variable.axes))
    ]
    table = pd.DataFrame(names, columns=["factor", "level", "term"], dtype=object)
    buffer = io.BytesIO()
    table["mean"], table["sd"] = effects.summary[:2]
    table["lower"], table["upper"] = np.quantile(effects.thinned.values, [0.05, 0.95], axis=0).astype(float)
    if suffix == ".json":
        buffer.write(json_bytes({"effects": table.to_dict("records")}))
    elif suffix == ".parquet":
        table.astype({"level": str}).to_parquet(buffer, index=False)
    else:
        delimiter = "\t" if suffix in (".tsv", ".txt") else ","
        table.map(_as_text).to_csv(buffer, sep=delimiter, index=False, quoting=csv.QUOTE_NONNUMERIC)
    return buffer.getvalue()


def _as_text(cell: object) -> object:
    """A spreadsheet would run an id such as =A1, even in quotes."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
