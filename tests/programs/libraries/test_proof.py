"""What a model function may do with its rows, and what is refused. One worker serves each library's tests."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import consensus_bary as cb
from consensus_bary.core.draws import Draws
from consensus_bary.core.settings import RunSettings
from consensus_bary.execution.pool import open_pool
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.sharded import ask
from consensus_bary.output.folder.netcdf import netcdf_bytes
from consensus_bary.programs.additivity import check_at_draws
from consensus_bary.programs.libraries.function import load_function

pytestmark = pytest.mark.slow
each_library = pytest.mark.parametrize(
    "library", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("numpyro", "pymc")]
)
RNG = np.random.default_rng(0)
ROWS = {"x": RNG.normal(size=60), "y": RNG.normal(size=60), "g": np.arange(60) // 5}


class Words:
    """The same few statements in either library, so that each case is written once."""

    def __init__(self, library):
        self.is_pymc = library == "pymc"
        if self.is_pymc:
            import pymc

            self.pm, self.factor, self.deterministic = pymc, pymc.Potential, pymc.Deterministic
        else:
            import numpyro

            self.sample, self.dist = numpyro.sample, numpyro.distributions
            self.factor, self.deterministic = numpyro.factor, numpyro.deterministic

    def __call__(self, name, law, *numbers, size=None, observed=None):
        if self.is_pymc:
            return getattr(self.pm, law)(name, *numbers, shape=size, observed=observed)
        own = getattr(self.dist, law)(*numbers)
        return self.sample(name, own.expand([size]) if size else own, obs=observed)


def stated(library, statements, rows):
    if library == "numpyro":
        return statements(Words(library), rows)
    import pymc

    with pymc.Model() as model:
        statements(Words(library), rows)
    return model


@pytest.fixture(scope="module")
def pool():
    with pytest.MonkeyPatch.context() as patch:
        # On 60 rows, compiling takes longer than it saves. `test_agreement.py` compiles as users do.
        patch.setenv("PYTENSOR_FLAGS", "cxx=,mode=FAST_COMPILE")
        with open_pool(1) as opened:
            yield opened


@pytest.fixture
def load(library, pool):
    def loaded(statements, rows=ROWS, **options):
        function = getattr(cb, f"from_{library}")(partial(stated, library, statements))
        return load_function(function, rows, RunSettings(**options), pool).split(2)

    return loaded


def centres(say, rows):
    say("y", "Normal", say("b", "Normal", 0, 1) * (rows["x"] - rows["x"].mean()), 1, observed=rows["y"])


def scales_its_prior(say, rows):
    say("y", "Normal", say("b", "Normal", 0, rows["y"].std()), 1, observed=rows["y"])


def lags(say, rows):
    say("y", "Normal", say("b", "Normal", 0, 1) * rows["y"][:-1], 1, observed=rows["y"][1:])


def bounds_by_its_rows(say, rows):
    say("top", "Uniform", 0, rows["x"].max())
    say("y", "Normal", say("b", "Normal", 0, 1), 1, observed=rows["y"])


def has_a_switch(say, rows):
    say("y", "Normal", say("on", "Bernoulli", 0.5), 1, observed=rows["y"])


def mixes_prior_and_likelihood(say, rows):
    b = say("b", "Normal", 0, 1)
    say.factor("both", -((rows["y"] - b) ** 2).sum() / 2 - b**4)


def numbers_its_own_groups(say, rows):
    codes, found = pd.factorize(rows["g"] * 1.5)
    say("y", "Normal", say("a", "Normal", 0, 1, size=len(found))[codes], 1, observed=rows["y"])


def ignores_its_rows(say, rows):
    say("y", "Normal", say("b", "Normal", 0, 1), 1, observed=ROWS["y"])


def asks_for_another_column(say, rows):
    say("y", "Normal", say("b", "Normal", 0, 1), 1, observed=rows["outcome"])


@each_library
@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (centres, "In `y`, a row's term depends on which other rows there are"),
        (lags, "In `y`, a row's term depends on which other rows there are"),
        (scales_its_prior, "The prior of `b` depends on the rows"),
        (bounds_by_its_rows, "the bounds of `top` depend on the rows"),
        (has_a_switch, "the discrete parameter `on`"),
        (mixes_prior_and_likelihood, "The factor `both` is neither a prior, which no row enters, nor a sum"),
        (ignores_its_rows, "has no observed term that depends on the rows"),
        (asks_for_another_column, r"(?s)with KeyError: 'outcome'.*'x', 'y', 'g'"),
    ],
)
def test_it_is_refused_with_the_cause(load, statements, message):
    with pytest.raises(cb.InputError, match=message):
        load(statements)


@each_library
def test_groups_that_each_shard_would_number_for_itself_are_refused(load):
    with pytest.raises(cb.InputError, match=r"the parameter `a` changes its size.*from 0 in the data"):
        load(numbers_its_own_groups, ROWS | {"g": np.arange(60) // 1.5})


@each_library
def test_missing_values_are_named(load):
    with pytest.raises(cb.InputError, match="missing values in `x`"):
        load(centres, ROWS | {"x": np.r_[np.nan, ROWS["x"][1:]]})


def has_factors(say, rows):
    b = say("b", "Normal", 0, 1)
    # It is zero wherever the proof looks before sampling, so only its graph shows that it is a prior.
    say.factor("far_penalty", (5 - b) * (b > 5))
    say("soft", "Normal", b, 2, observed=1.0)
    say.factor("likelihood", -((rows["y"] - b * rows["x"]) ** 2).sum() / 2 + rows["N"] * b / 100)


@each_library
def test_a_factor_counts_once_if_no_row_enters_it_and_is_otherwise_tempered(load, pool):
    model, b = load(has_factors, ROWS | {"N": 60}), np.array([0.0, 1.0, 7.0])
    prior = stats.norm.logpdf(b) - np.maximum(b - 5, 0) + stats.norm.logpdf(1, b, 2)
    likelihood = -((ROWS["y"] - b[:, None] * ROWS["x"]) ** 2).sum(1) / 2 + 0.6 * b
    np.testing.assert_allclose(FullDensity(model, pool)(b[:, None])[0], prior + likelihood)
    np.testing.assert_allclose(pool.submit(model.resident(1), ask, "prior", b[:, None]).result()[0], prior)


def has_penalties(say, rows):
    b = say("b", "Normal", 0, 1)
    say.factor("hinge", -50 * (b - 5) ** 2 * (b > 5))
    say("y", "Normal", b * rows["x"], 1, observed=rows["y"])
    say.factor("penalty", -(b**4))


@each_library
def test_a_penalty_counts_once_beside_observed_rows(load, pool):
    model = load(has_penalties)
    b = np.linspace(-2, 8, 11)
    prior = stats.norm.logpdf(b) - 50 * np.maximum(b - 5, 0) ** 2 - b**4
    likelihood = stats.norm.logpdf(ROWS["y"], b[:, None] * ROWS["x"]).sum(1)
    np.testing.assert_allclose(FullDensity(model, pool)(b[:, None])[0], prior + likelihood)
    np.testing.assert_allclose(pool.submit(model.resident(1), ask, "prior", b[:, None]).result()[0], prior)


def hides_a_hinge_in_its_likelihood(say, rows):
    b = say("b", "Normal", 0, 10)
    say.factor("both", -((rows["y"] - b) ** 2).sum() / 2 - 50 * (b - 5) ** 2 * (b > 5))


@each_library
def test_a_hinge_that_no_draw_reaches_is_found_beyond_them(load, pool):
    model = load(hides_a_hinge_in_its_likelihood)
    draws = np.random.default_rng(0).normal(4.9, 0.1, (2, 400, 1)).clip(max=5)
    with pytest.raises(cb.InputError, match="The factor `both` is neither a prior"):
        check_at_draws(model, pool, list(draws))


def plated(name, rows):
    import numpyro
    import numpyro.distributions as dist

    with numpyro.plate(name, 3):
        b = numpyro.sample("b", dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(b.sum(), 1), obs=rows["y"])


@pytest.mark.xdist_group("numpyro")
@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_plate_may_have_the_name_of_an_axis_of_the_result(name, pool):
    function = cb.from_numpyro(partial(plated, name), coords={name: ["a", "b", "c"]})
    layout = load_function(function, ROWS, RunSettings(), pool).split(2).layout
    saved = netcdf_bytes(Draws(layout, np.arange(24.0).reshape(8, 3), (4, 4)), {})
    b = xarray.open_dataset(io.BytesIO(saved), group="posterior", engine="h5netcdf").b
    assert b.sel({"chain": 1, "draw": 0, f"{name}_": "c"}) == 14


def named_by_pymc(name, rows):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", shape=3, dims=name).sum(), 1, observed=rows["y"])
    return model


@pytest.mark.xdist_group("pymc")
@pytest.mark.parametrize("name", ["chain", "draw"])
def test_pymcs_own_refusal_of_such_a_name_is_passed_on(name, pool):
    with pytest.raises(cb.InputError, match="Dimensions can not be named"):
        load_function(cb.from_pymc(partial(named_by_pymc, name)), ROWS, RunSettings(), pool)


@pytest.mark.xdist_group("numpyro")
def test_axes_of_one_name_must_have_one_length(pool):
    function = cb.from_numpyro(partial(stated, "numpyro", with_two_vectors), dims={"a": ["k"], "b": ["k"]})
    with pytest.raises(cb.InputError, match="`a` has 2 entries along k, and `b` has 3"):
        load_function(function, ROWS, RunSettings(), pool)


def with_two_vectors(say, rows):
    mean = say("a", "Normal", 0, 1, size=2).sum() + say("b", "Normal", 0, 1, size=3).sum()
    say("y", "Normal", mean, 1, observed=rows["y"])


def with_effects(say, rows):
    z = say("z", "Normal", 0, 1, size=int(rows["g"].max()) + 1)
    effects = say.deterministic("effects", say("tau", "HalfNormal", 1) * z)
    say("y", "Normal", say("mean", "Normal", 0, 1) + effects[rows["g"]], 1, observed=rows["y"])


def with_one_for_each_row(say, rows):
    own = say("own", "Normal", say("mean", "Normal", 0, 1), say("tau", "HalfNormal", 1), size=len(rows["y"]))
    say("y", "Normal", own, 1, observed=rows["y"])


@each_library
@pytest.mark.parametrize(
    ("statements", "levels", "effects"),
    [(with_effects, {"g": 12}, ["z", "effects"]), (with_one_for_each_row, {"row": 60}, ["own"])],
)
def test_group_effects_are_found(load, statements, levels, effects):
    model = load(statements)
    assert (model.grouped.levels, model.grouped.effects.names) == (levels, effects)
    assert (sorted(model.labels), len(model.shards)) == (["mean", "tau"], 2)


LIMITS = {"clip": 50.0}


def reads_a_global(say, rows):
    b = say("b", "Normal", 0, 1)
    say("y", "Normal", (b * rows["x"]).clip(-LIMITS["clip"], LIMITS["clip"]), 1, observed=rows["y"])


@each_library
def test_a_function_is_known_by_what_it_computes(load, monkeypatch):
    """The change lies outside its code, and shows at no point near the posterior."""
    before, again = load(reads_a_global).hashes, load(reads_a_global, pd.DataFrame(ROWS)).hashes
    monkeypatch.setitem(LIMITS, "clip", 50.000001)
    after = load(reads_a_global).hashes
    assert before == again
    assert (before["data"] == after["data"], before["model"] == after["model"]) == (True, False)
