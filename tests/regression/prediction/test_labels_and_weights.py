"""What `average` and `predict` make of labels that the fit never saw, of its weights, and of backticks."""

import json

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.core.options import names
from tests.formula.test_r_habits import from_folder
from tests.regression.prediction.runs import run_with
from tests.regressions import training_of

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
FEMALE = 'y ~ I(sex == "female")'


@pytest.fixture
def people():
    return pd.DataFrame({"y": np.arange(20.0), "sex": ["female", "male"] * 10, "n": [3, 1] * 10})


def with_slope_two(table, formula):
    return run_with(
        {"intercept": np.zeros(8), "beta": np.full((8, 1), 2.0), "sigma": np.ones(8)}, table, formula
    )


@pytest.mark.parametrize("stored", [str, "category"])
@pytest.mark.parametrize(
    "formula", [FEMALE, "y ~ sex.str.startswith('f')", "y ~ ifelse(sex %in% 'male', 0, 1)"]
)
def test_a_label_that_the_column_never_had_is_refused(people, formula, stored):
    result = with_slope_two(people.astype({"sex": stored}), formula)
    assert cb.average(result, people, at="sex=male,female")["diff"].tolist() == [0, 2]
    for at in ("sex=Male,Female", "sex=0,1", {"sex": [0, 1]}, "sex=male,femal"):
        with pytest.raises(cb.InputError, match=r"--at.*: `sex` is .* not fitted to"):
            cb.average(result, people, at=at)
    for compute in (cb.predict, cb.average):
        with pytest.raises(cb.InputError, match="`sex` is 'F', which the model was not fitted to"):
            compute(result, people.replace("female", "F"))


def test_a_rare_label_is_not_saved_and_still_predicts(people):
    people.loc[[0, 1], "sex"] = ["declined to say", "MALE"]
    result = with_slope_two(people, FEMALE)
    assert "declined" not in json.dumps(result._contents.encoding, default=str)
    assert cb.predict(result, people)["mean"].tolist()[:3] == [0, 0, 2]
    assert cb.average(result, people, at="sex=declined to say,female")["diff"].tolist() == [0, 2]
    with pytest.raises(cb.InputError, match="`sex` is 'Female'"):
        cb.predict(result, people.replace("female", "Female"))
    with pytest.raises(cb.InputError, match="neither the run nor the table shows"):
        cb.average(result, people, at="sex=0,1")


def test_without_a_record_the_table_shows_the_labels(people):
    """A study's result has none, and nor has the folder of an earlier release."""
    result = with_slope_two(people, FEMALE)
    del result._contents.encoding["encoding"]["seen_labels"]
    assert cb.average(result, people, at="sex=male,female")["diff"].tolist() == [0, 2]
    for table, at in ((people, "sex=0,1"), (people[["y"]], "sex=Male,Female")):
        with pytest.raises(cb.InputError, match=r"--at.*: `sex` is"):
            cb.average(result, table, at=at)


def test_a_folder_counts_its_labels_over_all_its_files(people):
    encoding = from_folder(people.head(10), FEMALE).split(1).training.encoding
    assert encoding.seen_labels == {"sex": {"labels": ["female", "male"], "is_complete": True}}


def test_dates_ids_and_hashed_labels_may_be_new(people):
    people = people.assign(day=["2021-01-01", "2021-06-01"] * 10, id=people.sex)
    terms = "I(day > '2021-03-01') + hashed(sex, levels=2) + I(id == 'male') + (1 | id)"
    assert training_of(people, f"y ~ {terms}")[0].seen_labels == {}


def test_an_average_counts_rows_by_the_fits_weights(people):
    result = with_slope_two(people, "y | weights(n) ~ sex")
    repeated = people.loc[people.index.repeat(people.n), ["sex"]]
    with_empty_row = pd.concat([people, pd.DataFrame({"sex": ["other"], "n": [0]})])
    for table in (people, repeated, with_empty_row):
        assert cb.average(result, table)["mean"].item() == 0.5
    assert cb.average(result, people.assign(one=1), weights="one")["mean"].item() == 1


def test_a_column_may_be_named_in_backticks(people):
    people = people.assign(**{"BMI>=30": people.y % 2, "a, b": people.y // 10, "n of": people.n})
    result = with_slope_two(people, "y ~ `BMI>=30`")
    for at in ("`BMI>=30`=0,1", " `BMI>=30` = 0, 1", {"`BMI>=30`": [0, 1]}, {"BMI>=30": [0, 1]}):
        assert cb.average(result, people, at=at)["diff"].tolist() == [0, 2]
    found = cb.average(result, people, by="`a, b`", weights="`n of`")
    assert found[["a, b", "mean"]].to_numpy().tolist() == [[0, 0.5], [1, 0.5]]
    assert training_of(people, "y ~ sex", weights="`n of`")[1].weights.tolist() == people.n.tolist()
    assert names("`a,b`,c,`d,e`,S[0, 1]") == ["`a,b`", "c", "`d,e`", "S[0, 1]"]
