"""A folder's rows stay with the workers that read them."""

from collections import Counter

import numpy as np
import pytest

from consensus_bary.loading.regression.table import load_dataset
from consensus_bary.loading.stores import on_workers
from consensus_bary.loading.stores.dataset import Partition
from consensus_bary.models.full_density import FullDensity
from tests.regressions import Here, assert_same_density, load, random_points, settings
from tests.support import count_table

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
