"""Multilevel models as whole commands: consensus-bary, default NUTS, Bambi with nutpie, and lme4 for scale.

Every sampler returns 4,000 draws in four chains, but for `our-defaults`, which returns 10,000.
Each result is saved as it comes, and is measured again only if its file is removed or the code changes.
"""

import json
import os
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import consensus_bary as cb
from workflows.harness import Row, cache_folder, command_line, print_table
from workflows.speed.measure import measure, measure_command
from workflows.speed.multilevel_rivals import DRAWS

_SIMULATED = "y ~ x1 + x2 + x3 + (1 | g)", "poisson"
MODELS = {
    "rwm5yr": ("docvis ~ I(age - 44) + female + (1 | id)", "poisson"),
    "InstEval": ("y ~ service + (1 | s) + (1 | d)", "gaussian"),
    "100000": _SIMULATED,
    "1000000": _SIMULATED,
}
OUR_OPTIONS = {
    "ours": ["--out-draws", DRAWS],
    "our-defaults": [],
    # One short shard leaves little of the shard stage but the search for a start, which any run needs.
    "one-shard": ["--out-draws", DRAWS, "--shards", 1, "--draws", 40, "--method", "gaussian"],
}
CONTESTANTS = (*OUR_OPTIONS, "nuts", "bambi", "lme4")
_LME4 = """a <- commandArgs(TRUE); d <- read.csv(a[1]); f <- as.formula(a[2])
fit <- if (a[3] == "gaussian") lme4::lmer(f, d) else lme4::glmer(f, d, family = a[3])"""
_GROUP_ROWS = 20


def table_path(name: str, out: Path) -> Path:
    """A number is that many simulated rows."""
    if not name.isdigit():
        return Path(os.environ["CONSENSUS_BARY_CORPUS"], "multilevel", f"{name}.csv")
    if not (path := out / f"{name}.csv").exists():
        rng, rows = np.random.default_rng(0), int(name)
        x, groups = rng.normal(size=(rows, 3)).round(4), rng.integers(rows // _GROUP_ROWS, size=rows)
        rates = np.exp(0.5 + x @ [0.3, -0.2, 0.1] + rng.normal(0, 0.7, rows // _GROUP_ROWS)[groups])
        table = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=groups, y=rng.poisson(rates))
        table.to_csv(path, index=False)
    return path


def figures(cost: Row, draws: np.ndarray | None = None) -> Row:
    """The waiting time comes first. `draws` is (chains, draws, global parameters), as the user gets them."""
    row = {"seconds": cost["seconds"], "peak GB": cost["peak GB"]}
    if draws is None:
        return row
    ess = min(float(az.ess(chains)) for chains in np.moveaxis(draws, 2, 0))
    return row | {"draws": draws[..., 0].size, "ESS": ess, "ESS a second": ess / cost["seconds"]}


def contest(name: str, contestant: str, out: Path, bambi_python: str, options: list[str]) -> Row:
    path, (formula, family), saved = table_path(name, out), MODELS.get(name, _SIMULATED), out / "draws.npy"
    if contestant == "lme4":
        return figures(measure_command("Rscript", "-e", _LME4.replace("\n", "; "), path, formula, family))
    if contestant in ("nuts", "bambi"):
        python = bambi_python if contestant == "bambi" else sys.executable
        rival = Path(__file__).with_name("multilevel_rivals.py")
        cost = measure_command(python, rival, contestant, path, formula, family, saved)
        return figures(cost, np.load(saved))
    model = ["--formula", formula, "--family", family]
    options = [*options, *OUR_OPTIONS[contestant], "--force", "--no-progress"]
    cost = measure("consensus_bary", "run", path, *model, "--out", out / "run", *options)
    result = cb.load(out / "run")
    variables = result.posterior.posterior.data_vars
    shared = [np.atleast_3d(draws) for name, draws in variables.items() if not name.startswith("r_")]
    seconds = result.metrics["seconds"]
    stages = {"verdict": result.verdict, "shards and merge, s": seconds["sample"] + seconds["merge"]}
    return figures(cost, np.concatenate(shared, axis=2)) | stages


def main() -> None:
    parser = command_line(__doc__, out="results/multilevel")
    parser.add_argument("--tables", nargs="+", default=list(MODELS), help="their names, or numbers of rows")
    parser.add_argument("--contestants", nargs="+", choices=CONTESTANTS, default=["ours", "nuts"])
    parser.add_argument("--bambi-python", default=sys.executable, help="one that has bambi and nutpie")
    asked = parser.parse_args()
    cache = cache_folder(asked.out)
    options = ["--method", "gaussian"] if asked.quick else []
    for name in ["400"] if asked.quick else asked.tables:
        rows = []
        for contestant in CONTESTANTS:
            saved = cache / f"{name}-{contestant}.json"
            if contestant in asked.contestants and not saved.exists():
                row = contest(name, contestant, cache, asked.bambi_python, options)
                saved.write_text(json.dumps({"fit": contestant} | row))
            rows += [json.loads(saved.read_text())] if saved.exists() else []
        print_table(name, rows)


if __name__ == "__main__":
    main()
