"""The same checks under the installed ArviZ, and under 1.x in the Python that CONSENSUS_BARY_ARVIZ1 names."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

# With 1,600 draws the length of a tail is whole. Otherwise ArviZ 0.x rounds it up, and 1.x down.
LOO = """
import warnings
import arviz as az, numpy as np, xarray
from consensus_bary.core import arviz_compat as compat
from consensus_bary.regression.prediction import psis

rng = np.random.default_rng(0)
y = np.append(rng.normal(size=29), 9)
log_lik = -0.5 * (y - rng.normal(y.mean(), 30**-0.5, (1600, 1))) ** 2
groups = {"posterior": {"mu": (("chain", "draw"), log_lik[None, :, 0])}}
groups["log_likelihood"] = {"y": (("chain", "draw", "row"), log_lik[None])}
warnings.simplefilter("ignore")
theirs = az.loo(compat.from_groups({k: xarray.Dataset(v) for k, v in groups.items()}), pointwise=True, reff=1)
at_once, in_turns = psis.LeaveOneOut(30, 1600).add(log_lik), psis.LeaveOneOut(30, 1600)
for part in np.array_split(log_lik, 37):
    in_turns.add(part)
for elpd, within, k_hat in (at_once.result(), in_turns.result()):
    assert np.allclose(elpd, theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i, atol=1e-6)
    assert np.allclose(k_hat, theirs.pareto_k, atol=1e-6)
ours = compat.elpd_record(elpd.sum(), elpd.std() * 30**0.5, (within - elpd).sum(), 1600, 30,
                          bool(theirs.warning), psis.highest_good_k(1600), (range(30), elpd, k_hat))
assert type(ours) is type(theirs) and str(ours) == str(theirs), (str(ours), str(theirs))
assert len(az.compare({"ours": ours, "theirs": theirs})) == 2
"""
OPENING = """
import sys
import arviz as az
from consensus_bary.output.folder.netcdf import read_netcdf, to_arviz

for name in ("posterior.nc", "barycenter.nc", "reference.nc", "shards/shard-0001.nc"):
    path = f"{sys.argv[1]}/{name}"
    for draws in (az.from_netcdf(path), to_arviz(read_netcdf(path)[0])):
        means = az.summary(draws, kind="stats", round_to=4)["mean"]
        assert abs(float(means["beta[hr]"]) - 0.3127) < 0.02 and len(means) == 9
assert az.from_netcdf(f"{sys.argv[1]}/posterior.nc").posterior.attrs["verdict"] == "ok"
print(az.__version__)
"""


@pytest.mark.parametrize("which", ["installed", "1."])
def test_records_and_files(which, bike):
    python = sys.executable if which == "installed" else os.environ.get("CONSENSUS_BARY_ARVIZ1")
    if not python:
        pytest.skip("set CONSENSUS_BARY_ARVIZ1 to a Python with ArviZ 1.x and h5netcdf")
    arguments = [python, "-c", LOO + OPENING, bike.path]
    done = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert which == "installed" or done.stdout.startswith(which)
