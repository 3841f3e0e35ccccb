"""The rewrites, against stanli's gradient of the original program on all the rows."""

import re

import numpy as np
import pytest
import stanli

from consensus_bary.core import InputError
from consensus_bary.models.stan.rewrite.candidates import candidates
from consensus_bary.models.stan.rewrite.dependence import tying_statement
from consensus_bary.models.stan.rewrite.rows import plausible_rows
from consensus_bary.models.stan.rewrite.supplement import supplemented
from consensus_bary.models.stan.syntax.parser import parse
from tests.support import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:stanli")

N, K = 30, 3
RNG = np.random.default_rng(0)
DATA = {"N": N, "K": K, "M": N, "L": 6, "T": 5, "grainsize": 1, "prior_only": 0, "top": 20}
DATA |= {"x": RNG.normal(size=N), "y": RNG.normal(size=N), "z": RNG.integers(2, size=N)}
DATA |= {"X": RNG.normal(size=(N, K)), "Xt": RNG.normal(size=(K, N)), "w": RNG.dirichlet(np.ones(N))}
DATA |= {"other": RNG.normal(size=6), "id": np.arange(1, N + 1), "none": np.zeros(0)}
SHARDS = np.split(RNG.permutation(N), [7, 17])
FIT = "y ~ normal(a + b * x, s);"


def program(model=FIT, data="", rows="int N; vector[N] x; vector[N] y;", parameters="", **blocks):
    return "\n".join(
        [
            f"functions {{ {blocks.get('functions', '')} }}",
            f"data {{ {rows} {data} }}",
            f"transformed data {{ {blocks['once']} }}" if "once" in blocks else "",
            f"parameters {{ real a; real b; real<lower=0> s; {parameters} }}",
            f"transformed parameters {{ {blocks.get('derived', '')} }}",
            f"model {{ a ~ normal(1, 2);\n{model} }}",
            f"generated quantities {{ {blocks.get('generated', '')} }}",
        ]
    )


def generate(source, data):
    try:
        model = stanli.bridgestan_model(stan_code=supplemented(parse(source)).source, data=data, seed=1)
    except RuntimeError as error:
        raise InputError(str(error)) from None
    return model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))


def gradient(source, data):
    model = stanli.Model(stan_code=supplemented(parse(source)).source, data=data)
    return model.log_prob_grad(np.linspace(0.3, 0.9, model.n_unconstrained))[1]


def adds_up(source, found):
    def part(rows):
        power = {found.power: N / len(rows)} if found.power else {}
        return gradient(found.source, found.rows.cut(found.data, rows) | power)

    try:
        if found.power:
            total = sum(len(rows) / N * part(rows) for rows in SHARDS)
        else:
            total = sum(map(part, SHARDS)) - 2 * (2 * part([0]) - part([0, 0]))
    except RuntimeError:
        return False
    return np.allclose(total, gradient(source, DATA), rtol=1e-9)


def offered(source):
    tree = parse(source)
    data = {name: DATA[name] for name in tree.declared("data")}
    return candidates(tree, data, plausible_rows(tree, data)[0], generate)


