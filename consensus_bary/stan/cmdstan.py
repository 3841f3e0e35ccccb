"""The CmdStan engine, through CmdStanPy 1.3 or 2."""

import hashlib
import logging
import os
import shutil
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus_bary.core.errors import InputError, RunError
from consensus_bary.stan.engine import MAX_TREE_DEPTH, ChainRequest, EngineOutput
from consensus_bary.stan.program import Program

if TYPE_CHECKING:
    from consensus_bary.stan.model import Model

_EXE_SUFFIX = ".exe" if os.name == "nt" else ""
_FULL_PRECISION = 18


@dataclass(frozen=True)
class CmdStanEngine:
    name: str
    executable: Path | None = None  # precompiled; otherwise the program is compiled on first use

    def sample(self, model: "Model", request: ChainRequest) -> EngineOutput:
        stan = _open(self.executable or compiled(model.sampling_program))
        with tempfile.TemporaryDirectory(prefix="consensus-bary-") as folder:
            data_file = Path(folder, "data.json")
            data_file.write_text(model.data_json, encoding="utf-8")
            try:
                fit = stan.sample(data=str(data_file), output_dir=folder, **_arguments(model, request))
                columns = {name: values[:, 0] for name, values in fit.method_variables().items()}
                rows = fit.draws()[:, 0, len(columns) :]
            except (RuntimeError, ValueError) as error:
                raise RunError(str(error).strip()) from None
            inverse_metric = fit.inv_metric[0] if request.adapts else np.asarray(request.inverse_metric)
        output = EngineOutput(rows, columns, float(columns["stepsize__"][-1]), inverse_metric)
        if self.executable:
            _check_same_model(self.executable, model, output)
        return output


def _arguments(model: "Model", request: ChainRequest) -> dict[str, Any]:
    return {
        "chains": 1,
        "seed": request.seed,
        "iter_warmup": request.warmup,
        "iter_sampling": request.draws,
        "adapt_engaged": request.adapts,
        "adapt_delta": request.target_acceptance if request.adapts else None,
        "max_treedepth": MAX_TREE_DEPTH,
        "inits": None if request.start is None else model.named_values(request.start),
        "metric": request.metric,
        "inv_metric": request.inverse_metric,
        "step_size": request.step_size,
        "sig_figs": _FULL_PRECISION,
        "show_progress": False,
    }


def _check_same_model(executable: Path, model: "Model", output: EngineOutput) -> None:
    """A stale executable would sample one posterior while refinement corrects towards another."""
    picked = np.linspace(0, len(output.rows) - 1, 8).astype(int)
    expected, _ = model.density(model.unconstrain(output.rows[picked]))
    gaps = output.sampler_columns["lp__"][picked] - expected
    if not np.ptp(gaps) <= 1e-3 + 1e-9 * np.abs(expected).max():
        raise InputError(
            f"{executable} does not compute the log density of {model.program.name}. "
            "Compile it again from that program, with CmdStan 2.37 or later."
        )


def _cmdstanpy() -> Any:
    import cmdstanpy

    # Failures reach the user as exceptions, and sampler problems through the health checks.
    cmdstanpy.utils.get_logger().setLevel(logging.CRITICAL)
    return cmdstanpy


@cache
def _open(executable: Path) -> Any:
    try:
        return _cmdstanpy().CmdStanModel(exe_file=str(executable))
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{executable} is not a usable CmdStan executable: {error}") from None


def installed_version() -> str | None:
    """The version of the installed CmdStan, if there is one that can compile a program."""
    if not os.environ.get("CMDSTAN") and not (Path.home() / ".cmdstan").is_dir():
        return None  # spares the import
    cmdstanpy = _cmdstanpy()
    try:
        home, version = Path(cmdstanpy.cmdstan_path()), cmdstanpy.cmdstan_version()
    except ValueError:
        return None
    oldest = (2, 35) if cmdstanpy.__version__.startswith("1.") else (2, 37)
    complete = (home / "src" / "cmdstan").is_dir() and (home / "bin" / f"stanc{_EXE_SUFFIX}").exists()
    has_make = shutil.which(os.environ.get("MAKE", "make")) or shutil.which("mingw32-make")
    return ".".join(map(str, version)) if complete and has_make and version and version >= oldest else None


def cache_folder(program: Program, cmdstan_home: str) -> Path:
    from platformdirs import user_cache_path

    root = Path(os.environ.get("CONSENSUS_BARY_CACHE") or user_cache_path("consensus-bary"))
    return root / hashlib.sha256(f"{program.digest} {cmdstan_home}".encode()).hexdigest()[:24]


@cache
def compiled(program: Program) -> Path:
    """The program's executable in the user's cache. Of several workers, one compiles and the rest wait."""
    from filelock import FileLock

    cmdstanpy = _cmdstanpy()
    try:
        folder = cache_folder(program, f"{cmdstanpy.cmdstan_path()} {installed_version()}")
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):
            if not (folder / "complete").exists():
                (folder / "model.stan").write_text(program.source, encoding="utf-8")
                cmdstanpy.compile_stan_file(folder / "model.stan", force=True)
                (folder / "complete").touch()
    except (OSError, RuntimeError, ValueError) as error:
        raise RunError(
            f"CmdStan could not compile {program.name}. `--sampler embedded` needs no compiler.\n{error}"
        ) from None
    return folder / f"model{_EXE_SUFFIX}"
