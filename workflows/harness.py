"""What the workflows share: their command line, the bike table, their clock and their output."""

import argparse
import hashlib
import json
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import consensus_bary as cb

ROOT = Path(__file__).resolve().parents[1]
BIKE_TABLE = ROOT / "data" / "bike.csv"
BIKE_PREDICTORS = ["season", "hr", "workingday", "weathersit", "temp", "atemp", "hum", "windspeed"]

SOURCES = (Path(cb.__file__).parent, ROOT / "stan_models", ROOT / "data", ROOT / "workflows")

Row = dict[str, Any]


def command_line(description: str | None, out: str = "results") -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small version that takes seconds")
    parser.add_argument("--out", type=Path, default=Path(out), help="the folder to write to")
    return parser


def code_version(sources: Sequence[Path] = SOURCES) -> str:
    """A hash of the package and the workflows as they are on disk, committed or not, or of other sources."""
    digest = hashlib.sha256()
    for source in sources:
        for path in [source, *sorted(source.rglob("*"))]:
            if path.is_file() and "__pycache__" not in path.parts:
                digest.update(path.relative_to(source).as_posix().encode() + b"\0")
                digest.update(path.read_bytes() + b"\0")
    return digest.hexdigest()[:12]


def cache_folder(out: Path) -> Path:
    """For all that a later command may reuse: results, simulated tables, and run folders, which resume.

    Each version of the code has its own, so a rerun never prints the figures of another.
    """
    folder = out / f"code-{code_version()}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def matrix(draws: Any, *names: str) -> np.ndarray:
    """An ArviZ object's variables side by side, with a row per draw."""
    arrays = [draws.posterior[name].to_numpy() for name in names or draws.posterior.data_vars]
    return np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])


def warm_up() -> None:
    """Loads torch, so that no timed fit pays for the import."""
    timed_fit([np.random.default_rng(0).standard_normal((50, 2))], steps=4)


def timed_fit(inputs: Sequence[Any], **options: Any) -> tuple[cb.Barycenter, float]:
    """A fit and its seconds. The workflows report `converged` themselves, so its warning is held back."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The barycenter did not converge", cb.ConsensusBaryWarning)
        start = time.perf_counter()
        fit = cb.barycenter(inputs, **options)
        return fit, time.perf_counter() - start


def effort(fit: cb.Barycenter, seconds: float) -> Row:
    return {"seconds": seconds, "steps": fit.info["steps"], "converged": fit.converged}


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """As Markdown."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([cell(row.get(name)) for name in columns] for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def output_path(folder: Path, name: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def save_rows(folder: Path, name: str, rows: Sequence[Row]) -> None:
    output_path(folder, f"{name}.json").write_text(json.dumps(rows, indent=1), encoding="utf-8")
