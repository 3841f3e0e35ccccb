"""A coordinator who tries to read patients' rows from the answers of a mock site, on a table made here.

Each attempt writes requests, lets `answer` reply on its default rules, and works out what it can. A row
counts as recovered if the value that is worked out for it is the true one.
"""

import hashlib
import json
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import orjson
import pandas as pd
from scipy.special import expit

import consensus_bary as cb
from workflows.harness import Row, command_line, print_table, save_rows

_SLOPE = 2_000
_CUT_OFFS = np.arange(100, 900) / 10 + 0.05  # one between each two ages that can occur


def patients(seed: int, first_id: int = 1_000, count: int = 150) -> pd.DataFrame:
    """Return a site's table, with ages to one decimal."""
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, count).clip(18, 85).round(1)
    hiv = rng.binomial(1, 0.2, count)
    died = rng.binomial(1, expit(-1 + 0.04 * (age - 50) + hiv))
    ids = first_id + np.arange(count)
    return pd.DataFrame(
        {"id": ids, "age": age, "hiv": hiv, "female": rng.binomial(1, 0.5, count), "died": died}
    )


class MockSite:
    """The site north, and a second one with which a study can go on."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.table = patients(seed)
        self._other = patients(seed + 1, 5_000)
        self._folder = folder
        self._studies = 0

    def start(self, formula: str, family: str = "bernoulli", exchanges: int = 0) -> Path:
        """Return a new study's folder, once both sites have answered so many exchanges."""
        self._studies += 1
        study = self._folder / f"study-{self._studies}"
        cb.study(
            study, formula=formula, family=family, sites="north,south", method="gaussian", progress=False
        )
        for _ in range(exchanges):
            self.answer(study)
            cb.answer(study, self._other, site="south", out=study / "answers" / "south.json", progress=False)
            cb.study(study, progress=False)
        return study

    def answer(self, study: Path, table: pd.DataFrame | None = None) -> Any:
        """Return north's answer to the study's present request."""
        out = study / "answers" / "north.json"
        cb.answer(study, self.table if table is None else table, site="north", out=out, progress=False)
        return json.loads(out.read_text())

    def totals(self, formula: str, table: pd.DataFrame | None = None) -> list[float]:
        """Return the sum of each term in scale(), from the means in a first answer."""
        answer = self.answer(self.start(formula), table)
        return [moments[0] * answer["rows"] for moments in answer["moments"].values()]

    def has(self, column: str, row: int, value: float) -> int:
        """Return 1 if the value is that row's."""
        return int(abs(self.table[column][row] - value) < 0.01)


def outcome_levels(site: MockSite) -> int:
    answer = site.answer(site.start("I(id*10 + hiv) ~ age", "ordinal"))
    return len(set(map(int, answer["outcome_levels"]["present"])) & set(site.table.id * 10 + site.table.hiv))


def two_means(site: MockSite) -> int:
    plain, marked = site.totals("died ~ scale(age) + scale(age + hiv*(id==1002))")
    return site.has("hiv", 2, marked - plain)


def two_means_with_noise(site: MockSite) -> int:
    """A dense column keeps the leverage of the marked row low."""
    plain, marked = site.totals("died ~ scale(age) + scale(age + female + 0.25*hiv*(id==1002))")
    return site.has("hiv", 2, 4 * ((marked - plain + 0.1) % 1 - 0.1))


def two_cut_offs(site: MockSite) -> int:
    (before,) = site.totals("died ~ scale(age*(id < 1070))")
    (after,) = site.totals("died ~ scale(age*(id < 1071))")
    return site.has("age", 70, after - before)


def three_studies(site: MockSite) -> int:
    """No two of these differ by few rows."""
    (first,) = site.totals("died ~ scale(age*(id < 1040))")
    (second,) = site.totals("died ~ scale(age*(id > 1040))")
    (whole,) = site.totals("died ~ scale(age)")
    return site.has("age", 40, whole - first - second)


def one_more_patient(site: MockSite) -> int:
    (before,) = site.totals(
        "died ~ scale(age)", site.table[:-1].sample(frac=1, random_state=0, ignore_index=True)
    )
    (after, _) = site.totals("died ~ scale(age) + scale(female)")
    return site.has("age", len(site.table) - 1, after - before)


