"""Write a result to its folder, or take the one that is already there."""

from dataclasses import replace

from consensus_bary.core.errors import warn
from consensus_bary.output.contents import Contents
from consensus_bary.output.fit_file import Fit
from consensus_bary.output.folder import REPORT, RunFolder, read_folder
from consensus_bary.output.progress import Stages
from consensus_bary.output.report.page import write_report
from consensus_bary.output.result import Result
from consensus_bary.stages.record import as_saved


def save_result(
    folder: RunFolder, contents: Contents, fit: Fit, program: str | None, stages: Stages
) -> Result:
    with stages.stage("save", "Saving"):
        folder.finish(contents, fit, program)
    contents = _with_times(contents, stages)
    folder.mark_finished(contents.metrics)
    _report(folder, contents, stages)
    return Result(folder.path, contents)


def finished_result(folder: RunFolder, stages: Stages) -> Result:
    stages.say(f"{folder.path} already holds this result. --force computes it again.")
    contents = read_folder(folder.path)
    if not (folder.path / REPORT).exists():
        _report(folder, contents, stages)
    return Result(folder.path, contents)


def _with_times(contents: Contents, stages: Stages) -> Contents:
    seconds = {name: round(value, 3) for name, value in (stages.seconds | {"total": stages.elapsed}).items()}
    return replace(contents, metrics=as_saved(contents.metrics | {"seconds": seconds}))


def _report(folder: RunFolder, contents: Contents, stages: Stages) -> None:
    try:
        with stages.stage("report", "Drawing the report"):
            write_report(folder.path, contents)
    except Exception as error:  # whatever went wrong, it must not cost the run its result
        warn(f"The result is saved, but not its report ({error}). `consensus-bary report` tries again.")
