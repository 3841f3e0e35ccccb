"""The coordinator's files. Every request, and every answer that was accepted, is kept under exchanges/."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from consensus_bary.core import InputError, listing, warn
from consensus_bary.output.folder.files import json_bytes, read_json, write_atomically
from consensus_bary.sites.messages import (
    ANSWER,
    REQUEST,
    Message,
    is_same_table,
    read_message,
    refusing_damage,
    sealed,
    write_message,
)

STATE = "study.json"
CURRENT = "request.json"
INBOX = "answers"
EXCHANGES = "exchanges"


@dataclass
class State:
    """study.json, which is written last, so that an interrupted step is simply taken again."""

    settings: dict[str, Any]
    study: str = field(default_factory=lambda: secrets.token_hex(16))
    exchange: int = 0
    dropped: list[str] = field(default_factory=list)
    accepted: dict[str, list[int]] = field(
        default_factory=dict
    )  # each such file's size and time, by its name


class StudyFolder:
    def __init__(self, path: Path, state: State) -> None:
        self.path = path
        self.state = state
        self._read: dict[Path, Message] = {}

    @classmethod
    def open(cls, path: Path) -> "StudyFolder":
        try:
            return cls(path, State(**read_json(path / STATE)))
        except TypeError:
            raise InputError(f"{path / STATE} is damaged. Restore it.") from None

    @property
    def sites(self) -> list[str]:
        return [site for site in self.state.settings["sites"] if site not in self.state.dropped]

    def request(self, exchange: int) -> Message:
        return self._kept(self._place(exchange) / CURRENT, REQUEST)

    def answer_path(self, exchange: int, site: str) -> Path:
        """By number, since a name may be any text."""
        return self._place(exchange) / f"site-{1 + self.state.settings['sites'].index(site)}.json"

    def answer(self, exchange: int, site: str) -> Message:
        return self._kept(self.answer_path(exchange, site), ANSWER)

    def _place(self, exchange: int) -> Path:
        return self.path / EXCHANGES / str(exchange)

    def _kept(self, path: Path, kind: str) -> Message:
        if path not in self._read:
            self._read[path] = read_message(path, kind)
        return self._read[path]

    def keep(self, answers: Mapping[str, tuple[Path, Message]]) -> None:
        for site, (file, message) in answers.items():
            write_message(self.answer_path(self.state.exchange, site), message)
            self._read[self.answer_path(self.state.exchange, site)] = message
            self.state.accepted[self._name(file)] = _stamp(file)

    def ask(self, content: Message) -> None:
        """Go on to the next exchange."""
        self.state.exchange += 1
        head = {"study": self.state.study, "exchange": self.state.exchange, "sites": self.sites}
        settings = {name: value for name, value in self.state.settings.items() if name != "sites"}
        request = sealed(REQUEST, head | {"stage": content["stage"], "settings": settings} | content)
        write_message(self._place(self.state.exchange) / CURRENT, request)
        self.save()

    def save(self) -> None:
        write_atomically(self.path / STATE, json_bytes(asdict(self.state)))
        (self.path / INBOX).mkdir(exist_ok=True)
        write_message(self.path / CURRENT, self.request(self.state.exchange))

    def collect(self, check: Callable[[Message], object]) -> dict[str, tuple[Path, Message]]:
        """Each site's answer to the present request. Any other file is named, and stays where it is."""
        found: dict[str, list[tuple[Path, Message]]] = {}
        for file in sorted((self.path / INBOX).rglob("*")):
            is_hidden = any(part.startswith(".") for part in Path(self._name(file)).parts)
            if is_hidden or not file.is_file():
                continue
            if self.state.accepted.get(self._name(file)) != _stamp(file):
                try:
                    message = self._checked(file, check)
                    found.setdefault(message["site"], []).append((file, message))
                except InputError as error:
                    warn(f"Refused: {error}")
        answers = {site: one for site in self.sites if (one := _only(site, found.get(site, [])))}
        return _of_separate_rows(answers)

    def _name(self, file: Path) -> str:
        return file.relative_to(self.path / INBOX).as_posix().encode(errors="replace").decode()

    def _checked(self, file: Path, check: Callable[[Message], object]) -> Message:
        message = read_message(file, ANSWER)
        request = self.request(self.state.exchange)
        site = message["site"]
        again = f"Send the site {self.path / CURRENT} to answer."
        if message["study"] != self.state.study:
            raise InputError(f"{file}, from the site {site}, answers another study. {again}")
        if site not in self.sites:
            why = "was dropped" if site in self.state.dropped else "is not in this study"
            raise InputError(f"{file} is from the site {site}, which {why}. Remove the file.")
        if message["exchange"] != request["exchange"]:
            raise InputError(
                f"{file} is stale: the site {site} answers exchange {message['exchange']} in it, and the "
                f"study is at exchange {request['exchange']}. {again}"
            )
        if message["request"] != request["checksum"] or message["stage"] != request["stage"]:
            raise InputError(f"{file}, from the site {site}, answers a request that was altered. {again}")
        with refusing_damage(file, ANSWER):
            first = request.get("fingerprints", {}).get(site, message["fingerprint"])
            if not is_same_table(first, message["fingerprint"]):
                raise InputError(
                    f"{file} is from other rows than the site {site} first answered from. Its rows must not "
                    "change during a study: have it answer from the first table, or start a new study."
                )
            try:
                check(message)
            except InputError as error:
                raise ValueError(str(error)) from None
        return message


def _stamp(file: Path) -> list[int]:
    return [file.stat().st_size, file.stat().st_mtime_ns]


def _only(site: str, answers: list[tuple[Path, Message]]) -> tuple[Path, Message] | None:
    if len({message["checksum"] for _, message in answers}) > 1:
        files = listing(file for file, _ in answers)
        warn(f"Refused: {files} are different answers from the site {site}. Keep the right one.")
        return None
    for file, _ in answers[1:]:
        warn(f"Refused: {file} repeats {answers[0][0]}. The site {site} counts once.")
    return answers[0] if answers else None


def _of_separate_rows(answers: dict[str, tuple[Path, Message]]) -> dict[str, tuple[Path, Message]]:
    alike: dict[str, list[str]] = {}
    for site, (_, message) in answers.items():
        alike.setdefault(message["fingerprint"], []).append(site)
    for sites in (sites for sites in alike.values() if len(sites) > 1):
        files = listing(answers.pop(site)[0] for site in sites)
        warn(
            f"Refused: {files} are from the same rows. Have the sites {listing(sites)} each answer from its "
            "own."
        )
    return answers
