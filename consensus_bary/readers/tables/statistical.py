"""The files of Stata, SPSS and SAS, which pyreadstat reads, with their value labels and dates."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError
from consensus_bary.readers.tables.columnar import Pick
from consensus_bary.readers.tables.columns import narrowest
from consensus_bary.readers.tables.value_labels import labelled
from consensus_bary.readers.text import codec_named, open_bytes

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_DAY = 86_400
# A program's display formats for dates, each with the seconds in one unit of the stored number.
_DATE_FORMATS: dict[str, dict[str, float]] = {
    "Stata": {r"%-?t?d.*": _DAY, r"%-?t[cC].*": 0.001},
    "SPSS": {r"(?:[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": 1},
    "SAS": {
        r"(?:DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|NLDATM[A-Z]*|(?:[BE]|IS)8601D[TNZX])[\d.]*": 1,
        r"(?:DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN|WEEKDAT[EX]|WORDDAT[EX]|"
        r"NLDATE[A-Z]*|(?:[BE]|IS)8601DA)[\d.]*": _DAY,
    },
}
_EPOCHS = {"Stata": "1960-01-01", "SPSS": "1582-10-14", "SAS": "1960-01-01"}
_STATA_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_TRANSPORT_RECORD_BYTES = 80


def read_statistical(path: Path, pick: Pick, kind: str, encoding: str | None) -> pd.DataFrame:
    """Values that the file declares as missing, such as Stata's .a or SPSS's 99, are missing."""
    with open_bytes(path) as stream:
        content = stream.read()
    # This format does not count its rows, so nothing else would show that some are lost.
    if kind == "SAS transport" and len(content) % _TRANSPORT_RECORD_BYTES:
        raise InputError(f"{path} is an incomplete {kind} file. Copy it again.")
    options = {"encoding": codec_named(encoding)} if encoding and kind != "SPSS portable" else {}
    _, about = _read(path, content, kind, metadataonly=True, **options)
    is_text = [about.readstat_variable_types[name] == "string" for name in about.column_names]
    names = pick(about.column_names, is_text, about.number_rows or 0)
    frame, about = _read(path, content, kind, usecols=list(names), **options)
    program = kind.split()[0]
    for stored, name in names.items():
        if about.readstat_variable_types[stored] == "string":
            continue
        values = pd.to_numeric(frame[stored])
        dates = _dates(values, about.original_variable_types.get(stored) or "", program)
        # SPSS and SAS have no type for integers.
        values = values if program == "Stata" else narrowest(values.to_numpy(float))
        labels = about.variable_value_labels.get(stored, {})
        frame[stored] = labelled(values, labels, name, path, program) if dates is None else dates
    return frame[list(names)]


def _read(path: Path, content: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read = getattr(pyreadstat, READERS[kind])
    try:
        with warnings.catch_warnings(action="ignore"):
            # Its own dates are Python objects, made one at a time, and only for the commonest formats.
            return read(io.BytesIO(content), disable_datetime_conversion=True, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, MemoryError) as error:
        raise InputError(
            f"{path} cannot be read as a {kind} file ({str(error).strip()[:120]}). Save it again, or if its "
            "text is at fault, name the encoding with --encoding."
        ) from None


def _dates(values: pd.Series, display: str, program: str) -> pd.Series | None:
    """None unless the display format is one for dates. A year or a time of day stays a number."""
    if program == "Stata" and (period := re.match("%-?t([wmqh])", display)):
        return _stata_periods(values, _STATA_PERIODS_IN_A_YEAR[period[1]])
    for pattern, seconds in _DATE_FORMATS[program].items():
        if re.fullmatch(pattern, display):
            elapsed = np.rint(values.to_numpy(float) * seconds * 1000).astype("timedelta64[ms]")
            return pd.Series(np.datetime64(_EPOCHS[program]) + elapsed)
    return None


def _stata_periods(values: pd.Series, in_a_year: int) -> pd.Series:
    """The first day of each week, month, quarter or half, which Stata counts from 1960."""
    years, period = np.divmod(np.floor(values.to_numpy(float)), in_a_year)
    january = np.datetime64("1960-01") + (12 * years).astype("timedelta64[M]")
    if in_a_year == 52:
        days = january.astype("datetime64[D]") + (7 * period).astype("timedelta64[D]")
    else:
        days = january + (period * 12 // in_a_year).astype("timedelta64[M]")
    return pd.Series(days.astype("datetime64[ms]"))
