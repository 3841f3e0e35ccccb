"""A folder's rows stay with the workers that read them."""

import operator
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.execution.pool import open_pool
from consensus_bary.models.full_density import FullDensity
from consensus_bary.pipeline import jobs
from consensus_bary.regression.loading import dataset, on_workers
from consensus_bary.regression.loading import table as table_module
from consensus_bary.regression.loading.dataset import Partition
from consensus_bary.regression.loading.table import load_dataset
from tests.regressions import Here, assert_same_density, load, random_points, settings
from tests.support import MULTILEVEL_OPTIONS, count_table, grouped_table, matrix

MODEL = "y ~ x + g", "poisson"
pytestmark = pytest.mark.filterwarnings("ignore:.*dropped")


@pytest.fixture
def rows(tmp_path, monkeypatch):
    """In seven files and four bundles. The last bundle has no complete row."""
    monkeypatch.setattr(on_workers, "_MOST_BUNDLES", 4)
    table = count_table(700).sort_values("g", ignore_index=True)
    table.loc[[5, *range(200, 300), *range(600, 700)], "x"] = np.nan
    for number in range(7):
        table[100 * number : 100 * number + 100].to_parquet(tmp_path / f"{number}.parquet", index=False)
    return table


def test_each_file_is_read_once_and_the_parts_add_up(rows, tmp_path, monkeypatch):
    reads, read, pool = Counter(), Partition.read, Here()
    monkeypatch.setattr(Partition, "read", lambda part: reads.update([part.file]) or read(part))
    model, whole = load_dataset(str(tmp_path), settings(*MODEL), pool).split(6), load(rows, *MODEL)
    expected, points = whole.split(1).builder(None)().density, random_points(4)
    assert_same_density(FullDensity(model, pool), expected, points)
    gradients = [model.builder(shard)().density(points)[1] for shard in model.shards]
    np.testing.assert_allclose(np.tensordot(model.weights, gradients, 1), expected(points)[1])
    assert list(reads.values()) == [1] * 7


def test_workers_that_are_lost_read_their_files_again(rows, tmp_path):
    pool = Here()
    model = load_dataset(str(tmp_path), settings(*MODEL), pool).split(3)
    points = random_points(4)
    before = FullDensity(model, pool)(points)[0], model.builder(1)().density(points)[0]
    pool.loaded.clear()
    after = FullDensity(model, pool)(points)[0], model.builder(1)().density(points)[0]
    np.testing.assert_array_equal(before, after)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_the_exchange_gives_the_rows_that_one_table_gives(rows, tmp_path, monkeypatch, workers):
    monkeypatch.setattr(table_module, "unsplit_regression", lambda _, store, *rest: store)
    model = "y ~ x + (x | g) + (1 | y:g)", "poisson"
    memory = load(rows, *model)
    homes = memory.codes[:, 1] % 5
    with open_pool(workers) as pool:
        store = load_dataset(str(tmp_path), settings(*model), pool)
        futures = [
            pool.submit(None, operator.call, reader) for reader in map(store.deal_groups(homes), range(5))
        ]
        for future, expected in zip(futures, map(memory.deal_groups(homes), range(5)), strict=True):
            np.testing.assert_equal(vars(future.result()), vars(expected))


def test_files_that_cut_across_groups_do_not_each_send_every_group(tmp_path, monkeypatch):
    ids = [f"id {number}" for number in range(300)]
    for number in range(8):
        part = pd.DataFrame({"g": [*ids, f"only in {number}"], "y": np.sqrt(np.arange(301))})
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    sent, join = {}, dataset.join_specimens
    monkeypatch.setattr(
        dataset, "join_specimens", lambda found, *rest: sent.update(found) or join(found, *rest)
    )
    model = load_dataset(str(tmp_path), settings("y ~ (1 | g)"), Here()).split(2)
    assert model.integrated.levels == {"g": 308}
    assert list(map(len, sent.values())) == [301] + [21] * 7


@pytest.mark.slow
def test_an_interrupted_run_of_a_folder_with_groups_resumes(tmp_path, monkeypatch):
    (folder := tmp_path / "sites").mkdir()
    for number, part in grouped_table()[0].groupby(np.arange(400) % 3):
        part.to_parquet(folder / f"{number}.parquet", index=False)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs, "merge", interrupt)
        cb.run(folder, **MULTILEVEL_OPTIONS, out="resumed", workers=1)
    resumed, whole = (
        cb.run(folder, **MULTILEVEL_OPTIONS, out=out, workers=2) for out in ("resumed", "whole")
    )
    assert resumed.metrics["reused_shards"] == len(resumed.shards)
    np.testing.assert_array_equal(matrix(resumed.posterior), matrix(whole.posterior))
