"""`kb07` with every slope by NumPyro's NUTS: four chains of 1,000 + 1,000, side by side.

It is non-centred, with the documented default priors, and saves the least bulk ESS of a global parameter.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

from consensus_bary.diagnostics.mixing import bulk_ess

_CHAINS = 4


def model(x: np.ndarray, y: np.ndarray, codes: dict[str, np.ndarray]) -> None:
    size = x.shape[1]
    mean = x @ numpyro.sample("beta", dist.Normal(0, np.r_[5, [2.5] * (size - 1)]))
    for name, levels in codes.items():
        sds = numpyro.sample(f"sd_{name}", dist.FoldedDistribution(dist.StudentT(3, 0, 2.5)).expand([size]))
        root = numpyro.sample(f"root_{name}", dist.LKJCholesky(size))
        z = numpyro.sample(f"z_{name}", dist.Normal().expand([levels.max() + 1, size]))
        numpyro.deterministic(f"cor_{name}", (root @ root.T)[np.tril_indices(size, -1)])
        mean += ((z @ root.T * sds)[levels] * x).sum(1)
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.Exponential(1))), obs=y)


def main(path: str, out: str) -> None:
    numpyro.set_host_device_count(_CHAINS)
    table = pd.read_csv(path)
    x = np.column_stack([np.ones(len(table)), table[["S", "P", "C", "SP", "SC", "PC", "SPC"]]])
    y = ((table.RTtrunc - table.RTtrunc.mean()) / table.RTtrunc.std()).to_numpy()
    codes = {name: pd.factorize(table[name])[0] for name in ("subj", "item")}
    chains = MCMC(NUTS(model), num_warmup=1_000, num_samples=1_000, num_chains=_CHAINS, progress_bar=False)
    chains.run(jax.random.key(0), x, y, codes)
    draws = chains.get_samples(group_by_chain=True)
    shared = [np.atleast_3d(own) for name, own in draws.items() if not name.startswith(("z_", "root_"))]
    Path(out).write_text(str(bulk_ess(np.dstack(shared)).min()))


if __name__ == "__main__":
    main(*sys.argv[1:])
