"""Studies for tests, and the pooled posteriors that they must equal."""

from pathlib import Path

import numpy as np
import pandas as pd

import consensus_bary as cb
from consensus_bary.sites.messages import sealed, write_message

QUICK = {"method": "gaussian", "progress": False}
STUDY = Path("study")
REQUEST = STUDY / "request.json"


def start(sites, formula, family, **options):
    return cb.study(STUDY, formula=formula, family=family, sites=list(sites), **QUICK | options)


def reply(sites, *names, **options):
    for name in names or sites:
        out = STUDY / "answers" / f"{name}.json"
        cb.answer(REQUEST, sites[name], site=name, out=out, progress=False, **options)


def go_on(**options):
    return cb.study(STUDY, progress=False, **options)


def to_the_end(sites, state, **options):
    while not state:
        reply(sites, *state.sites, **options)
        state = go_on()
    return state


def study(sites, formula, family, allow_small=False, **options):
    return to_the_end(sites, start(sites, formula, family, **options), allow_small=allow_small)


def pooled(sites, formula, family, **options):
    table = pd.concat([rows.assign(site=name) for name, rows in sites.items()], ignore_index=True)
    return cb.run(table, formula=formula, family=family, out="pooled", **QUICK | options)


def whitened(result, reference):
    return cb.compare(result, reference, vars=list(reference.barycenter.posterior.data_vars))["whitened"]


def forge(path, message, **changes):
    """With a checksum that holds."""
    content = {name: value for name, value in (message | changes).items() if name != "checksum"}
    write_message(Path(path), sealed(message["format"], content))


def unlike_sites(rows=300, seed=0):
    """Their ages differ, and the first lacks the reference level. `eta` is a linear predictor."""
    rng, sites = np.random.default_rng(seed), {}
    for name, age, levels in (("a", 30, ["q", "r"]), ("b", 45, ["p", "q", "r"]), ("c", 60, ["p", "q"])):
        table = pd.DataFrame({"age": rng.normal(age, 8, rows), "g": rng.choice(levels, rows)})
        table["eta"] = 0.3 + 0.02 * (table.age - 45) + 0.4 * (table.g == "q")
        sites[name] = table.assign(y=rng.poisson(np.exp(table.eta)))
    return sites


def schools(seed=0, count=30, size=12):
    """Each site has its own, with intercepts and slopes that vary."""
    rng, sites = np.random.default_rng(seed), {}
    for number, name in enumerate("abc"):
        school, x = np.repeat(np.arange(count), size), rng.normal(number, 1, count * size)
        effects = rng.normal(0, [0.8, 0.5], (count, 2))[school]
        eta = 0.2 + effects[:, 0] + (0.3 + effects[:, 1]) * (x - 1)
        ids = [f"school-{name}{one}" for one in school]
        sites[name] = pd.DataFrame({"school": ids, "x": x, "eta": eta, "y": rng.normal(eta, 1)})
    return sites
