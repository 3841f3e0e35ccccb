"""The CmdStan engine, through CmdStanPy 1.3 or 2."""

import re
import subprocess
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError, RunError
from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.core.numerics import Array
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.sampling.engines.compilation import compiled, dotted, load_cmdstanpy, tail, too_old
from consensus_bary.sampling.engines.engine import FULL_WARMUP, ChainRequest, EngineOutput

_FULL_PRECISION = 18
_METRIC_ROUNDING = 1e-5  # CmdStanPy 1.3 reads the metric from a comment with six digits
# The version of Stan from which each type is unconstrained as stanli does it. Others have not changed.
_SAME_TRANSFORM_SINCE = dict.fromkeys(
    ("simplex", "row_stochastic_matrix", "column_stochastic_matrix"), (2, 37)
)


@dataclass(frozen=True)
class CmdStanEngine:
    name: str
    executable: Path | None = None  # precompiled; otherwise the program is compiled on first use

    is_slow_to_start = True  # it starts a process, which parses the data

    def sample(self, model: StanModel, requests: list[ChainRequest]) -> list[EngineOutput]:
        executable = self.executable or self._compiled(model.sampling_program)
        stan = _open(executable)
        requests = [_in_its_coordinates(one, model.program, _version(executable)) for one in requests]
        with tempfile.TemporaryDirectory(prefix="consensus-bary-") as folder:
            data_file = Path(folder, "data.json")
            data_file.write_text(model.data_json, encoding="utf-8")
            teams = [requests] if _can_share_a_process(requests) else [[request] for request in requests]
            outputs = [output for team in teams for output in _run(stan, model, team, data_file)]
        for output in outputs if self.executable else []:
            _check_same_model(executable, model, output)
        return outputs

    def _compiled(self, program: Program) -> Path:
        if (here := build_engine(program).name) != self.name:
            raise RunError(
                f"This run uses {self.name}, but one of its workers has {here}. "
                "Install one version on all of them, or use `--sampler embedded`."
            )
        return compiled(program)


def build_engine(program: Program) -> CmdStanEngine:
    """Compile the program on this worker, see that it starts, and name the CmdStan that built it."""
    executable = compiled(program)
    _open(executable)  # on Windows this puts CmdStan's libraries on the PATH
    return CmdStanEngine(f"CmdStan {dotted(_version(executable))}")


def _can_share_a_process(requests: list[ChainRequest]) -> bool:
    """Its chains are numbered in turn, and may differ only in their starts and metrics."""
    settings = {(replace(r, start=None, inverse_metric=None, chain=None), r.metric) for r in requests}
    return len(settings) == 1 and [request.chain for request in requests] == list(range(len(requests)))


def _run(stan: Any, model: StanModel, team: list[ChainRequest], data_file: Path) -> list[EngineOutput]:
    with tempfile.TemporaryDirectory(dir=data_file.parent) as folder:
        try:
            fit = stan.sample(data=str(data_file), output_dir=folder, **_arguments(model, team))
            outputs = []
            for chain, request in enumerate(team):
                columns = {name: values[:, chain] for name, values in fit.method_variables().items()}
                rows = fit.draws()[:, chain, len(columns) :]
                step = float(columns["stepsize__"][-1])
                outputs.append(EngineOutput(rows, columns, step, _final_metric(fit, chain, request)))
        except (OSError, RuntimeError, ValueError) as error:
            raise RunError(model.program.locate(_failure(error, Path(folder)))) from None
    return outputs


def _in_its_coordinates(request: ChainRequest, program: Program, version: tuple[int, ...]) -> ChainRequest:
    """Where CmdStan has other unconstrained coordinates than ours, it must learn a metric of its own.

    A request without warm-up continues a chain, so its metric is CmdStan's already. Starts and draws travel
    on the constrained scale, and the two simplex transforms have the same Jacobian up to a constant.
    """
    types = program.words("parameters")
    if request.warmup == 0 or all(version >= _SAME_TRANSFORM_SINCE.get(kind, version) for kind in types):
        return request
    warmup = max(request.warmup, FULL_WARMUP)
    return replace(request, warmup=warmup, tune=True, inverse_metric=None, step_size=1.0)


