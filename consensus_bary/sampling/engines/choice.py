"""Which engine samples a run."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from consensus_bary.core import ConsensusBaryError, InputError, warn
from consensus_bary.sampling.engines.cmdstan import CmdStanEngine
from consensus_bary.sampling.engines.compilation import installed_version
from consensus_bary.sampling.engines.embedded import EmbeddedEngine
from consensus_bary.sampling.engines.engine import Engine


def choose_engine(sampler: str, executable: str | None, compile_program: Callable[[], Engine]) -> Engine:
    """Only compiling shows whether a CmdStan works. It is tried once, before the run is recorded."""
    if executable:
        return _precompiled(sampler, Path(executable))
    try:
        if sampler != "embedded" and installed_version():
            return compile_program()
    except ConsensusBaryError as error:
        if sampler == "cmdstan":
            raise type(error)(f"{error}\n`--sampler embedded` needs no CmdStan.") from None
        warn(f"The embedded engine samples instead of CmdStan, as `--sampler embedded` would. {error}")
    if sampler == "cmdstan":
        raise InputError(
            "No usable CmdStan was found. Install one with `install_cmdstan` (it needs make and a C++ "
            "compiler) or `conda install -c conda-forge cmdstan` (and activate that environment), or point "
            "the CMDSTAN variable at yours. `--sampler embedded` needs no set-up."
        )
    return EmbeddedEngine()


def _precompiled(sampler: str, executable: Path) -> Engine:
    if sampler == "embedded":
        raise InputError("--executable is a CmdStan program, so it cannot go with `--sampler embedded`.")
    if not executable.is_file() or not os.access(executable, os.X_OK):
        raise InputError(f"{executable} is not an executable file. Give the program that CmdStan compiled.")
    digest = hashlib.sha256(executable.read_bytes()).hexdigest()[:12]
    return CmdStanEngine(f"CmdStan (executable {digest})", executable.resolve())
