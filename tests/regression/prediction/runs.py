"""A regression's result with draws of the test's own choosing, so that nothing is sampled."""

from pathlib import Path

import numpy as np
from attrs import asdict

import consensus_bary as cb
from consensus_bary.core.draws import Draws, Layout, Variable
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.files import as_saved
from consensus_bary.regression.prediction.checks import REPLICATES, check_model
from consensus_bary.regression.prediction.fitted import Fitted, JointDraws
from tests.regressions import load, settings


def run_at(point, table, formula, draws=200, **options):
    repeated = {name: np.broadcast_to(value, (draws, *np.shape(value))) for name, value in point.items()}
    return run_with(repeated, table, formula, **options)


def run_with(values, table, formula, **options):
    model = load(table, formula, **options).split(2)
    layout = Layout(tuple(Variable.of_shape(name, value.shape[1:]) for name, value in values.items()))
    flat = np.hstack([value.reshape(len(value), -1) for value in values.values()])
    draws, training = Draws(layout, flat, (len(flat),)), model.training
    checks = check_model(
        Fitted(training.encoding, JointDraws(draws, None), REPLICATES),
        training.sample,
        np.random.default_rng(0),
    )
    metrics = {"verdict": "ok", "predictive_checks": checks}
    record = {"command": "run", "sources": {"data": None}, "hashes": model.hashes}
    record["settings"] = asdict(settings(formula, **options))
    contents = Contents(draws, draws, None, [draws] * 2, metrics, record, encoding=as_saved(training.saved))
    return cb.Result(Path(str(formula)), contents)


def linear_posterior(x, y, draws, weights=None):
    """Exact, for a Gaussian regression with a prior that is flat in the coefficients and log sigma."""
    x = np.c_[np.ones(len(y)), x]
    x, y = (x, y) if weights is None else (np.repeat(x, weights, 0), np.repeat(y, weights))
    best, (squares,), *_ = np.linalg.lstsq(x, y)
    rng = np.random.default_rng(0)
    sigma = np.sqrt(squares / rng.chisquare(len(y) - len(best), draws))
    theta = best + sigma[:, None] * rng.multivariate_normal(0 * best, np.linalg.inv(x.T @ x), draws)
    return {"intercept": theta[:, 0], "beta": theta[:, 1:], "sigma": sigma}
