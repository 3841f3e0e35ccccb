"""Write a result to its folder, or take the one that is already there."""

from dataclasses import replace

from consensus_bary.core.errors import warn
from consensus_bary.output.contents import Contents
from consensus_bary.output.folder import REPORT, RunFolder, read_folder
from consensus_bary.output.progress import Stages
from consensus_bary.output.report.page import write_report
from consensus_bary.output.result import Result
from consensus_bary.stages.answer import Answer
from consensus_bary.stages.posteriors import Sampled, Shards
from consensus_bary.stages.record import as_saved
from consensus_bary.stages.session import Session


def save_result(
    folder: RunFolder, answer: Answer, shards: Shards, reference: Sampled | None, session: Session
) -> Result:
    stages, metrics = session.stages, answer.metrics | {"warnings": list(dict.fromkeys(session.warnings))}
    full = reference.draws if reference else None
    contents = Contents(answer.posterior, answer.barycenter, full, shards.draws, metrics, folder.record)
    with stages.stage("save", "Saving"):
        folder.finish(contents, answer.fit, answer.program)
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
