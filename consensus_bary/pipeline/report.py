"""The report of a run. Its figures are shared among the workers, which have nothing else left to do."""

from functools import partial

from consensus_bary.core import warn
from consensus_bary.core.errors import pass_on, with_warnings
from consensus_bary.execution.pool import Pool
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.report.page import Svgs, draw_here, write_report
from consensus_bary.output.report.recipes import Recipe
from consensus_bary.pipeline.session import Session

_MOST_WORKERS = 4  # each must first import matplotlib


def prepare_to_draw(pool: Pool) -> None:
    for _ in range(min(pool.size, _MOST_WORKERS)):
        pool.submit(None, draw_here, {})


def report(contents: Contents, session: Session) -> None:
    try:
        with session.display.stage("report", "Drawing the report"):
            write_report(session.folder.path, contents, partial(_draw_on, session.pool))
    except Exception as error:  # whatever went wrong, it must not cost the run its result
        warn(f"The result is saved, but not its report ({error}). `consensus-bary report` tries again.")


def _draw_on(pool: Pool, recipes: dict[str, Recipe]) -> Svgs:
    count, named = min(pool.size, _MOST_WORKERS), list(recipes.items())
    if not count:  # The cluster has shrunk to nothing, and a report is not worth waiting for it.
        return draw_here(recipes)
    tasks = [pool.submit(None, with_warnings, draw_here, dict(named[k::count])) for k in range(count)]
    drawn = {name: svg for task in tasks for name, svg in pass_on(*task.result()).items()}
    return {name: drawn[name] for name in recipes}
