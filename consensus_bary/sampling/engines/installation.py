"""The installed CmdStan: whether it can be used."""

import logging
import os
import shutil
from pathlib import Path
from typing import Any

from consensus_bary.core import InputError

EXE_SUFFIX = ".exe" if os.name == "nt" else ""
_QUOTED_LINES, _QUOTED_WIDTH = 15, 500


def load_cmdstanpy() -> Any:
    import cmdstanpy

    # Failures reach the user as exceptions, and sampler problems through the health checks.
    cmdstanpy.utils.get_logger().setLevel(logging.CRITICAL)
    return cmdstanpy


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def tail(log: str) -> str:
    lines = [line.rstrip()[:_QUOTED_WIDTH] for line in log.splitlines() if line.strip()]
    return "\n".join(lines[-_QUOTED_LINES:])


def too_old(version: tuple[int, ...]) -> str | None:
    """Why CmdStanPy cannot drive this version of CmdStan, if it cannot."""
    driver = load_cmdstanpy().__version__
    oldest = (2, 35) if driver.startswith("1.") else (2, 37)
    if version >= oldest:
        return None
    return f"CmdStan {dotted(version)}, and CmdStanPy {driver} needs {dotted(oldest)} or later"


def installed_version() -> str | None:
    """The version of the installed CmdStan, None if there is none, or an error if it is of no use."""
    if not Path(os.environ.get("CMDSTAN") or Path.home() / ".cmdstan").is_dir():
        return None  # spares the import
    cmdstanpy = load_cmdstanpy()
    try:
        home, version = Path(cmdstanpy.cmdstan_path()), cmdstanpy.cmdstan_version()
    except (OSError, ValueError):
        return None
    if version and (reason := too_old(version)):
        raise InputError(f"{home} holds {reason}. Get a newer one with `install_cmdstan`.")
    if not (version and (home / "src" / "cmdstan").is_dir() and (home / f"bin/stanc{EXE_SUFFIX}").exists()):
        raise InputError(f"The CmdStan in {home} is incomplete. Get a whole one with `install_cmdstan`.")
    if not (shutil.which(os.environ.get("MAKE", "make")) or shutil.which("mingw32-make")):
        raise InputError(f"The CmdStan in {home} needs `make`, which is not on the PATH. Install it.")
    return dotted(version)