def _final_metric(fit: Any, chain: int, request: ChainRequest) -> Array:
    """The metric that the chain ended with. Rounding must not cost it its positive definiteness."""
    given = request.inverse_metric
    if not request.adapts:
        return np.asarray(given)
    reported = fit.inv_metric[chain]
    if given is not None and np.allclose(reported, given, rtol=_METRIC_ROUNDING, atol=0):
        return given
    if reported.ndim == 2:
        # No eigenvalue of the correlation matrix can have fallen by more than this adds.
        return reported + len(reported) * _METRIC_ROUNDING * np.diag(np.diag(reported))
    return reported


def _failure(error: Exception, folder: Path) -> str:
    """CmdStanPy quotes only lines that start with "Er" or "Ex", and points to files about to be deleted."""
    log = "".join(file.read_text(errors="replace") for file in folder.glob("*stdout*.txt"))
    log = tail(re.sub(r"(?m)^Iteration:.*", "", log))
    status = re.search(r"retcodes=\[(-?\d+)\]", str(error))
    summary = f"CmdStan ended with status {status[1]}." if status else str(error).strip()
    return f"{summary} Its output ends:\n{log}" if log else summary


def _arguments(model: StanModel, team: list[ChainRequest]) -> dict[str, Any]:
    request = team[0]
    first = 1 + (team[0].chain or 0)

    def for_each(values: list[Any]) -> Any:
        return values if len(values) > 1 else values[0] if values else None

    return {
        "chains": len(team),
        "chain_ids": list(range(first, first + len(team))),
        "parallel_chains": 1,
        "force_one_process_per_chain": len(team) == 1,
        "seed": request.seed,
        "iter_warmup": request.warmup,
        "iter_sampling": request.draws,
        "adapt_engaged": request.adapts,
        "adapt_delta": request.target_acceptance if request.adapts else None,
        "max_treedepth": MAX_TREE_DEPTH,
        "inits": for_each([model.named_values(one.start) for one in team if one.start is not None]),
        "metric": request.metric,
        "inv_metric": for_each([one.inverse_metric for one in team if one.inverse_metric is not None]),
        "step_size": request.step_size,
        "sig_figs": _FULL_PRECISION,
        "save_profile": True,  # with the draws. Otherwise a `profile` block writes to the working folder.
        "show_progress": False,
    }


def _check_same_model(executable: Path, model: StanModel, output: EngineOutput) -> None:
    """A stale executable would sample one posterior while refinement corrects towards another."""
    picked = np.linspace(0, len(output.rows) - 1, 8).astype(int)
    expected, _ = model.density(model.unconstrain(output.rows[picked]))
    gaps = output.sampler_columns["lp__"][picked] - expected
    if not np.ptp(gaps) <= 1e-3 + 1e-9 * np.abs(expected).max():
        raise InputError(
            f"{executable} does not compute the log density of {model.program.name}. "
            "Compile it again from that program, with CmdStan 2.37 or later."
        )


@cache
def _version(executable: Path) -> tuple[int, ...]:
    """Asked directly: CmdStanPy hides why an executable does not start, and which version it refuses."""
    try:
        asked = subprocess.run([executable, "info"], capture_output=True, check=False)
        answer = (asked.stdout + asked.stderr).decode(errors="replace")
    except OSError as error:
        answer = str(error)
    version = tuple(map(int, re.findall(r"stan_version_(?:major|minor) = (\d+)", answer)))
    if len(version) != 2:
        raise InputError(f"{executable} is not a usable CmdStan executable. {tail(answer)}".strip())
    return version


@cache
def _open(executable: Path) -> Any:
    try:
        return load_cmdstanpy().CmdStanModel(exe_file=str(executable))
    except (OSError, RuntimeError, ValueError) as error:
        if reason := too_old(_version(executable)):
            raise InputError(f"{executable} was built by {reason}. Compile it with a newer one.") from None
        raise InputError(f"{executable} is not a usable CmdStan executable: {error}") from None
