"""Predict and average from a finished run, score it by leaving rows out, and hand it to ArviZ."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from consensus_bary.api.results import load
from consensus_bary.api.signatures import public
from consensus_bary.core import InputError, warn
from consensus_bary.core.options import (
    Names,
    PathLike,
    check_choice,
    check_column,
    check_count,
    column_values,
    names,
)
from consensus_bary.core.settings import MAX_DRAWS, TableSettings
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.progress import ProgressDisplay
from consensus_bary.output.result import Result
from consensus_bary.postprocess.average import Average
from consensus_bary.postprocess.for_arviz import arviz_groups
from consensus_bary.postprocess.loo import score
from consensus_bary.postprocess.predict import Prediction, encoding_for_new_rows
from consensus_bary.regression.prediction.fitted import JointDraws
from consensus_bary.regression.prediction.loo import ranking
from consensus_bary.regression.update.finished import with_formula_guarded

Run = Result | PathLike


@public
def predict(
    result: Run,
    table: Any,
    draws: int | None = None,
    *,
    prob: float = 0.9,
    groups: str = "own",
    seed: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    progress: bool = True,
    trust_formula: bool = False,
) -> Any:
    """A DataFrame with a row for each of the table's: `mean`, `lower`, `upper`, `y_lower` and `y_upper`.

    `lower` and `upper` bound the outcome's mean, and `y_lower` and `y_upper` a new outcome.

    Args:
        result: A regression's `Result`, or its folder.
        table, sheet, encoding: As for `run`. It needs no outcome.
        draws: Return an ArviZ object instead, with so many new outcomes for each row in
            `posterior_predictive`, their expected values in `predictions`, and any outcomes of the table in
            `observed_data`.
        prob: The probability inside each interval.
        groups: "own" effects; "none", for the typical group; or "new" ones. Only the first needs the ids.
        seed: For the new outcomes, and the effects of new groups.
        progress: Show progress on the standard error.
        trust_formula: Evaluate the run's formula even if it is not known to be a pure calculation.
    """
    check_count("draws", 1 if draws is None else draws, 1, MAX_DRAWS)
    _check(prob, groups)
    reading = TableSettings(sheet=sheet, encoding=encoding)
    prediction = Prediction(*_opened(result, trust_formula), table, reading, groups, seed, progress)
    with threadpool_limits(1):
        return prediction.table(prob) if draws is None else prediction.draws(draws)


@public
def loo(
    result: Run | Sequence[Run],
    data: Any = None,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    progress: bool = True,
    trust_formula: bool = False,
) -> Any:
    """PSIS leave-one-out cross-validation, as ArviZ's ELPD record. For a list, a DataFrame that ranks them.

    Args:
        result: A `Result` or its folder, or a list of runs on the same rows. A Stan program needs `log_lik`.
        data, sheet, encoding: What the runs were fitted to. By default, the file that each was read from.
        progress: Show progress on the standard error.
        trust_formula: Evaluate the run's formula even if it is not known to be a pure calculation.
    """
    is_list = isinstance(result, list | tuple)
    runs = [_opened(run, trust_formula) for run in (result if isinstance(result, list | tuple) else [result])]
    if not runs:
        raise InputError("`loo` was given no run. Give at least one.")
    # Only the data can show that two programs, which may declare different variables, saw the same rows.
    hashes = {contents.record["hashes"].get("data", path) for path, contents in runs}
    if data is None and len(hashes) > 1 and not all(contents.is_regression for _, contents in runs):
        raise InputError("These runs may have been fitted to different rows. Give their data, as --data.")
    reading = TableSettings(sheet=sheet, encoding=encoding)
    with threadpool_limits(1):
        scores = [score(*run, data, reading, progress) for run in runs]
    for each in scores:
        each.report_doubts()
    return ranking(scores) if is_list else scores[0].to_arviz()


@public
def average(
    result: Run,
    table: Any,
    *,
    at: Mapping[str, Any] | Iterable[str] | str | None = None,
    by: Names = None,
    weights: str | None = None,
    groups: str = "own",
    prob: float = 0.9,
    seed: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    progress: bool = True,
    trust_formula: bool = False,
) -> Any:
    """The expected outcome, averaged over the table's rows: a DataFrame with a row for each setting and
    level.

    It has `mean`, `lower` and `upper`, and the difference from the first setting as `diff`, `diff_lower` and
    `diff_upper`. For an ordered outcome, `p(LEVEL)` is each level's share.

    Args:
        result, table, sheet, encoding, groups, prob, seed, progress, trust_formula: As for `predict`.
        at: Values to give some columns in every row, as in {"x": [0, 1]}. Each combination is a setting.
        by: Average within each level of this column, or of these.
        weights: A column of weights for the rows, such as a population's counts.
    """
    _check(prob, groups)
    if weights is not None:
        check_column("--weights", weights)
    folder, contents = _opened(result, trust_formula)
    draws = JointDraws(contents.posterior, contents.effects)
    reading = TableSettings(sheet=sheet, encoding=encoding)
    averaged = Average(
        encoding_for_new_rows(folder, contents), draws, column_values(at), names(by) or [], weights, groups
    )
    with threadpool_limits(1):
        return averaged.of(table, reading, prob, seed, ProgressDisplay(progress))


@public
def to_arviz(
    result: Run,
    data: Any = None,
    *,
    seed: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    trust_formula: bool = False,
) -> Any:
    """Four chains, with the groups that ArviZ's `loo`, `compare`, `plot_ppc` and `plot_dist_comparison` read.

    It has at most 10,000 observations and 20 million values of draws times observations, and warns if it
    thins.

    Args:
        result: A `Result`, or its folder.
        data, sheet, encoding: What the run was fitted to. By default, the file that it was read from.
        seed: For the replicated outcomes and the prior's draws.
        trust_formula: Evaluate the run's formula even if it is not known to be a pure calculation.
    """
    reading = TableSettings(sheet=sheet, encoding=encoding)
    with threadpool_limits(1):
        return arviz_groups(*_opened(result, trust_formula), data, reading, seed).to_arviz()


def _check(prob: Any, groups: Any) -> None:
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise InputError(f"--prob is {prob!r}. Give a probability between 0 and 1, such as 0.95.")
    check_choice("--groups", groups, ("own", "none", "new"))


def _opened(run: Any, trust_formula: bool) -> tuple[Path, Contents]:
    if not isinstance(run, Result | str) and not hasattr(run, "__fspath__"):
        raise InputError(f"A run is a `Result` or its folder, not a {type(run).__name__}.")
    result = run if isinstance(run, Result) else load(run)
    if result.verdict in ("warning", "failed"):
        warn(f"The verdict on {result.path} is `{result.verdict}`. {result.reasons[0]}")
    return result.path, with_formula_guarded(result.path, result._contents, trust_formula)
