"""The column names that ArviZ's `to_dataframe` writes."""

import arviz as az
import numpy as np
import pytest

from consensus_bary.readers.draws.read import read_draws
from tests.any_arviz import IS_OLD

pytestmark = pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1 has no to_dataframe")


@pytest.mark.parametrize("groups", ["posterior", None])
@pytest.mark.parametrize(
    "options", [{}, {"index_origin": 1}, {"include_index": False}, {"include_coords": False}], ids=str
)
@pytest.mark.skipif(not IS_OLD, reason="only ArviZ 0.23 writes such frames")
def test_every_form_gives_the_posterior(tmp_path, groups, options):
    rng = np.random.default_rng(0)
    shapes = {"mu": (), "b": (3,), "long": (12,), "S": (2, 2)}
    coords = {"town": ["q, r", "it's", "a"], "year": [2019, 2020], "dose": [-0.5, 2.0]}
    fit = az.from_dict(
        {name: rng.normal(size=(2, 5, *shape)) for name, shape in shapes.items()},
        sample_stats={"diverging": rng.random((2, 5)) < 0.5, "other": rng.random((2, 5))},
        log_likelihood={"y": rng.normal(size=(2, 5, 2))},
        prior={"mu": rng.normal(size=(1, 8))},
        coords=coords,
        dims={"b": ["town"], "S": ["year", "dose"]},
    )
    frame = fit.to_dataframe(groups, **options)
    frame.to_csv(tmp_path / "draws.csv")
    for source in (frame, tmp_path / "draws.csv"):
        draws = read_draws(source)
        assert {variable.name: variable.shape for variable in draws.layout} == shapes
        assert draws.chain_lengths == (5, 5)
        if groups is None:
            np.testing.assert_array_equal(draws.stats["diverging"], fit.sample_stats.diverging.values.ravel())
        for name in shapes:
            part, expected = read_draws(source, variables=name), fit.posterior[name]
            labels = [list(axis.labels) for axis in part.layout[name].axes]
            if options.get("include_coords", True):
                expected = expected.sel(dict(zip(expected.dims[2:], labels, strict=True)))
            np.testing.assert_array_equal(part.values, expected.values.reshape(10, -1))
            if name == "b" and options.get("include_index", True) and options.get("include_coords", True):
                assert labels == [coords["town"]]
