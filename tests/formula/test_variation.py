import pytest

from consensus_bary import ConsensusBaryWarning
from tests.regressions import load


@pytest.mark.parametrize("family", ["gaussian", "student", "lognormal"])
@pytest.mark.parametrize(("effects", "count"), [("x", 200), ("x + y", 300)])
def test_as_many_effects_as_rows_are_confounded_with_the_noise(table, family, effects, count):
    with pytest.warns(ConsensusBaryWarning, match=f"id has {count} effects for 200 rows.*sd_id from sigma"):
        load(table.assign(id=table.index // 2), f"z ~ x + ({effects} | id)", family)


@pytest.mark.filterwarnings("error::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [("z ~ (1 | id)", "gaussian"), ("z | weights(k) ~ (x | id)", "gaussian"), ("k ~ (x | id)", "poisson")],
)
def test_fewer_effects_or_no_sigma_give_no_warning(table, formula, family):
    assert load(table.assign(id=table.index // 2), formula, family).rows == 200
