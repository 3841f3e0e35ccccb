"""A study across sites: the coordinator's side, and a site's."""

from pathlib import Path

from consensus_bary.api.signatures import announce, takes
from consensus_bary.core import InputError
from consensus_bary.core.settings import (
    AnswerArguments,
    EffectsArguments,
    RecordArguments,
    StudyArguments,
    StudySettings,
    part_of,
)
from consensus_bary.formula.parse import ImpureTermError
from consensus_bary.output.result import Result
from consensus_bary.sites import coordinator, site
from consensus_bary.sites.policy import Policy
from consensus_bary.sites.record import record_text


@takes(StudyArguments)
def study(given: StudyArguments) -> Result | coordinator.Waiting:
    """Start a study across sites, or read the answers in its folder's answers/ and go on.

    Starting takes `formula`, `family` and `sites`, and going on takes only the folder. Until the study ends,
    it returns a false object: its `sites` have yet to answer the folder's request.json, and its `provisional`
    is the result so far, or None.
    """
    try:
        found = coordinator.study(
            Path(given.folder),
            part_of(given, StudySettings),
            given.drop or [],
            given.progress,
            given.accept_levels or [],
        )
    except ImpureTermError as error:
        raise InputError(
            f"The formula {error.fault}, so no site would run it. Store that term as a column."
        ) from None
    return announce(found) if isinstance(found, Result) else found


@takes(AnswerArguments)
def answer(given: AnswerArguments) -> str:
    """At a site: answer a study's request from the site's rows, in the file `out`.

    Returns a text that says what the file holds. A request that breaks the site's `policy` is refused.
    """
    return site.answer(given)


@takes(EffectsArguments)
def effects(given: EffectsArguments) -> str:
    """At a site, once a study has ended: write the effects of the site's own groups to the file `out`.

    It gets their draws if it ends in .nc, and otherwise a table. It names the groups, so keep it.
    """
    return site.effects(given)


@takes(RecordArguments)
def record(given: RecordArguments) -> str:
    """At a site: return a text that lists each request that the site has answered or refused."""
    return record_text(Policy.of(given.policy).record)
