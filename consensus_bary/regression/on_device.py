"""An array on a torch device that NumPy's functions accept, so that one kernel serves every device."""

from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin

from consensus_bary.execution.serve import local_rank

# Where torch has another name than NumPy or SciPy.
_FUNCTIONS: dict[str, Any] = {
    "gammaln": torch.lgamma,
    "psi": torch.digamma,
    "expit": torch.sigmoid,
    "power": torch.pow,
    "log_ndtr": torch.special.log_ndtr,
}


class OnDevice(NDArrayOperatorsMixin):
    """What is computed from it stays on its device, until `np.asarray` asks for it."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor
        self.shape = tuple(tensor.shape)

    @classmethod
    def of(cls, values: np.ndarray, device: str) -> "OnDevice":
        return cls(torch.tensor(values, device=own_card(device)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.tensor.cpu().numpy()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__":
            return NotImplemented
        function = _FUNCTIONS.get(ufunc.__name__) or getattr(torch, ufunc.__name__)
        result = OnDevice(function(*map(self._beside, inputs)))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __getitem__(self, key: Any) -> "OnDevice":
        return OnDevice(self.tensor[key])

    def __setitem__(self, key: Any, values: Any) -> None:
        self.tensor[key] = self._beside(values)

    def sum(self, axis: int, _kind: Any) -> "OnDevice":
        """It holds doubles already."""
        return OnDevice(self.tensor.sum(axis))

    def _beside(self, values: Any) -> torch.Tensor:
        if isinstance(values, OnDevice):
            return values.tensor
        return torch.tensor(np.asarray(values, float), device=self.tensor.device)


def own_card(device: str) -> str:
    """A machine's workers take its cards in turn, unless one is named. torch would put them all on card 0."""
    if device != "cuda":
        return device
    card = local_rank() % torch.cuda.device_count()
    torch.cuda.set_device(card)  # so that no other card gets a context
    return f"cuda:{card}"


def has_gpu(name: str) -> bool:
    return torch.cuda.is_available() and (torch.device(name).index or 0) < torch.cuda.device_count()
