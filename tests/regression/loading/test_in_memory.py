import numpy as np
import pytest

from consensus_bary.models.full_density import FullDensity
from tests.regressions import Here, load


@pytest.mark.parametrize(("asked", "summands"), [(None, 16), (40, 40)])
def test_many_shards_add_up_as_fewer_unless_they_were_asked_for(asked, summands):
    rng = np.random.default_rng(0)
    table = {"x": rng.normal(size=1_003), "y": rng.poisson(2, 1_003), "w": rng.integers(1, 4, 1_003)}
    model = load(table, "y ~ x", "poisson", weights="w", shards=asked).split(40)
    assert len(model.summands) == summands
    points = rng.normal(size=(5, 2))
    for found, whole in zip(
        FullDensity(model, Here())(points), model.builder(None)().density(points), strict=True
    ):
        np.testing.assert_allclose(found, whole, rtol=1e-10)
