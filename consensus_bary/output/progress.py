"""Progress in a terminal, a log or a notebook, and the time that each stage took."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from consensus_bary.core import printable
from consensus_bary.core.python_words import for_caller

Update = Callable[[int, int | None], None]
_REFRESH = 0.25  # seconds
# A log gets a line after a second, and then ever more seldom.
_FIRST_LINE = 1.0
_LINE_GROWTH = 2.0
_LONGEST_SILENCE = 60.0


@dataclass
class Stage:
    description: str
    started: float = field(default_factory=time.perf_counter)
    share: float | None = None  # that is done, if the stage can tell
    total: int | None = None

    def update(self, done: int, total: int | None) -> None:
        """It goes back only if there turns out to be more to do."""
        least = (self.share or 0.0) if total == self.total else 0.0
        self.share = min(max(done / total, least), 0.99) if total else None
        self.total = total

    def line(self, now: float) -> str:
        elapsed = now - self.started
        share = self.share
        if not share:
            return f"{self.description}: {'' if share is None else '0%, '}{_duration(elapsed)} so far"
        return f"{self.description}: {share:.0%}, about {_duration(elapsed * (1 - share) / share)} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6_000 else f"{seconds / 3_600:.1f} h"


def log_times() -> Iterator[float]:
    """The seconds from each of a stage's lines in a log to the next."""
    pause = _FIRST_LINE
    while True:
        yield pause
        pause = min(_LINE_GROWTH * pause, _LONGEST_SILENCE)


class _Cell:
    """One output of a notebook's cell, which is rewritten in place."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._handle: Any = None

    def add(self, line: str) -> None:
        self._lines.append(line)
        self.show()

    def show(self, *passing: str) -> None:
        content = {"text/plain": "\n".join([*self._lines, *passing])}
        if self._handle:
            self._handle.update(content, raw=True)
        else:
            self._handle = sys.modules["IPython.display"].display(content, raw=True, display_id=True)


class ProgressDisplay:
    def __init__(self, show: bool) -> None:
        self.seconds: dict[str, float] = {}
        self._console = Console(stderr=True, quiet=not show)
        in_notebook = show and self._console.is_jupyter and "IPython.display" in sys.modules
        self._cell = _Cell() if in_notebook else None
        self._started = time.perf_counter()

    @property
    def times(self) -> dict[str, float]:
        total = time.perf_counter() - self._started
        return {name: round(value, 3) for name, value in (self.seconds | {"total": total}).items()}

    def say(self, message: str) -> None:
        message = for_caller(message)
        if self._cell:
            self._cell.add(printable(message))
        else:
            self._console.print(Text(printable(message)), soft_wrap=True)

    @contextmanager
    def stage(self, name: str, description: str) -> Iterator[Update]:
        """Time a stage under `name`, and yield a function that takes (done, total)."""
        with self._shown(stage := Stage(printable(description))):
            yield stage.update
        seconds = time.perf_counter() - stage.started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        self.say(f"{description}: {seconds:.1f} s")

    @contextmanager
    def _shown(self, stage: Stage) -> Iterator[None]:
        def line() -> str:
            return stage.line(time.perf_counter())

        if self._console.quiet:
            yield
        elif cell := self._cell:
            cell.show(line())  # from this thread first, so that it belongs to the cell that is running
            with _repeating(lambda: cell.show(line()), iter(lambda: 4 * _REFRESH, None)):
                yield
        elif self._console.is_terminal:
            options: dict[str, Any] = {"transient": True, "refresh_per_second": 1 / _REFRESH}
            with Live(get_renderable=lambda: Text(line()), console=self._console, **options):
                yield
        else:
            with _repeating(lambda: self.say(line()), log_times()):
                yield


@contextmanager
def _repeating(action: Callable[[], None], pauses: Iterator[float]) -> Iterator[None]:
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(next(pauses)):
            action()

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
