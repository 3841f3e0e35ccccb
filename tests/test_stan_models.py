import numpy as np
import pandas as pd

import consensus_bary as cb
from consensus_bary.core import resource
from consensus_bary.core.settings import RunSettings
from consensus_bary.models.stan.program import COMMENT_OR_STRING
from consensus_bary.regression.loading.presets import bike
from consensus_bary.regression.loading.table import load_table
from tests.support import grouped_table


def test_the_poisson_regression_is_the_program_that_bike_samples():
    table, settings = bike(RunSettings())
    sampled = load_table(table, "bike", settings).split(5).stan.whole.source
    shown = resource("stan_models", "poisson_regression.stan").read_text()
    assert COMMENT_OR_STRING.sub("", shown).split() == COMMENT_OR_STRING.sub("", sampled).split()


def test_the_multilevel_example_agrees_with_its_formula(multilevel_run):
    table, _ = grouped_table()
    codes, levels = pd.factorize(table.site)
    data = {"N": len(table), "K": 1, "J": len(levels), "x": table[["x"]].to_numpy(), "group": codes + 1}
    model = resource("stan_models", "multilevel_poisson.stan")
    result = cb.run(
        data | {"y": table.y.to_numpy()}, model=model, method="gaussian", out_draws=4_000, workers=1
    )
    assert (result.verdict, list(result.metrics["groups"]["factors"])) == ("ok", ["group"])
    ours, theirs = result.posterior.posterior, multilevel_run.posterior.posterior
    for first, second in ((ours.beta, theirs.beta), (ours.tau, theirs.sd_site)):
        # Each side has at least a thousand effective draws.
        assert abs(first.mean() - second.mean()) < 4 * np.sqrt(2 / 1_000) * second.std()
