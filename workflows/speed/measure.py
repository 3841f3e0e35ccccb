"""Wall time and peak memory of a whole command, over all its processes."""

import contextlib
import math
import subprocess
import sys
import time
from collections.abc import Sequence

import psutil

_POLL_SECONDS = 0.1


def measure(module: str, *arguments: object) -> dict[str, float]:
    return measure_command(sys.executable, "-m", module, *arguments)


def measure_command(
    *words: object, limit: float = math.inf, statuses: Sequence[int] = (0,), cluster: Sequence[int] = ()
) -> dict[str, float]:
    """Memory is the sum of resident sets, so shared libraries count more than once.

    After `limit` seconds, it ends the command and raises TimeoutExpired. `cluster` has the ids of processes
    that work for the command, whose memory is given apart.
    """
    command = list(map(str, words))
    started, peak, cluster_peak, own_cpu = time.perf_counter(), 0, 0, 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            if time.perf_counter() - started > limit:
                for one in _family(process.pid):
                    with contextlib.suppress(psutil.Error):
                        one.kill()
                raise subprocess.TimeoutExpired(command, limit)
            with contextlib.suppress(psutil.Error):
                own_cpu = sum(psutil.Process(process.pid).cpu_times()[:2])
                peak = max(peak, _memory(process.pid))
                cluster_peak = max(cluster_peak, sum(map(_memory, cluster)))
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
    if process.returncode not in statuses:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    cost = {"seconds": time.perf_counter() - started, "peak GB": peak / 1e9, "parent CPU s": own_cpu}
    return cost | ({"cluster GB": cluster_peak / 1e9} if cluster else {})


def _family(pid: int) -> list[psutil.Process]:
    root = psutil.Process(pid)
    return [root, *root.children(recursive=True)]


def _memory(pid: int) -> int:
    return sum(one.memory_info().rss for one in _family(pid))
