"""Whether CmdStan is installed, and compiling with it.

The cache keeps each executable, and each failure until its cause may change.
"""

import logging
import os
import re
import shutil
import time
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from consensus_bary.core import InputError, RunError
from consensus_bary.core.paths import user_cache
from consensus_bary.models.stan.program import Program

_BUILD_VARIABLES = (
    *("PATH", "CONDA_PREFIX", "MAKE", "MAKEFLAGS", "CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS"),
    *("CPATH", "LIBRARY_PATH", "LD_LIBRARY_PATH", "SDKROOT", "DEVELOPER_DIR"),
)
_PASSING_TROUBLE = re.compile(
    r"Killed|by signal|Terminated|Interrupt|No space left|quota|out of memory|exhausted|allocate"
)
# Commands with hundreds of flags, and CmdStanPy's reading of make's exit status as an errno.
_ECHOES = re.compile(r"(?m)^(.* -I |--- |Command \[|\s*exited with code).*")
_FAILURE_SECONDS = 24 * 3600  # not every cure can be seen, such as a library that was installed

EXE_SUFFIX = ".exe" if os.name == "nt" else ""
_QUOTED_LINES = 15
_QUOTED_WIDTH = 500


def cache_folder(program: Program, cmdstan_home: str) -> Path:
    return user_cache() / _key(f"{program.digest} {cmdstan_home}")


@cache
def compiled(program: Program) -> Path:
    """The program's executable. Of several workers, one compiles and the rest wait."""
    from filelock import FileLock

    try:
        home = load_cmdstanpy().cmdstan_path()
        folder = cache_folder(program, f"{home} {installed_version()}")
        folder.mkdir(parents=True, exist_ok=True)
        executable = folder / f"model{EXE_SUFFIX}"
        with FileLock(folder / "lock"):
            if not ((folder / "complete").exists() and executable.exists()):
                (folder / "complete").unlink(missing_ok=True)
                _compile(program, Path(home), folder)
                (folder / "complete").touch()
    except (OSError, RuntimeError, ValueError) as error:
        raise RunError(f"CmdStan could not compile {program.name}:\n{tail(str(error))}") from None
    return executable


def _compile(program: Program, home: Path, folder: Path) -> None:
    conda = _inactive_conda_environment(home)
    # Without its own compiler, a conda CmdStan fails on every program alike.
    failure = (user_cache() if conda else folder) / f"failure-{_key(_build_setting(home))}.txt"
    if failure.exists() and time.time() - failure.stat().st_mtime < _FAILURE_SECONDS:
        earlier = failure.read_text(encoding="utf-8")
        raise RuntimeError(f"{earlier}\nThat was an earlier attempt. To try again as is, delete {failure}.")
    (folder / "model.stan").write_text(program.source, encoding="utf-8")
    try:
        load_cmdstanpy().compile_stan_file(folder / "model.stan", force=True)
    except (RuntimeError, ValueError) as error:
        message = tail(_ECHOES.sub("", str(error)))
        if _PASSING_TROUBLE.search(message):
            raise RuntimeError(message) from None
        if conda:
            message += (
                "\nThis CmdStan is in a conda environment that is not activated, so it lacks the compiler "
                f"and libraries that it was built for. Run `conda activate {conda}` first."
            )
        failure.write_text(message, encoding="utf-8")
        raise RuntimeError(message) from None


def _inactive_conda_environment(home: Path) -> Path | None:
    """conda-forge installs CmdStan as bin/cmdstan, or on Windows as Library/bin/cmdstan."""
    home = home.resolve()
    prefix = next((folder for folder in home.parents[:3] if (folder / "conda-meta").is_dir()), None)
    active = os.environ.get("CONDA_PREFIX")
    return None if active and Path(active).resolve() == prefix else prefix


def _build_setting(home: Path) -> str:
    """What a user changes to mend a build: the environment, the tools and CmdStan's own files."""
    tools = (os.environ.get("MAKE", "make"), *os.environ.get("CXX", "").split(), "g++", "clang++", "ld")
    files = [*map(Path, filter(None, map(shutil.which, tools))), home / "makefile", home / "make" / "local"]
    files.append(home / "bin" / f"stanc{EXE_SUFFIX}")
    changed = [(str(file), file.stat().st_mtime_ns) for file in files if file.exists()]
    return repr([changed, [os.environ.get(name) for name in _BUILD_VARIABLES]])


def _key(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:24]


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
        home = Path(cmdstanpy.cmdstan_path())
        version = cmdstanpy.cmdstan_version()
    except (OSError, ValueError):
        return None
    if version and (reason := too_old(version)):
        raise InputError(f"{home} holds {reason}. Get a newer one with `install_cmdstan`.")
    if not (version and (home / "src" / "cmdstan").is_dir() and (home / f"bin/stanc{EXE_SUFFIX}").exists()):
        raise InputError(f"The CmdStan in {home} is incomplete. Get a whole one with `install_cmdstan`.")
    if not (shutil.which(os.environ.get("MAKE", "make")) or shutil.which("mingw32-make")):
        raise InputError(f"The CmdStan in {home} needs `make`, which is not on the PATH. Install it.")
    return dotted(version)
