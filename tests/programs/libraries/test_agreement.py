"""NumPyro's and PyMC's own models, through `run` and `combine`, against Stan's NUTS on all the rows."""

import functools

import numpy as np
import pytest

import consensus_bary as cb
from tests.support import long_matrix
from workflows.library_models import EXAMPLES, cut

# In one process they share their references, and do not wait for PyTensor's lock on its compiler.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("agreement")]
QUICK = {"method": "gaussian", "progress": False, "workers": 1}
ROWS = 1_200
# Each library meets each model once. `workflows.accuracy.libraries` has every pairing.
RUNS = {"logistic": "pymc", "student": "numpyro", "simplex": "pymc", "two modes": "numpyro"}
COMBINED = [
    ("logistic", "numpyro", "prior"),
    ("student", "pymc", "prior"),
    ("simplex", "numpyro", "likelihood"),
    ("two modes", "pymc", "none"),
]


@functools.cache
def rows_and_truth(name):
    rows = EXAMPLES[name].rows(ROWS, np.random.default_rng(1))
    return rows, EXAMPLES[name].by_stan(rows, 20_000)


def model_of(library, name):
    return getattr(cb, f"from_{library}")(getattr(EXAMPLES[name], library))


@pytest.mark.parametrize(("name", "library"), long_matrix(RUNS.items(), always=["logistic", "two modes"]))
def test_a_run_agrees_with_nuts_on_all_the_rows(library, name):
    rows, truth = rows_and_truth(name)
    result = cb.run(rows, model=model_of(library, name), shards=2, draws=400, **QUICK)
    assert result.verdict == "ok"
    assert cb.compare(result, truth)["whitened"] < 0.3
    assert result.metrics["finish"] == "exact" or name != "two modes"


@pytest.mark.parametrize(
    ("name", "library", "tempering"), long_matrix(COMBINED, always=["logistic", "student"])
)
def test_combined_shards_agree_with_nuts_on_all_the_rows(library, name, tempering):
    rows, truth = rows_and_truth(name)
    parts = cut(rows, np.array_split(np.arange(ROWS), 2))
    powers = {"none": {}, "prior": {"prior_power": 0.5}, "likelihood": {"power": 2.0}}[tempering]
    shards = [EXAMPLES[name].by_stan(part, 1_000, seed, **powers) for seed, part in enumerate(parts)]
    if name == "two modes":  # as one chain of each shard would have it: in the same mode
        shards = [shard | {"root": -np.abs(shard["root"])} for shard in shards]
    if name == "simplex":  # as NumPyro's get_samples() has them
        shards = [
            {
                "shares": np.stack([own.ravel() for own in list(s.values())[:4]], 1),
                "sigma": s["sigma"].ravel(),
            }
            for s in shards
        ]
    data = rows if name == "simplex" else parts
    result = cb.combine(shards, tempering=tempering, model=model_of(library, name), data=data, **QUICK)
    assert result.verdict == "ok"
    assert cb.compare(result, truth)["whitened"] < 0.3
