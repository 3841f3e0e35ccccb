"""Neither side trusts the other's files, and a site does not give away a few rows."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import consensus_bary as cb
from tests.sites.studies import REQUEST, STUDY, forge, go_on, reply, schools, start, unlike_sites

INBOX = STUDY / "answers"


@pytest.fixture
def sites():
    start(sites := unlike_sites(60), "y ~ scale(age) + g", "poisson")
    return sites


def refused(match, waiting):
    before = {file: file.read_bytes() for file in INBOX.iterdir()}
    with pytest.warns(cb.ConsensusBaryWarning, match=match):
        assert go_on().sites == waiting
    assert before == {file: file.read_bytes() for file in INBOX.iterdir()}


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize(
    ("damage", "match"),
    [
        (lambda text: text[: len(text) // 2], "a.json is damaged"),
        (lambda text: text.replace('"rows": 60', '"rows": 61'), "a.json is damaged.*changed"),
        (lambda text: "", "a.json is damaged"),
        (lambda text: "[1]", "a.json is not a consensus-bary answer"),
        (lambda text: REQUEST.read_text(), "a.json is not a consensus-bary answer"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "same release"),
    ],
)
def test_a_damaged_answer(sites, damage, match):
    reply(sites)
    (INBOX / "a.json").write_text(damage((INBOX / "a.json").read_text()))
    refused(match, ["a"])
    reply(sites, "a", force=True)  # the damaged file is no longer known for an answer
    assert go_on().exchange == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_was_saved_anew_on_its_way_is_whole(sites, encoding):
    for file in (REQUEST, INBOX / "a.json"):
        reply(sites) if file != REQUEST else None
        file.write_text(json.dumps(read(file), indent=4, sort_keys=True), encoding, newline="\r\n")
    (INBOX / ".DS_Store").write_bytes(b"\0")
    assert go_on().exchange == 2


def test_stale_repeated_and_foreign_answers(sites):
    reply(sites, "a", "b")
    shutil.copy(INBOX / "a.json", INBOX / "copy.json")
    refused("copy.json repeats .*a.json", ["c"])
    cb.answer(REQUEST, sites["c"], site="a", out=INBOX / "copy.json")
    refused("different answers from the site a", ["a", "c"])
    cb.answer(REQUEST, sites["b"].sample(frac=1), site="c", out=INBOX / "copy.json")
    refused("are from the same rows", ["b", "c"])
    cb.study("other", formula="y ~ scale(age) + g", family="poisson", sites="a,b,c")
    cb.answer("other/request.json", sites["c"], site="c", out=INBOX / "copy.json")
    refused("copy.json, from the site c, answers another study", ["c"])
    forge(INBOX / "copy.json", read(INBOX / "a.json"), site="../z")
    refused("site ../z, which is not in this study", ["c"])
    (INBOX / "copy.json").unlink()
    reply(sites, "c")
    assert go_on().exchange == 2
    shutil.copy(INBOX / "a.json", INBOX / "old.json")
    refused("old.json is stale", ["a", "b", "c"])


@pytest.mark.slow
def test_rows_that_changed(sites):
    reply(sites)
    go_on()
    sites["a"].loc[:9, "y"] += 1
    with pytest.warns(cb.ConsensusBaryWarning, match="the study will refuse"):
        reply(sites, "a")
    refused("a.json is from other rows than the site a first", ["a", "b", "c"])


def test_an_answer_to_an_altered_request(sites):
    request = read(REQUEST)
    forge("altered.json", request, settings=request["settings"] | {"formula": "y ~ scale(age) + C(g)"})
    cb.answer("altered.json", sites["a"], site="a", out=INBOX / "a.json")
    refused("a request that was altered", ["a", "b", "c"])


def places(value, path=()):
    yield path
    items = (
        value.items() if isinstance(value, dict) else enumerate(value[:2]) if isinstance(value, list) else ()
    )
    for key, item in items:
        yield from places(item, (*path, key))


def with_value(message, path, value):
    if not path:
        return value
    copy = message.copy()
    copy[path[0]] = with_value(message[path[0]], path[1:], value)
    return copy


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("exchanges", [0, 1, 2])
def test_no_forged_value_gives_a_traceback(sites, exchanges):
    for _ in range(exchanges):
        reply(sites)
        go_on()
    reply(sites, "a")
    answer, request = read(INBOX / "a.json"), read(REQUEST)
    values = st.sampled_from([None, "x", -1, 1e300, [], {}, [[1]], True])

    @settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
    @given(*(st.sampled_from([*places(one)][2:]) for one in (answer, request)), values)
    def check(in_answer, in_request, value):
        forge(INBOX / "a.json", with_value(answer, in_answer, value))
        assert {"b", "c"} <= set(go_on().sites)
        forge("forged.json", with_value(request, in_request, value))
        try:
            # Rows that are too few stop it just before the long work.
            cb.answer("forged.json", sites["b"][:: 1 if exchanges != 1 else 20], site="b", out="out.json")
        except cb.InputError as error:
            assert str(error)

    check()


@pytest.mark.parametrize("term", ["I(open('ran', 'w').write('1') + age)", "I(age.to_csv('ran') or age)"])
def test_a_request_runs_no_code(sites, term):
    request, formula = read(REQUEST), f"y ~ {term}"
    forge(REQUEST, request, settings=request["settings"] | {"formula": formula})
    with pytest.raises(cb.InputError, match="not known to be a pure calculation"):
        reply(sites, "a")
    assert not Path("ran").exists() and not list(INBOX.iterdir())


@pytest.mark.parametrize(
    ("formula", "match"),
    [
        ("y ~ rare", "rare is 'yes' in 3 rows"),
        ("y ~ C(rare, Treatment('yes'))", "is 'yes' in 3 rows"),
        ("y ~ g:half", "g is 'q' and half is 'late' in 2 rows"),
        ("y ~ I(id == 7)", "singles out 1 row"),
        ("y ~ I((id == 7) * age)", "singles out 1 row"),
        ("y ~ I(100 + (id != 7))", "singles out 1 row"),
        ("y ~ I(age - mean((id == 7) * age))", "singles out 1 row"),
        ("y ~ age + offset(50 * (id == 7))", "singles out 1 row"),
        ("I((id == 7) * y) ~ age", "singles out 1 row"),
    ],
)
def test_a_few_rows_are_not_given_away(formula, match):
    rows = np.arange(40)
    table = pd.DataFrame(
        {"id": rows, "y": 2 + rows % 3, "age": rows + 20.5, "g": np.where(rows < 22, "q", "r")}
    )
    sites = {
        "a": table.assign(rare=np.where(rows < 3, "yes", "no"), half=np.where(rows < 20, "early", "late"))
    }
    start("ab", formula, "poisson")
    with pytest.raises(cb.InputError, match=f"{match}.*--allow-small"):
        reply(sites)
    assert not list(INBOX.iterdir())
    assert "very few rows" in cb.answer(REQUEST, sites["a"], site="a", out="a.json", allow_small=True)


def test_a_small_site_and_a_product_that_singles_out_a_row():
    rows = np.arange(20)
    table = pd.DataFrame({"y": rows % 3, "u": (rows < 10) * 1.5, "v": (rows >= 9) * rows})
    start("ab", "y ~ u:v", "poisson")
    with pytest.raises(cb.InputError, match="the site has 4 rows"):
        reply({"a": table[:4]})
    reply(sites := {"a": table, "b": table.assign(y=1)})
    go_on()
    with pytest.raises(cb.InputError, match="u:v singles out 1 row"):
        reply(sites, "a")


def test_a_forged_mean_cannot_single_out_a_row_later():
    start(sites := unlike_sites(60), "y ~ g + offset(5 * (age > mean(age)))", "poisson")
    reply(sites)
    go_on()
    request, second_oldest = read(REQUEST), sites["a"].age.nlargest(2).min()
    learnt = dict.fromkeys(request["encoding"]["learnt"], second_oldest)
    forge(REQUEST, request, encoding=request["encoding"] | {"learnt": learnt})
    with pytest.raises(cb.InputError, match="a condition on `age` singles out 1 row"):
        reply(sites, "a")


def test_an_answer_has_no_value_of_any_row(sites):
    reply(sites, "a")
    numbers = np.array([value for value in leaves(read(INBOX / "a.json")) if isinstance(value, float)])
    assert len(numbers) and not np.isclose(numbers[:, None], sites["a"].age.to_numpy(), rtol=1e-9).any()


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@pytest.mark.parametrize("shared", [30, 15])
def test_groups_that_lie_at_two_sites(shared):
    sites = schools()
    sites["b"]["school"] = sites["b"].school.replace({f"school-b{k}": f"school-a{k}" for k in range(shared)})
    start(sites, "y ~ x + (1 | school)", "gaussian")
    reply(sites)
    with pytest.raises(
        cb.InputError, match=r"sites a and b have about .* levels of school in common.*site:school"
    ):
        go_on()
    shutil.rmtree(STUDY)
    start(sites, "y ~ x + (1 | site:school)", "gaussian")
    reply(sites)
    assert go_on().exchange == 2


@pytest.mark.parametrize(
    ("formula", "match"),
    [
        ("y ~ ns(x, 3)", "sums cannot reproduce"),
        ("y ~ I(x / x.max())", "sums cannot reproduce"),
        ("y ~ I(x - x.iloc[0])", "sums cannot reproduce"),
        ("y ~ (1 | school) + (1 | k)", "school and k are crossed"),
        ("y ~ z", "has no column `z`"),
    ],
)
def test_what_a_site_cannot_answer(formula, match):
    start("ab", formula, "gaussian")
    with pytest.raises(cb.InputError, match=match):
        reply({"a": schools()["a"].assign(k=np.arange(360) % 7)})


def test_sites_whose_columns_differ_may_answer_again(sites):
    reply(sites | {"b": sites["b"].assign(g=np.arange(60) % 2)})
    with pytest.raises(cb.InputError, match="g is labels at the other sites, and numbers at the site b"):
        go_on()
    reply(sites, "b")
    assert go_on().exchange == 2


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({}, "holds no study"),
        ({"formula": "y ~ x", "family": "poisson", "sites": "a"}, "two or more"),
        ({"formula": "y ~ x", "family": "poison", "sites": "a,b"}, "--family must be one of"),
        ({"formula": "y x", "family": "poisson", "sites": "a,b"}, "needs one outcome"),
        ({"formula": "y ~ x", "family": "poisson", "sites": "a,b", "sd_prior": 1}, "go with group terms"),
        ({"formula": "y ~ x", "family": "binomial", "sites": "a,b"}, "needs the number of trials"),
    ],
)
def test_a_study_that_cannot_start(options, match):
    with pytest.raises(cb.InputError, match=match):
        cb.study("new", **options)
    assert not Path("new").exists()


def test_a_study_keeps_its_settings_and_a_site_its_files(sites):
    with pytest.raises(cb.InputError, match="another --formula"):
        go_on(formula="y ~ age")
    with pytest.raises(cb.InputError, match="no site `z`"):
        go_on(drop="z")
    with pytest.raises(cb.InputError, match="does not ask the site `z`"):
        cb.answer(REQUEST, sites["a"], site="z", out="z.json")
    sites["a"].to_csv("a.csv")
    with pytest.raises(cb.InputError, match="this command's input"):
        cb.answer(REQUEST, "a.csv", site="a", out="a.csv")