MATRIX = {"data": "int K; matrix[N, K] X;", "parameters": "vector[K] c;"}
ACROSS = "for (k in 1:K) y ~ normal(a + c[k] * Xt[k]', s);"
FIRST_TRY = {
    "plain": program(),
    "threaded": (MODELS / "threaded.stan").read_text(),
    "censored": (MODELS / "censored.stan").read_text(),
    "rows in columns": program(ACROSS, "int K; matrix[K, N] Xt;", parameters="vector[K] c;"),
    "array of columns": program(ACROSS, "int K; array[K] row_vector[N] Xt;", parameters="vector[K] c;"),
    "array of rows": program(
        "X ~ multi_normal(c, s * identity_matrix(K));",
        "int K; array[N] vector[K] X;",
        parameters="vector[K] c;",
    ),
    "product as size": program(
        "for (i in 1:L*T) y[i] ~ normal(a, s / T);", rows="int L, T; vector[L * T] y;"
    ),
    "number as size": program(
        "b ~ normal(0, 30); for (i in 1:30) y[i] ~ normal(a, s);", rows="vector[30] y;"
    ),
    "size from a shape": program(rows="int N; vector[N] x; vector[rows(x)] y; vector[N * 0] none;"),
    "two names for the size": program(rows="int N; int M; vector[N] x; vector[M] y;"),
    "size named again": program(
        "for (i in 1:n) v[i] ~ normal(a, s);", once="int n = size(y); vector[n] v = y / sd(y);"
    ),
    "equal by chance": program(FIT + "b ~ normal(0, M);", "int M; vector[M] w;", generated="real q = w[M];"),
    "bounds on all rows": program(
        "target += dot_product(w, y) * b; a ~ normal(top, 1);",
        "int<upper=N> top; simplex[N] w; array[N] int<upper=N> id;",
        rows="int<lower=25> N; vector[N] y;",
    ),
    "second data set": program(FIT + "other ~ normal(a, s);", "int L; vector[L] other;"),
    "prior from the data": program(
        FIT + "b ~ normal(mean(y) + y[1], sd(y) / sqrt(N)); s ~ gamma(size(y), 1);"
    ),
    "bound from the data": program(FIT + "c ~ normal(0, 1);", parameters="real<upper=min(y)> c;"),
    "centred in place": program("y ~ normal(mu, s);", derived="vector[N] mu = a + b * (x - mean(x));"),
    "centred in a local": program("vector[N] e = exp(x); e -= mean(e); y ~ normal(a + b * e, s);"),
    "scaled by a function": program(
        "y ~ normal(a + b * unit(x), s);", functions="vector unit(vector v) { return v / sd(v); }"
    ),
    "prior for each column": program(
        "for (k in 1:cols(X)) c[k] ~ normal(0, 1 / sd(X[, k])); y ~ normal(X * c, s);", **MATRIX
    ),
    "QR": program(
        "y ~ normal(Q * c, s); R * c ~ std_normal();",
        once="matrix[N, K] Q = qr_thin_Q(X) * sqrt(N - 1); matrix[K, K] R = qr_thin_R(X);",
        **MATRIX,
    ),
    "random data": program("y ~ normal(a + b * e, s);", once="vector[N] e = to_vector(normal_rng(x, 1));"),
    "lag computed once": program("y ~ normal(b * lag, s);", once="vector[N] lag = append_row(0, y[:N - 1]);"),
    "one statement": program("target += normal_lpdf(b | 0, 1) - (s - normal_lpdf(y | b * x, s));"),
    "repeated scalar": program("target += -log(s) - 0.5 * square((y - a) / s);"),
    "written out": program("target += -N * log(s) - dot_self(y - a) / (2 * s^2);"),
    "one block": program(
        f"if (!prior_only) {{ b ~ normal(0, 1); {FIT} }} else s ~ gamma(2, 2);", "int prior_only;"
    ),
    "one loop": program(
        "for (k in 1:K) { c[k] ~ normal(0, s); z ~ bernoulli_logit(c[k] * X[, k]); X[, k] ~ std_normal();"
        "y ~ normal(c[k], 1) T[-9, ]; for (n in 1:N) { if (z[n]) continue; target += -s; } }",
        "int K; matrix[N, K] X; array[N] int z;",
        parameters="vector[K] c;",
    ),
    "one counter twice": program("for (i in 1:2) b ~ normal(i, 1); for (i in 1:N) y[i] ~ normal(b, s);"),
    "running total": program(
        "real lp = -square(b); for (n in 1:N) lp = lp - log(s) - square(y[n] - a); lp -= s; target += lp;"
    ),
    "_lp": program(
        "both_lp(y, b, s); both_lp([1, 2]', a, s);",
        functions="void both_lp(vector v, real m, real s) { m ~ normal(0, 1); v ~ normal(m, s); }",
    ),
    "_lp with a value": program(
        "b ~ normal(c, 1);",
        functions="real fit_lp(vector v, real m) { target += -square(m - v); return 1; }",
        derived="real d = fit_lp(y, a); real c = 2 * a;",
    ),
    "joint _lpdf": program(
        "y ~ joint(b, s); target += joint_lupdf(x | a, s);",
        functions="real joint_lpdf(vector v, real m, real s) { return -square(m) + normal_lupdf(v | m, s); }",
    ),
    "jacobian": program(derived="jacobian += b; jacobian += a * square(y);"),
    "row numbers as data": program("y[id] ~ normal(a, s);", "array[N] int id;"),
    "times as data": program("y ~ normal(b * to_vector(id), s);", "array[N] int id;"),
    "names taken": program(
        "real target_before = b; real likelihood_power = s; y ~ normal(target_before, s);"
    ),
}
LATER_TRY = {
    "sufficient statistics": program(
        "target += total * a - N * exp(a);", once="real total = sum(square(y));"
    ),
    "counted inside a product": program("target += -0.5 * (N * log(s) + dot_self(y - a) / s) + b;"),
    "moments": program("m ~ normal(a, s / sqrt(N)); v ~ gamma(N, s);", once="real m = mean(y), v = sd(y);"),
    "a subset": program(
        "ones ~ normal(a, s);",
        "array[N] int z;",
        once="vector[sum(z)] ones; int i = 0; for (n in 1:N) if (z[n]) { i += 1; ones[i] = y[n]; }",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIRST_TRY)
def test_the_first_candidate_is_tempered_and_adds_up(name):
    found = next(offered(FIRST_TRY[name]))
    assert found.power
    assert adds_up(FIRST_TRY[name], found), found.source


@pytest.mark.parametrize("name", LATER_TRY)
def test_a_later_candidate_is_tempered_and_adds_up(name):
    assert any(found.power and adds_up(LATER_TRY[name], found) for found in offered(LATER_TRY[name]))


def test_a_prior_that_cannot_be_told_apart_leaves_only_untempered_shards():
    source = program("target += 0.5 * (normal_lpdf(y | a, s) - square(b));")
    assert {found.power for found in offered(source) if adds_up(source, found)} == {None}


@pytest.mark.parametrize(
    "tie",
    [
        "for (n in 2:N) y[n] ~ normal(b * y[n - 1], s);",
        "vector[N] level = cumulative_sum(a * x);\ny ~ normal(level, s);",
        "y ~ normal(x / sum(exp(b * x)), s);",
        "y ~ multi_normal(a * x, add_diag(rep_matrix(s, N, N), 1));",
    ],
)
def test_no_candidate_adds_up_for_dependent_rows_and_the_statement_is_found(tie):
    source = program(tie)
    assert not any(adds_up(source, found) for found in offered(source))
    assert parse(source).line(tying_statement(parse(source), ["N"])) == 7


def test_statements_keep_their_lines():
    source = FIRST_TRY["threaded"]
    for found in offered(source):
        for old, new in zip(source.split("\n"), found.source.split("\n"), strict=True):
            assert re.search("lprior|reduce_sum", old) is None or old.strip() in new


def test_target_is_not_read_inside_a_loop_where_stanli_would_crawl():
    source = program("for (k in 1:2) { b ~ normal(k, 1); for (n in 1:N) y[n] ~ normal(b, s); }")
    assert "target()" not in next(offered(source)).source


def test_sizes_of_parameters_and_of_predictions_are_not_rows():
    source = program(
        "y ~ normal(X * c, s);", "int K, L; matrix[N, K] X; vector[L] other;", parameters="vector[K] c;"
    )
    (rows,) = plausible_rows(parse(source), DATA)
    assert (rows.sizes, rows.axes) == (("N",), {"x": 0, "y": 0, "X": 0})


HELPERS = """real two_lpdf(vector v, real m) { real lp = -square(m); lp += normal_lpdf(v | m, 1); return lp; }
    void fit_lp(vector v, real m) { for (i in 1:rows(v)) v[i] ~ normal(m, 2); m ~ cauchy(0, 1); }
    void shrink_lp(real m) { target += -square(m); }"""
STATEMENTS = [
    FIT,
    "b ~ normal(mean(x), s);",
    "y ~ two(b);",
    "fit_lp(x, a);",
    "shrink_lp(b);",
    "target += two_lpdf(x | a) - s + sum(a * y);",
    "for (n in 1:N) { real m = a * x[n]; if (y[n] > 0) y[n] ~ normal(m, s); else target += -s; }",
    "for (v in y) v ~ logistic(a, s);",
    "{ vector[N] r = y - b * x / max(x); target += -dot_self(r) / s; }",
]


def random_statement(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(STATEMENTS)
    form = rng.choice(["{{@ @}}", "{{@@}}", "if (0) @ else @", "if (1) {{@}}", "for (i{0} in 1:2) @"])
    return re.sub("@", lambda _: random_statement(rng, depth - 1), form.format(depth))


@pytest.mark.parametrize("seed", range(8))
def test_random_nestings_of_priors_and_likelihoods_are_tempered(seed):
    rng = np.random.default_rng(seed)
    source = program(FIT + random_statement(rng, 3), functions=HELPERS)
    found = next(offered(source))
    assert found.power
    assert adds_up(source, found), found.source
