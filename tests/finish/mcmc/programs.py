"""Small multilevel programs, loaded in this process."""

import numpy as np

from consensus_bary.models.group_search.search import find_claims, is_index
from consensus_bary.models.stan.groups.model import GroupedStanModel
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.program import Program

DATA = "data { int N, A, B; array[N] int a, b; vector[N] x, y; array[N] int count; }"
_SCALES = "real mu; real<lower=0> tau, omega;"
_PRIORS = "mu ~ normal(0, 3); tau ~ normal(0, 1); omega ~ normal(0, 1);"
PROGRAMS = {
    "centred": f"""parameters {{ {_SCALES} vector[A] u; vector[B] v; }}
        model {{ {_PRIORS} u ~ normal(mu, tau); v ~ normal(0, omega); y ~ normal(u[a] + v[b], 1); }}""",
    "non-centred": f"""parameters {{ {_SCALES} vector[A] s; vector[B] t; }}
        transformed parameters {{ vector[A] u = mu + tau * s; vector[B] v = omega * t; }}
        model {{ {_PRIORS} s ~ std_normal(); t ~ std_normal(); y ~ normal(u[a] + v[b], 1); }}""",
    "slopes": f"""parameters {{
            matrix[3, A] s; {_SCALES} vector<lower=0>[3] sds; cholesky_factor_corr[3] L; array[B] real t;
        }} model {{
            matrix[A, 3] u = (diag_pre_multiply(sds, L) * s)';
            {_PRIORS} sds ~ normal(0, 1); L ~ lkj_corr_cholesky(2);
            to_vector(s) ~ std_normal(); t ~ std_normal();
            count ~ poisson_log(mu + u[a, 1] + u[a, 2] .* x + u[a, 3] .* cos(x) + omega * to_vector(t)[b]);
        }}""",
    "heavy tails": f"""parameters {{ {_SCALES} vector[A] u; }}
        model {{ {_PRIORS} u ~ student_t(4, mu, tau); y ~ normal(u[a], omega); }}""",
}


def simulate(rows, first, second, scales=(0.8, 0.0), nested=False):
    rng = np.random.default_rng(0)
    a, x = np.arange(rows) % first, rng.normal(size=rows)
    b = a % second if nested else rng.permutation(rows) % second
    mean = 0.5 + rng.normal(0, scales[0], first)[a] + rng.normal(0, scales[1], second)[b]
    outcomes = {"y": mean + rng.normal(size=rows), "count": rng.poisson(np.exp(mean))}
    return {"N": rows, "A": first, "B": second, "a": a + 1, "b": b + 1, "x": x} | outcomes


def grouped(source, data, declarations=DATA):
    program = Program("m.stan", declarations + PROGRAMS.get(source, source), ())
    indices = {name: value for name, value in data.items() if is_index(value)}
    return GroupedStanModel(program, data, find_claims(StanModel(program, data), indices, data["N"], "N"))
