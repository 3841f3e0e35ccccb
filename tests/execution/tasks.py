"""Functions for worker processes, which must be able to import them."""

import os
import signal
from pathlib import Path


def crash(marker, times):
    """Segfault on the first so many calls."""
    with Path(marker).open("a") as calls:
        calls.write("x")
    if len(Path(marker).read_text()) <= times:
        os.kill(os.getpid(), signal.SIGSEGV)
    return "done"


def count_use(uses):
    uses.append(None)
    return len(uses)
