"""What ArviZ 0.23 and 1.x name differently, so that the tests run under either."""

from types import SimpleNamespace

import arviz as az

IS_OLD = az.__version__.startswith("0.")
_OLD_NAMES = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
_FIELDS = "elpd", "se", "p", "elpd_i", "pareto_k", "n_samples", "n_data_points"


def scores(record):
    """Return a pointwise record of LOO under the names of 1.x."""
    names = _OLD_NAMES if IS_OLD else {}
    return SimpleNamespace(**{field: getattr(record, names.get(field, field)) for field in _FIELDS})


def groups_of(data):
    return set(data.groups() if IS_OLD else data.children)


def from_groups(**groups):
    return az.from_dict(**groups) if IS_OLD else az.from_dict(groups)


def psislw(log_weights):
    """Return the smoothed log weights and their k̂. ArviZ 1.x takes their negative."""
    if IS_OLD:
        return az.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)
