"""The device, and the process-wide settings that a fit borrows and gives back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from consensus_bary.core import InputError, warn
from consensus_bary.core.numerics import derive_seed

_SETTINGS_LOCK = threading.RLock()


def choose_device(name: Any) -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    chosen = next(kind for kind, present in available.items() if present) if name == "auto" else str(name)
    kind, colon, index = chosen.partition(":")
    if kind not in available or (colon and not index.isdecimal()):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps', not {name!r}.")
    if not available[kind] or (kind == "cuda" and int(index or 0) >= torch.cuda.device_count()):
        raise InputError(f"torch finds no {name} device on this machine. Use device 'cpu' or 'auto'.")
    try:
        # torch lists cards that its build has no kernels for, and may fail only when a value is read back.
        ones = torch.ones(8, 8, device=chosen)
        (ones @ ones).exp().sum().item()
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        fault = f"torch {torch.__version__} finds the {chosen} device but cannot compute on it ({cause})."
        if name != "auto":
            raise InputError(f"{fault} Use device 'cpu', or a build of torch that supports it.") from error
        warn(f"{fault} The CPU is used instead.")
        chosen = "cpu"
    return torch.device(chosen)


def tensor(values: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return torch.from_numpy(np.array(values, order="C")).to(dtype).to(device)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


@contextmanager
def reproducible(seed: int, device: torch.device) -> Iterator[None]:
    """One thread, because the order of a threaded sum depends on the number of threads."""
    gpus = range(torch.cuda.device_count() if device.type == "cuda" else 0)
    with _SETTINGS_LOCK, torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
        threads = torch.get_num_threads()
        flushing = _flushes_denormals()
        (torch.default_generator if device.type == "cpu" else torch).manual_seed(derive_seed(seed, "torch"))
        try:
            with threadpool_limits(1):
                torch.set_num_threads(1)
                torch.set_flush_denormal(True)
                yield
        finally:
            torch.set_flush_denormal(flushing)
            torch.set_num_threads(threads)


def _flushes_denormals() -> bool:
    """torch can set this flag but not read it."""
    return bool(torch.tensor(1e-30, dtype=torch.float32, device="cpu") * 1e-10 == 0)
