"""Links, known errors and group terms in other predictors, as whole commands, each beside a plainer model."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from workflows.harness import command_line, print_table, save_rows
from workflows.speed.hard_regressions import timed

_LINE = " ~ x + z"
_GROUPS = " + (1 | g)"
_ZEROS = "zero-inflated-poisson"
# Each model's formula and family, and then those of the plainer one.
PAIRS = [
    (f"yes{_LINE}", "bernoulli(probit)", f"yes{_LINE}", "bernoulli"),
    (f"yes{_LINE}", "bernoulli(cloglog)", f"yes{_LINE}", "bernoulli"),
    (f"rare{_LINE}", "bernoulli(log)", f"rare{_LINE}", "bernoulli"),
    (f"level{_LINE}", "ordinal(probit)", f"level{_LINE}", "ordinal"),
    (f"count{_LINE}", "poisson(identity)", f"count{_LINE}", "poisson"),
    (f"amount{_LINE}", "gaussian(log)", f"amount{_LINE}", "gaussian"),
    (f"hits | trials(10){_LINE}", "beta-binomial", f"share{_LINE}", "beta"),
    (f"estimate | se(s){_LINE}{_GROUPS}", "gaussian", f"estimate{_LINE}{_GROUPS}", "gaussian"),
    (f"yes{_LINE}{_GROUPS}", "bernoulli(probit)", f"yes{_LINE}{_GROUPS}", "bernoulli"),
    (f"count{_LINE}{_GROUPS}", "poisson(identity)", f"count{_LINE}{_GROUPS}", "poisson"),
    (f"y{_LINE}; sigma ~ z{_GROUPS}", "gaussian", f"y{_LINE}{_GROUPS}; sigma ~ z", "gaussian"),
    (f"y{_LINE}{_GROUPS}; sigma ~ z{_GROUPS}", "gaussian", f"y{_LINE}{_GROUPS}; sigma ~ z", "gaussian"),
    (f"visits{_LINE}; zi ~ z{_GROUPS}", _ZEROS, f"visits{_LINE}{_GROUPS}; zi ~ z", _ZEROS),
    (f"visits{_LINE}{_GROUPS}; zi ~ z{_GROUPS}", _ZEROS, f"visits{_LINE}{_GROUPS}; zi ~ z", _ZEROS),
]


def simulate(rows: int) -> pd.DataFrame:
    """A group has twenty rows on average."""
    rng = np.random.default_rng(rows + 1)
    x = rng.normal(size=rows)
    z = rng.uniform(size=rows)
    g = rng.integers(rows // 20, size=rows)
    s = rng.uniform(0.3, 1.5, rows)
    u, v = rng.normal(size=(2, rows // 20))[:, g]
    eta = 0.2 + 0.5 * x - 0.4 * z
    share = rng.beta(5 * expit(eta), 5 * expit(-eta)).clip(1e-6, 1 - 1e-6)
    outcomes = {
        "yes": rng.binomial(1, stats.norm.cdf(eta + 0.6 * u)),
        "rare": rng.binomial(1, np.exp(-1.6 + 0.2 * x + 0.3 * z)),
        "level": np.digitize(rng.normal(eta), [-1, 0, 1]),
        "count": rng.poisson(10 + x + 2 * z + 0.7 * u),
        "amount": rng.normal(np.exp(8 + 0.3 * eta), 500),
        "share": share,
        "hits": rng.binomial(10, share),
        "estimate": rng.normal(eta + 0.5 * u, s),
        "y": rng.normal(eta + 0.5 * u, np.exp(0.2 * z + 0.3 * v)),
        "visits": rng.poisson(np.exp(1 + 0.3 * eta + 0.4 * u)) * (rng.random(rows) > expit(z - 1 + 0.8 * v)),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "s": s} | outcomes)


def classes(rows: int) -> pd.DataFrame:
    """Eight classes in fifty groups."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    g = rng.integers(50, size=rows)
    logits = np.outer(x, rng.normal(0, 0.5, 8)) + rng.normal(0, 0.5, (50, 8))[g]
    return pd.DataFrame({"x": x, "g": g, "y": rng.gumbel(logits).argmax(1)})


def main() -> None:
    parser = command_line(__doc__, out="results/variants")
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000, 200_000])
    asked = parser.parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    found = []
    for rows in asked.rows[: 1 if asked.quick else None]:
        table = simulate(rows)
        plainer = {}
        for formula, family, *plain in PAIRS[: 1 if asked.quick else None]:
            if (key := tuple(plain)) not in plainer:
                plainer[key] = timed("plain", table, plain[1], asked.out, formulas=plain[:1])["seconds"]
            found.append(timed(f"{family}: {formula}", table, family, asked.out, formulas=[formula]))
            found[-1]["times the plainer"] = found[-1]["seconds"] / plainer[key]
    if not asked.quick:
        formula = f"y ~ x{_GROUPS}"
        found.append(
            timed(f"categorical: {formula}", classes(3_000), "categorical", asked.out, formulas=[formula])
        )
        found[-1]["times the plainer"] = None
    save_rows(asked.out, "variants", found)
    print_table("Beside the plainer model", found)


if __name__ == "__main__":
    main()
