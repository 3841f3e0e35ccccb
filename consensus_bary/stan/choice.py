"""Which engine samples a run."""

import hashlib
import os
from pathlib import Path

from consensus_bary.core.errors import InputError
from consensus_bary.stan.cmdstan import CmdStanEngine, installed_version
from consensus_bary.stan.embedded import EmbeddedEngine
from consensus_bary.stan.engine import Engine


def choose_engine(sampler: str, executable: Path | None = None) -> Engine:
    if executable is not None:
        return _precompiled(sampler, executable)
    version = None if sampler == "embedded" else installed_version()
    if version:
        return CmdStanEngine(f"CmdStan {version}")
    if sampler == "cmdstan":
        raise InputError(
            "No usable CmdStan was found. Install one with `install_cmdstan` (it needs make and a C++ "
            "compiler) or `conda install -c conda-forge cmdstan`, or point the CMDSTAN variable at yours. "
            "`--sampler embedded` needs no set-up."
        )
    return EmbeddedEngine()


def _precompiled(sampler: str, executable: Path) -> Engine:
    if sampler == "embedded":
        raise InputError("--executable is a CmdStan program, so it cannot go with `--sampler embedded`.")
    if not executable.is_file() or not os.access(executable, os.X_OK):
        raise InputError(f"{executable} is not an executable file. Give the program that CmdStan compiled.")
    digest = hashlib.sha256(executable.read_bytes()).hexdigest()[:12]
    return CmdStanEngine(f"CmdStan (executable {digest})", executable.resolve())
