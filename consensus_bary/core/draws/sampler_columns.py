"""A sampler's own columns, under ArviZ's names."""

import numpy as np

_STAT_TYPES = {"diverging": bool, "tree_depth": np.int64, "n_steps": np.int64}
# ArviZ's name for each statistic, then what Stan, PyMC3, nutpie, NumPyro and Turing call it.
_STAT_SPELLINGS = {
    "lp": ("lp__", "logp"),
    "diverging": ("divergent__", "n_divergent__", "divergent", "numerical_error"),
    "energy": ("energy__", "hamiltonian_energy"),
    "tree_depth": ("treedepth__", "treedepth", "depth"),
    "n_steps": ("n_leapfrog__", "n_leapfrog", "tree_size", "num_steps"),
    "step_size": ("stepsize__", "stepsize"),
    "acceptance_rate": ("accept_stat__", "accept_stat", "mean_tree_accept", "accept_prob"),
}
STAT_NAMES = {spelling: name for name, others in _STAT_SPELLINGS.items() for spelling in (name, *others)}


def is_sampler_column(name: str) -> bool:
    """Stan reserves this ending. PyMC gives it to its unconstrained copies of parameters."""
    return name.endswith("__")


def sampler_stats(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the columns that ArviZ has a name for, under that name."""
    stats = {}
    for spelling, values in columns.items():
        if spelling in STAT_NAMES and values.dtype.kind in "biuf":
            name = STAT_NAMES[spelling]
            stats[name] = values.astype(_STAT_TYPES.get(name, float) if np.isfinite(values).all() else float)
    return stats
