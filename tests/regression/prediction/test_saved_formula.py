"""A run folder is data: its formula computes values, and does no more without the user's word."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.formula import saved
from consensus_bary.formula.parse import parse_formula
from tests.regression.prediction.runs import linear_posterior, run_at, run_with
from tests.support import ROOT, cli

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
RELEASED = ROOT / "tests/output/formats/v2"
WRITES = "I(x + np.size(np.savetxt('mark', [1])))"


@pytest.fixture(autouse=True)
def _in_a_new_process(monkeypatch):
    monkeypatch.setattr(saved, "_typed", set())


def folder_with(formula, **encoding):
    shutil.copytree(RELEASED / "table", "run")
    shutil.copy(RELEASED / "table.csv", ".")
    for file, part, changes in (
        ("run/encoding.json", "encoding", {"text": formula} | encoding),
        ("run/run.json", "settings", {"formula": formula}),
    ):
        content = json.loads(Path(file).read_text())
        content[part] |= changes
        Path(file).write_text(json.dumps(content))
    return "run"


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        WRITES,
        "I(open('mark', 'w'))",
        "I(__import__('os').mkdir('mark'))",
        'I(ｅｖａｌ(\'open("mark", "w")\'))',
        "x.to_csv('mark')",
        "x.values.tofile('mark')",
        "x.values.dump('mark')",
        "I(np.lib.npyio.save('mark', x))",
        "I(I(np).save('mark', x))",
        "I([np][0].save('mark', x))",
        "I(getattr(x, 'to_csv')('mark'))",
        "I(log.__globals__['np'].save('mark', x))",
        "x.apply('to_csv', args=('mark',))",
        "x.agg('to_csv', 0, 'mark')",
        "x.agg('to_pickle')",
        "x.agg(['mean', 'to_csv'])",
        "x.agg('to_' + 'csv')",
        "x.agg(g.iloc[0])",
        "x.transform(func='to_csv', path_or_buf='mark')",
        "g.map(x.agg)",
        "x.pipe(np.save, 'mark')",
        "I(max(['mark'], key=x.to_csv))",
        "I(max(['mark'], key=open))",
        "I(Q(['x']).eval('x.to_csv(\"mark\")'))",
        "I('{0.__class__}'.format(x))",
        "I(f'{x.__class__}')",
        "I((lambda: x.to_csv('mark'))())",
        "I([x.to_csv('mark') for x in [x]])",
        "np.log(x, out=y.values)",
        "np.clip(x, 0, 1, y.values)",
        "x.values.cumsum(0, None, y.values)",
        "np.clip(*[x, 0, 1, y.values])",
        "np.log(x, **{'out': y.values})",
        "x.clip(0, 1, inplace=True)",
        "scale(x, _state={})",
        "C(g, contr.mro)",
        "I(x + np.random.rand())",
    ],
)
def test_a_term_that_may_do_more_than_compute_is_refused(term):
    with pytest.raises(cb.InputError, match="--trust-formula"):
        cb.predict(folder_with(f"y ~ {term}"), "table.csv")
    assert not list(Path().glob("mark*"))


def test_every_command_and_every_place_in_the_formula_is_guarded():
    places = [
        "{} ~ x",
        "y ~ offset({})",
        "y ~ ({} | g)",
        "y ~ (1 | {})",
        "y | trials({}) ~ x",
        "cbind(y, {}) ~ x",
    ]
    for place in places:
        folder = folder_with(place.format(WRITES))
        for command in (cb.predict, cb.loo):
            with pytest.raises(cb.InputError, match=r"np\.savetxt is not known"):
                command(folder, "table.csv")
        shutil.rmtree(folder)
    assert not Path("mark").exists()


@pytest.mark.parametrize("has_encoding", [True, False])
def test_the_formula_in_run_json_is_guarded_too(has_encoding):
    """It is evaluated if the encoding cannot be used, and with the header of the real table."""
    folder = folder_with("y ~ I(max(['mark'], key=open))", text="y ~ x.rank()", header=["x", "y", "open"])
    if not has_encoding:
        Path("run/encoding.json").unlink()
    with pytest.raises(cb.InputError, match="open is not known"):
        cb.loo(folder, "table.csv")


def test_redrawing_is_guarded_and_reading_evaluates_nothing():
    folder = folder_with(f"y ~ {WRITES}")
    metrics = Path("run/metrics.json")
    metrics.write_text(json.dumps(json.loads(metrics.read_text()) | {"finish": "exact"}))
    with pytest.raises(cb.InputError, match="trust_formula=True"):
        cb.redraw(folder, data="table.csv")
    assert "Verdict" in repr(cb.load(folder))
    assert not Path("mark").exists()
    with suppress(cb.InputError):  # the data are not those of this formula
        cb.redraw(folder, data="table.csv", trust_formula=True)
    assert Path("mark").exists()
    with pytest.raises(cb.InputError, match="trust_formula=True"):  # the word held for one call
        cb.redraw(folder, data="table.csv")


@pytest.mark.slow
def test_the_flag_lets_a_formula_run():
    term = "I(x + 0 * np.size(np.savetxt('mark', [1])))"
    folder = folder_with(f"y ~ {term}", columns=["Intercept", term])
    refused = cli("predict", folder, "table.csv")
    assert refused.returncode == 2 and term in refused.stderr and not Path("mark").exists()
    assert cli("predict", folder, "table.csv", "--trust-formula").returncode == 0
    assert Path("mark").exists()


def test_a_formula_that_this_process_fitted_needs_no_flag():
    table = pd.DataFrame({"x": [1.0, 2, 4], "y": [1.0, 3, 2]})
    result = run_at({"intercept": 0, "beta": [1], "sigma": 1}, table, "y ~ I(x * np.trace(np.eye(2)))")
    assert cb.predict(result, table)["mean"].tolist() == [2, 4, 8]
    saved._typed.clear()
    with pytest.raises(cb.InputError, match=r"np\.trace"):
        cb.predict(result, table)


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(x) + np.where(x > 0, x, 0) + np.select([x > 1], [x], default=0) + np.clip(x, 0, None)",
        "I((x - x.mean()) / x.std(ddof=0)) + I(x / np.max(x[x > 0])) + offset(log(x, 2)) + abs(round(x, 1))",
        "I(g.str.lower().str.startswith('a') + g.cat.codes) + C(g.str[:2]) + g.isin(['a']) + g.map({'a': 1})",
        "C(day.dt.month) + I((day - day.min()).dt.total_seconds() / 86400) + C(day.dt.isocalendar().week)",
        "x.astype(float) + C(x.astype(str)) + x.astype('int') + x.apply(np.sqrt) + I(x.values ** 2)",
        "C(g, contr.sum) + C(g, Treatment('a'), levels=['a', 'b']) + C(g, contr.treatment(base='b'))",
        "bs(x, knots=np.quantile(x, [0.3]), extrapolation='clip') + poly(x, 2) + scale(x) + cr(x, df=3)",
        "I(x - x.groupby(g).transform('mean')) + x.rank() + I(lag(x).fillna(0)) + hashed(g, levels=3)",
        "cut(x, c(-Inf, 1, Inf)) + ns(x, 3) + I(g %in% c('a')) + `a b` + (scale(x) | factor(g))",
    ],
)
def test_ordinary_formulas_are_pure(terms):
    header, text = ["y", "x", "g", "day", "a b"], f"y ~ {terms}"
    from_folder = parse_formula(saved.SavedFormula.of(text, Path("run"), saved.SYNTAX, False), header, "t")
    assert from_folder.predictors == parse_formula(text, header, "t").predictors


def test_a_released_folder_keeps_the_nesting_that_it_was_fitted_with():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=30), "x": rng.normal(size=30), "f": ["a", "b"] * 15})
    is_b = table.f == "b"
    draws = linear_posterior(np.c_[is_b, table.x * ~is_b, table.x * is_b], table.y, 200)
    result = run_with(draws, table, "y ~ f / x")
    expected = cb.predict(result, table)
    result._contents.encoding["encoding"]["text"] = "y ~ x %in% f"
    result._contents.encoding["syntax"] = 1
    pd.testing.assert_frame_equal(cb.predict(result, table), expected)
