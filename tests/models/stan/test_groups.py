import numpy as np
import pytest

from consensus_bary.models.stan.groups.model import sort_variables
from tests.finish.mcmc.programs import DATA, grouped, simulate


def found(source, data, declarations=DATA):
    return {claim.name: dict(claim.axes) for claim in grouped(source, data, declarations).claims}


def test_factors_of_one_size_and_a_square_matrix_are_told_apart():
    assert found("slopes", simulate(60, 3, 3)) == {"a": {"s": 1}, "b": {"t": 0}}


@pytest.mark.parametrize(
    ("prior", "claimed"),
    [
        ("", True),
        ("sum(u) ~ normal(0, 0.1);", False),
        ("u[2:A] ~ normal(u[1:A - 1], 1);", False),
        ("u[9] ~ normal(u[1], 100);", False),  # one weak tie
    ],
)
def test_levels_that_depend_on_one_another_are_not_groups(prior, claimed):
    source = f"parameters {{ real mu; vector[A] u; }} model {{ {prior} y ~ normal(mu + u[a], 1); }}"
    assert found(source, simulate(60, 12, 4)) == ({"a": {"u": 0}} if claimed else {})


def test_an_index_of_levels_one_from_zero_and_one_group_for_each_row():
    data = simulate(40, 10, 3)
    data |= {"a": data["a"] - 1, "school": np.arange(10) % 3 + 1}
    source = """parameters { vector[N] e; real mu; array[A] simplex[3] p; vector[A] u; vector[B] v; }
        model {
            v ~ normal(mu, 1); u ~ normal(v[school], 1); e ~ std_normal();
            for (n in 1:N) y[n] ~ normal(u[a[n] + 1] + e[n], p[a[n] + 1, 2]);
        }"""
    model = grouped(source, data, DATA.replace("}", "array[A] int school; }"))
    pupil, school, row = model.groups.factors
    assert (pupil.levels, pupil.coordinates.shape, row.name) == (tuple(range(10)), (10, 3), "N")
    assert list(school.rows) == list(data["a"] % 3)
    assert list(model.groups.globals) == [40]


def test_derived_variables_of_a_factors_size_are_its_effects():
    model = grouped("non-centred", simulate(60, 4, 4))
    layout, labels, rest = sort_variables(model, model.derived_layout())
    assert layout.names == labels == ["mu", "tau", "omega"]
    axes = {variable.name: variable.axes[0].name for variable in rest.effects}
    assert axes == {"s": "a_level", "t": "b_level", "u": "a_level", "v": "b_level"}
