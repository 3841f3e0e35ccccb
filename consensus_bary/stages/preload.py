"""Make the slow imports while the workers sample, instead of leaving them idle for it afterwards."""

import contextlib
import threading
from importlib import import_module

from consensus_bary.aggregate.methods import NEURAL_METHOD
from consensus_bary.core import arviz_compat


def preload(method: str) -> None:
    arviz_compat.arviz()
    if method == NEURAL_METHOD:
        # On a thread, so that finished shards are saved in the meantime.
        threading.Thread(target=_import_solver).start()


def _import_solver() -> None:
    with contextlib.suppress(ImportError):  # the merge imports it again, and reports any failure
        import_module("consensus_bary.barycenters.vwb_cmr")
