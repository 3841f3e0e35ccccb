"""`answer`: what a site does with a request, and what it is told of the file that it will send."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from consensus_bary.core import InputError, counted, listing, suggestion, warn
from consensus_bary.core.memory import keep_freed_memory
from consensus_bary.core.numerics.arrays import checked_array
from consensus_bary.core.settings import AnswerArguments
from consensus_bary.core.writing import Destination
from consensus_bary.formula.parse import ImpureTermError
from consensus_bary.formula.spelling import as_typed, syntax_tree
from consensus_bary.output.effects_file import effects_bytes
from consensus_bary.output.model_summary import censoring_in_words
from consensus_bary.sites import site_work
from consensus_bary.sites.description import Description
from consensus_bary.sites.disclosure import refusal, small_parts
from consensus_bary.sites.messages import (
    ANSWER,
    DESCRIBE,
    DONE,
    EVALUATE,
    FIT,
    REQUEST,
    Message,
    is_answer,
    is_same_table,
    message_bytes,
    read_message,
    refusing_damage,
    sealed,
)
from consensus_bary.sites.payloads import evaluation_json, read_batch
from consensus_bary.sites.site_rows import SiteRows

Content = tuple[Message, list[str]]  # and a line on each thing that it holds


def answer(given: AnswerArguments) -> str:
    path = Path(given.request)
    name = str(given.site)
    path = path / "request.json" if path.is_dir() else path
    request = read_message(path, REQUEST)
    if name not in (sites := list(map(str, request["sites"]))):
        raise InputError(f"{path} does not ask the site `{name}`. {suggestion(name, sites)}")
    if request["stage"] not in (*_STAGES, DONE):
        raise InputError(
            f"{path} asks for {request['stage']!r}, which this release does not know. Upgrade it."
        )
    out = Destination.claim(Path(given.out), "answer", [path, given.data], given.force, is_answer)
    keep_freed_memory()
    try:
        with threadpool_limits(1):
            site = SiteRows.read(request, path, given.data, name, given)
            return (
                _conclude(site, name, out, given)
                if request["stage"] == DONE
                else _reply(site, name, out, given)
            )
    except ImpureTermError as error:
        raise InputError(
            f"The formula in {path} {error.fault}. A site runs no other code, so nothing was written. Ask "
            "the coordinator for a study without that term."
        ) from None


def _has_changed(site: SiteRows, name: str) -> bool:
    with refusing_damage(site.request_path, REQUEST):
        first = site.request.get("fingerprints", {}).get(name, site.fingerprint)
        return not is_same_table(first, site.fingerprint)


def _reply(site: SiteRows, name: str, out: Destination, given: AnswerArguments) -> str:
    request, stage = site.request, site.request["stage"]
    if _has_changed(site, name):
        warn(
            f"{site.source} has other rows than {name} first answered from, so the study will refuse this "
            "answer."
        )
    described = (
        _describe(site, given) if stage == DESCRIBE else None
    )  # its errors say more than the guard's would
    small = small_parts(site.formula, site.table, site.source, site.numbers() if described else site.columns)
    if small and not given.allow_small:
        raise refusal(small, site.source)
    content, lines = described or _STAGES[stage](site, given)
    head = {name: request[name] for name in ("study", "exchange", "stage")} | {"request": request["checksum"]}
    head |= {"site": name, "rows": len(site.table), "fingerprint": site.fingerprint}
    with out.open() as file:
        file.write(message_bytes(sealed(ANSWER, head | content)))
    lines = [f"the number of rows, {len(site.table):,}, and one checksum of them all", *lines]
    lines += [f"as --allow-small lets it, sums over very few rows: {listing(small, 5)}"] * bool(small)
    options = [
        f"{key} {value}" for key in ("family", "trials", "weights") if (value := getattr(site.settings, key))
    ]
    return "\n".join(
        [
            f"Exchange {request['exchange']} of the study of {site.settings.formula} ({listing(options)}).",
            f"{out.path} ({out.path.stat().st_size / 1000:,.0f} kB) holds, for the site {name}:",
            *(f"- {line}" for line in lines),
            "It holds no row and no group's id. Send it to the coordinator.",
        ]
    )


def _describe(site: SiteRows, _: AnswerArguments) -> Content:
    family, salt = str(site.settings.family), site.request["study"]
    site.check_nested()
    own = Description.of(site.formula, family, site.table, site.source, salt)
    lines = [f"the names and types of the columns {listing(own.kinds, 20)}"]
    lines += [f"the levels of {name}: {listing(found.present, 12)}" for name, found in own.levels.items()]
    lines += [
        f"the outcome's levels: {listing(found, 12)}" for found in [own.outcome_levels.present] if found
    ]
    lines += [f"the events' codes: {listing(map(str, codes))}" for codes in [own.event_codes] if codes]
    lines += [f"the codebook of {name}" for name, kind in own.kinds.items() if "levels" in kind]
    lines += [f"the mean and sums of powers for {as_typed(syntax_tree(text, ()))}" for text in own.moments]
    lines += [
        f"that a factor has {counted(one.count, 'group')}, and {len(one.sums)} sums over their hashed ids, "
        "which show if two sites share groups"
        for one in own.groups
    ]
    return own.to_json(), lines


def _fit(site: SiteRows, given: AnswerArguments) -> Content:
    own, fit = site.specification, site_work.own_fit(site, given.progress)
    names = own.structure.all_columns
    lines = [f"the means and the sums of squares and products of the outcome and of {listing(names, 12)}"]
    if counts := own.summary.to_json().get("censoring"):
        lines.append(f"that {censoring_in_words(counts)}")
    if fit:
        lines.append(
            f"{len(fit.points):,} draws of {counted(fit.points.shape[1], 'parameter')}, from its own fit"
        )
        lines.append("the slope and the curvature of its log likelihood, which is a sum over all its rows")
    content = {"structure": own.structure.to_json(), "sums": own.summary.to_json()}
    return content | {"own_fit": fit and fit.to_json()}, lines


def _evaluate(site: SiteRows, _: AnswerArguments) -> Content:
    dim = site.specification.regression.global_dim
    with refusing_damage(site.request_path, REQUEST):
        batch, share = read_batch(site.request["batch"], dim), len(site.table) / max(site.request["rows"], 1)
    found, probes = site_work.evaluate(site, batch, share), len(batch.stops) * (dim + 1)
    lines = [
        f"the log likelihood, summed over all its rows, at {batch.count + len(batch.stops):,} values of the "
        "parameters",
        f"that sum's gradient at {batch.gradient_count + probes:,} values",
    ]
    lines += ["how precisely its groups were integrated out of that sum"] * bool(site.model.integrated)
    return evaluation_json(found, batch), lines


_STAGES: dict[str, Any] = {DESCRIBE: _describe, FIT: _fit, EVALUATE: _evaluate}


def _conclude(site: SiteRows, name: str, out: Destination, given: AnswerArguments) -> str:
    if _has_changed(site, name):
        raise InputError(
            f"{site.source} has other rows than {name} gave the study. Give the table that it did."
        )
    if not site.formula.group_terms:
        return "The study has ended, and its model has no group effects. Nothing was written."
    with refusing_damage(site.request_path, REQUEST):
        points = checked_array(site.request["draws"], -1, site.specification.regression.global_dim)
        verdict = str(site.request["verdict"])
        checked_array(1 / points.std(0), -1)
    posterior = site_work.with_effects(site, points, given.progress)
    assert posterior.effects
    for reason in [f"The study's verdict is `{verdict}`."] * (verdict != "ok") + [
        f.reason for f in posterior.findings
    ]:
        warn(reason)
    with out.open() as file:
        file.write(effects_bytes(out.path.suffix.lower(), posterior.draws, posterior.effects))
    return (
        f"The study has ended. {out.path} has this site's group effects, under the pooled posterior.\n"
        "It names the groups, so it is for the site to keep. The coordinator does not need it."
    )
