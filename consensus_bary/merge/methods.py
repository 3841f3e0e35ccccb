"""The table of methods. Each takes likelihood-tempered shards and their shares of the data."""

from collections.abc import Callable, Sequence
from typing import Any

from consensus_bary.barycenters.closed_form import fit_closed_form
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.core.options import check_choice
from consensus_bary.core.settings import NEURAL_METHOD
from consensus_bary.merge import closed_forms

CLOSED_FORMS: dict[str, Callable[[list[Array], Array], Mixture]] = {
    "gaussian": closed_forms.gaussian,
    "location-scatter": closed_forms.location_scatter,
    "swiss": closed_forms.swiss,
    "consensus": closed_forms.consensus,
}
METHODS = (NEURAL_METHOD, *CLOSED_FORMS)


def check_method(method: str, device: str = "auto") -> None:
    """Refuse now what would otherwise fail only after the shards are sampled."""
    check_choice("--method", method, METHODS)
    if method == NEURAL_METHOD and device not in ("auto", "cpu"):
        from consensus_bary.barycenters.devices import choose_device

        choose_device(device)


def fit_method(
    method: str, inputs: Sequence[Any], weights: Any, seed: int, **solver_options: Any
) -> Barycenter:
    """Run one method. Only the neural solver reads `solver_options`, and only it imports torch."""
    check_method(method)
    if method in CLOSED_FORMS:
        return fit_closed_form(inputs, weights, method, CLOSED_FORMS[method], seed)
    from consensus_bary.barycenters.vwb_cmr import fit_vwb_cmr

    return fit_vwb_cmr(inputs, weights, seed=seed, **solver_options)
