"""Programs and data that Stan, or stanli, cannot take as they are."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.models.stan.bad_rows import check_rows, has_density
from consensus_bary.models.stan.model import StanModel, generate
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.rows import Rows
from consensus_bary.models.stan.shapes import check_declared_sizes

RNG = np.random.default_rng(0)
DATA = {"N": 60, "x": RNG.normal(size=(2, 60)), "y": RNG.poisson(2, 60)}
HEAD = "data { int N; matrix[2, N] x; array[N] int y; } "
COUNTS = HEAD + "parameters { row_vector[2] b; } model { y ~ poisson_log(b * x); }"
ROWS = Rows(60, ("N",), {"x": 1, "y": 0})


def program_of(source):
    Path("m.stan").write_text(source)
    return Program.read(Path("m.stan"))


def run(source, data=DATA):
    options = {"method": "gaussian", "workers": 1, "shards": 2, "draws": 400, "out_draws": 1_000}
    return cb.run(data, model=program_of(source).name, **options)


def spoilt(name, place, value):
    values = DATA[name].copy()
    values[place] = value
    return DATA | {name: values}


def test_a_missing_value_is_named_in_the_users_data_though_it_spoils_a_mean():
    source = HEAD + "transformed data { row_vector[N] z = (x[2] - mean(x[2])) / sd(x[2]); }"
    with pytest.raises(cb.InputError, match=r"row 42 .*m\.stan: x\[2, 42\] is NaN\."):
        run(source + "parameters { real b; } model { y ~ poisson_log(b * z); }", spoilt("x", (1, 41), np.nan))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoilt("x", (0, 0), np.inf), r"row 1 .*: x\[1, 1\] is inf\."),
        (spoilt("x", (0, slice(3, None, 4)), np.nan), r"row 4 .*: x\[1, 4\] is NaN\."),
        (spoilt("y", 59, -1), r"row 60 .*y\[60\] is -1\."),
    ],
)
def test_the_first_row_without_a_density_is_found(data, message):
    with pytest.raises(cb.InputError, match=message):
        check_rows(program_of(COUNTS), data, ROWS, "d.json")


def test_rows_that_only_narrow_the_support_are_not_blamed():
    program = program_of(HEAD + "parameters { real mu; } model { x[1] ~ uniform(mu - 1, mu + 1); }")
    data = spoilt("x", 0, np.r_[np.zeros(30), np.full(30, 1.99999)])
    assert not has_density(StanModel(program, data))
    check_rows(program, data, ROWS, "d.json")


FAILING = """parameters { real a; } transformed parameters { real twice = 2 * a; }
    model { a ~ std_normal(); y ~ poisson_log(a); }
    generated quantities {
      real noise = normal_rng(0, 1); array[2] int far; vector[2] near;
      for (i in 1:3) { if (i == 3) break; far[i] = poisson_log_rng(a * 24); near[i] = a + noise; }
      int total = sum(far); real<upper=0.9> bounded = a; real last = exp(a);
    }"""


@pytest.mark.slow
def test_a_quantity_that_fails_is_nan_at_those_draws_and_costs_no_other():
    with pytest.warns(cb.ConsensusBaryWarning, match=r"fails to compute `far` at \d+, `total`"):
        draws = run(HEAD + FAILING).posterior.posterior
    a, overflows = draws.a, 24 * draws.a >= np.log(2**30)
    assert 0.1 < overflows.mean() < 0.9
    np.testing.assert_array_equal(np.isnan(draws.total), overflows)
    np.testing.assert_array_equal(np.isnan(draws.bounded), a > 0.9)
    np.testing.assert_allclose(
        [draws.twice, draws.last, draws.near[..., 1]], [2 * a, np.exp(a), a + draws.noise]
    )
    assert stats.kstest(draws.noise[0], "norm").pvalue > 1e-3


def test_an_own_jacobian_may_call_one_of_stans():
    source = """functions {
          real pos_jacobian(real u) { jacobian += 2000 * u; return lower_bound_jacobian(u, 0); } }
        parameters { real u; vector[2] w; }
        transformed parameters { real v = pos_jacobian(u); jacobian += 3 * w; } model { target += -v; }"""
    (value,), (gradient,) = StanModel(program_of(source), {}).density(np.array([[0.5, 1, 1]]))
    np.testing.assert_allclose([value, *gradient], [1006.5 - np.exp(0.5), 2001 - np.exp(0.5), 3, 3])


@pytest.mark.parametrize(
    ("functions", "parameters", "model", "lack"),
    [
        ("tuple(real, real) f(real a) { return (a, a); }", "", "real p, q; (p, q) = f(a);", "1: .* tuples"),
        ("", "", "tuple(real, real) p = (a, a); target += p.1;", "3: .* tuples"),
        ("", "", "complex z = a; target += get_real(z);", "3: .* complex numbers"),
        ("", "column_stochastic_matrix[2, 3] p;", "", "2: .* stochastic matrices"),
        ("", "", "target += sum(qr_Q(rep_matrix(a, 2, 2)));", "3: .* `qr_Q`. Use `qr_thin_Q`"),
    ],
)
def test_what_stanli_lacks_is_named_with_its_line(functions, parameters, model, lack):
    source = f"functions {{ {functions} }}\nparameters {{ real a; {parameters} }}\nmodel {{ {model} }}"
    with pytest.raises(cb.InputError, match=rf"^m\.stan, line {lack}"):
        StanModel(program_of(source), {}).density(np.zeros((1, 1)))


def test_a_tuple_in_the_data_is_not_blamed_on_them():
    with pytest.raises(cb.InputError, match="lacks tuples"):
        run(COUNTS.replace("int N;", "int N; tuple(real, int) t;"), DATA | {"t": {"1": 0.5, "2": 1}})


def check_sizes(declarations, data):
    source = "data { int K; } transformed data { int L = 2 * K; } parameters { %s }"
    program = program_of(source % declarations)
    check_declared_sizes(program, data, lambda probe, given: generate(Program("m.stan", probe, ()), given))


@pytest.mark.parametrize(
    "declaration",
    [
        "vector[200000000] b",
        "matrix[K, L] b",
        "array[K, K, K] real b",
        "cov_matrix[K + 1] b",
        "vector[K * L] b",
    ],
)
def test_huge_parameters_are_refused_from_their_declarations(declaration):
    with pytest.raises(cb.InputError, match=r"over the limit of 2,000.*`b` has"):
        check_sizes(f"real a; {declaration};", {"K": 20_000})


def test_a_run_refuses_them_before_it_loads_the_program():
    with pytest.raises(cb.InputError, match="`huge` has 1,000,000,000,000,000,000"):
        run(COUNTS.replace("row_vector[2] b;", "row_vector[2] b; matrix[1000000000, 1000000000] huge;"))


def test_very_many_effects_pass_if_the_data_can_carry_them():
    check_sizes("matrix[4, K] z;", {"K": 2_000_000, "g": np.arange(2_000_000)})
