"""A partitioned Parquet data set. Everything here runs on workers: the client may not even see the files."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.dataset

from consensus_bary.core.errors import InputError
from consensus_bary.core.seeds import stream
from consensus_bary.inputs.files.tables import tidy_frame
from consensus_bary.inputs.regression.design import Design, Rows, drop_incomplete
from consensus_bary.inputs.regression.families import Family
from consensus_bary.inputs.regression.formula import ModelFormula, evaluate, level_codes
from consensus_bary.inputs.regression.scaling import Scaling
from consensus_bary.inputs.regression.summary import Summary
from consensus_bary.inputs.sharding import assign_rows

_SPECIMEN_ROWS = 20
_MOST_LEVELS = 5_000  # enough to be refused as too wide


@dataclass(frozen=True)
class Partition:
    root: str
    file: str
    columns: list[str]

    def read(self) -> tuple[pd.DataFrame, "pd.Series[int]"]:
        """Its complete rows, and each column's count of missing values."""
        dataset, fragments = _open(self.root)
        try:
            table = fragments[self.file].to_table(
                schema=dataset.schema, columns=self.columns, use_threads=False
            )
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(
                f"{self.file} cannot be read like the other files ({error}). Write it again."
            ) from None
        frame = table.to_pandas(ignore_metadata=True)
        # Each file has its own dictionary, so only the labels can be compared between files.
        plain = {name: frame[name].astype(object) for name in frame.select_dtypes("category")}
        return drop_incomplete(tidy_frame(frame.assign(**plain), self.file))


@dataclass(frozen=True)
class Survey:
    rows: int
    complete_rows: int
    missing: "pd.Series[int]"
    specimen: pd.DataFrame  # a few rows, with every level of every factor among them


@cache
def _open(root: str) -> tuple[Any, dict[str, Any]]:
    try:
        dataset = pyarrow.dataset.dataset(root, format="parquet", partitioning="hive")
        fragments = {fragment.path: fragment for fragment in dataset.get_fragments()}
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"{root} is not a folder of Parquet files that the workers can read ({error}). Check the path, "
            "and move other files out of it."
        ) from None
    if not fragments:
        raise InputError(f"{root} holds no Parquet files. Give a table, or a folder of Parquet files.")
    return dataset, fragments


def list_contents(root: str) -> tuple[list[str], list[str]]:
    """The data set's files and column names."""
    dataset, fragments = _open(root)
    return sorted(fragments), dataset.schema.names


def survey(partition: Partition, formula: ModelFormula) -> Survey:
    table, missing = partition.read()
    picked = [np.arange(min(len(table), _SPECIMEN_ROWS))]
    for factor in formula.factors if len(table) else []:
        if (codes := level_codes(evaluate(factor, table, partition.file))) is not None:
            picked.append(np.unique(codes, return_index=True)[1][:_MOST_LEVELS])
    rows = _open(partition.root)[1][partition.file].count_rows()
    return Survey(rows, len(table), missing, table.iloc[np.unique(np.concatenate(picked))])


def settle_design(formula: ModelFormula, family: Family, specimen: pd.DataFrame, root: str) -> Design:
    """The design, if each row of it depends on that row alone: no file can see the others."""
    design, rows = Design.settle(formula, family, specimen, root)
    half = design.rows(specimen.iloc[::2], root)
    expected = rows.take(slice(None, None, 2))
    pairs = zip((half.x, half.y, half.offset), (expected.x, expected.y, expected.offset), strict=True)
    if design.spec.transform_state or not all(
        a is None or b is None or np.allclose(a, b, 1e-9, 0) for a, b in pairs
    ):
        raise InputError(
            f"{root}: the formula looks across rows, as scale(), center(), poly() and splines do, and a "
            "partitioned data set is read one file at a time. Write the constants out, as in I((x - 10) / 2)."
        )
    return design


def summarise(partition: Partition, design: Design) -> Summary:
    return Summary.of(design.rows(partition.read()[0], partition.file))


@dataclass(frozen=True)
class DatasetShard:
    """Stan data for one shard, which takes its share of every file. With one shard, that is all the data."""

    partitions: list[Partition]
    design: Design
    scaling: Scaling
    stratify: str | None
    seed: int
    shard: int
    shards: int

    def __call__(self) -> dict[str, Any]:
        parts, rows_before = [], 0
        for number, partition in enumerate(self.partitions):
            table, _ = partition.read()
            spread = self.design.levels_to_spread(table, partition.file)
            strata = pd.factorize(table[self.stratify], sort=True)[0] if self.stratify else None
            rng = stream(self.seed, "split", number)
            mine = assign_rows(len(table), self.shards, rng, spread, strata, rows_before) == self.shard
            parts.append(self.design.rows(table[mine], partition.file))
            rows_before += len(table)
        rows = Rows.stack(parts)
        return self.scaling.stan_data(rows, rows_before / len(rows.y))