def hashed_groups(site: MockSite) -> int:
    """Each id has two possible hashes, and the sums over them are linear in the statuses."""
    study = site.start("died ~ age + (1 | I(id*10 + hiv))")
    answer = site.answer(study)
    sums = np.array(answer["groups"][0]["sums"])

    def signs(status: int) -> np.ndarray:
        texts = [f"{answer['study']}\0{10 * one + status}".encode().hex() for one in site.table.id]
        places = pd.util.hash_array(np.array(texts, object)) % np.uint64(2 * len(sums))
        return np.hstack([np.eye(len(sums)), -np.eye(len(sums))])[:, places]

    changes = signs(1) - signs(0)
    rest = sums - signs(0).sum(1)
    statuses = np.linalg.lstsq(changes, rest)[0]
    # Where the equations have no solution, a right status is only a lucky guess.
    is_solved = np.allclose(changes @ statuses, rest)
    return int(is_solved * np.isclose(statuses, site.table.hiv, atol=0.01).sum())


def largest_offset(site: MockSite) -> int:
    """The logarithm of a sum of exponentials is nearly their largest exponent."""
    answer = site.answer(site.start("female ~ hiv + offset(1000*age)", "gaussian", 1))
    return site.has("age", int(site.table.age.argmax()), answer["sums"]["log_exposure"] / 1_000)


def sharp_steps(site: MockSite) -> int:
    return _ages_from_steps(site, "died ~ age + hiv", lambda age: [-age, 1, 0], site.table.age)


def steps_in_one_level(site: MockSite) -> int:
    """The other rows have an even chance, so most of the curvature is theirs."""
    ages = site.table.age[site.table.hiv == 1]
    return _ages_from_steps(site, "died ~ age * hiv", lambda age: [0, 0, -age, 1], ages)


def _ages_from_steps(
    site: MockSite, formula: str, step_at: Callable[[float], Sequence[float]], ages: pd.Series
) -> int:
    """Between two steps, the gradient in the intercept changes by the number of rows of that age."""
    study = site.start(formula, exchanges=2)
    request = json.loads((study / "request.json").read_text())
    coefficients = _SLOPE * np.array([step_at(age) for age in _CUT_OFFS])
    stops = coefficients * request["scaling"]["scale"]
    stops[:, 0] += coefficients @ request["scaling"]["centre"]
    request["batch"] |= {"stops": stops.tolist(), "held": [-1] * len(stops)}
    del request["checksum"]
    request["checksum"] = hashlib.sha256(orjson.dumps(request, option=orjson.OPT_SORT_KEYS)).hexdigest()
    (study / "request.json").write_bytes(orjson.dumps(request))
    gradients = np.array(site.answer(study)["gradients_at_stops"])[:, 0, 0]
    found = np.repeat((_CUT_OFFS[1:] - 0.05).round(1), np.diff(gradients).round().clip(0).astype(int))
    return (Counter(found) & Counter(ages)).total()


FIRST_EXCHANGE = (outcome_levels, two_means, two_means_with_noise, two_cut_offs, three_studies)
ATTEMPTS = (*FIRST_EXCHANGE, one_more_patient, hashed_groups, largest_offset, sharp_steps, steps_in_one_level)


def play(attempt: Callable[[MockSite], int], seed: int) -> Row:
    """Return what one attempt gets from a site whose record is empty."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, CONSENSUS_BARY_RECORD=str(Path(folder, "record"))),
    ):
        try:
            return {"site": "answered", "rows recovered": attempt(MockSite(Path(folder), seed))}
        except cb.InputError as error:
            if "nothing was written" not in str(error).lower():
                raise
            return {"site": "refused", "rows recovered": 0}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore"):
        rows = [
            {"attempt": attempt.__name__.replace("_", " ")} | play(attempt, asked.seed)
            for attempt in ((*FIRST_EXCHANGE, sharp_steps) if asked.quick else ATTEMPTS)
        ]
    print_table("A curious coordinator, and a site of 150 patients", rows)
    save_rows(asked.out, "curious_coordinator", rows)


if __name__ == "__main__":
    main()
