import json
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import consensus_bary as cb
from consensus_bary.execution.pool import open_pool
from consensus_bary.finish.mcmc.runner import Runner
from consensus_bary.pipeline.load import load_own_program
from tests.finish.mcmc.programs import DATA, PROGRAMS, simulate
from tests.regressions import settings
from tests.support import MULTILEVEL_OPTIONS, grouped_table, matrix, shorten_chains
from workflows.accuracy import known_multilevel

QUICK = {"method": "gaussian", "workers": 1, "draws": 100, "out_draws": 4_000}


def test_a_formula_gives_labelled_effects_and_a_report_of_them(multilevel_run):
    posterior, (_, truth) = multilevel_run.posterior.posterior, grouped_table()
    assert (multilevel_run.verdict, multilevel_run.metrics["finish"]) == ("ok", "exact")
    effects = posterior.r_site.sel(site_term="Intercept", site_level=list(truth.index))
    errors = (effects.mean(("chain", "draw")) - truth.to_numpy()) / effects.std(("chain", "draw"))
    assert 0.6 < errors.std() < 1.4 and np.corrcoef(effects.mean(("chain", "draw")), truth)[0, 1] > 0.6
    assert list(multilevel_run.barycenter.posterior) == ["intercept", "beta", "sd_site"]
    assert "sd_site[Intercept]" in repr(multilevel_run) and "r_site" in repr(multilevel_run)
    assert 'alt="effects r_site[:, Intercept]"' in (multilevel_run.path / "report.html").read_text()


def test_an_interrupted_run_resumes_to_the_same_draws_on_other_workers(multilevel_run, monkeypatch):
    run_segment, calls = Runner._run, []

    def counted(self, segment):
        calls.append(segment.seed)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run_segment(self, segment)

    monkeypatch.setattr(Runner, "_run", counted)
    with pytest.raises(KeyboardInterrupt):
        cb.run(grouped_table()[0], **MULTILEVEL_OPTIONS, out="run", workers=1)
    resumed = cb.run(grouped_table()[0], **MULTILEVEL_OPTIONS, out="run", workers=2)
    assert resumed.metrics["reused_shards"] == 2 and len(set(calls)) == len(calls) - 1
    np.testing.assert_array_equal(matrix(resumed.posterior), matrix(multilevel_run.posterior))


def test_chains_over_shards_that_fit_no_worker_agree_with_the_integrated_model(multilevel_run, monkeypatch):
    monkeypatch.setattr("consensus_bary.regression.loading.build.obstacle", lambda *_: "a test asks")
    monkeypatch.setattr("consensus_bary.finish.mcmc.runner.MAX_WHOLE_VALUES", 0)
    monkeypatch.setattr("consensus_bary.finish.mcmc.runner._VALUES_PER_COORDINATE", 0)
    shorten_chains(monkeypatch, 500)
    result = cb.run(grouped_table()[0], **MULTILEVEL_OPTIONS | {"out_draws": 2_000}, workers=1)
    assert "Chains sampled the group effects, as a test asks." in repr(result)
    assert result.verdict == "ok"
    assert result.metrics["density"]["evaluations"] >= result.metrics["chains"]["gradients"]
    summed, whole = matrix(result.posterior), matrix(multilevel_run.posterior)
    # Each side has at least a thousand effective draws.
    np.testing.assert_allclose(
        (summed.mean(0) - whole.mean(0)) / whole.std(0), 0, atol=4 * (2 / 1_000) ** 0.5
    )
    np.testing.assert_allclose(summed.std(0) / whole.std(0), 1, atol=4 / 1_000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("obstacle", [None, "a test asks"])
def test_thinned_effects_are_announced_saved_and_drawn(obstacle, monkeypatch):
    monkeypatch.setattr("consensus_bary.regression.loading.build.obstacle", lambda *_: obstacle)
    whole = cb.run(grouped_table()[0], **MULTILEVEL_OPTIONS, out="run", workers=1).posterior.posterior.r_site
    monkeypatch.setattr("consensus_bary.finish.mcmc.run.MAX_EFFECT_VALUES", 20_000)
    Path("run/metrics.json").unlink()
    with pytest.warns(cb.ConsensusBaryWarning, match="one draw in 8"):
        cb.run(grouped_table()[0], **MULTILEVEL_OPTIONS, out="run", workers=1)
    for saved in (az.from_netcdf("run/posterior.nc"), cb.load("run").posterior):
        assert "r_site" not in saved["posterior"]
        np.testing.assert_array_equal(saved["effects"].r_site, whole.sel(draw=saved["effects"].draw))
        summary = saved["effects_summary"].r_site
        np.testing.assert_allclose(summary.sel(statistic="mean"), whole.mean(("chain", "draw")), atol=1e-5)
    assert 'alt="effects r_site' in Path("run/report.html").read_text()


@pytest.mark.parametrize("option", [{"finish": "fit"}, {"refine": False}])
def test_a_fit_is_no_answer_for_crossed_factors(option):
    table = grouped_table()[0].assign(other=np.arange(400) % 7)
    with pytest.raises(cb.InputError, match="does not apply to a multilevel model"):
        cb.run(table, formula="y ~ (1 | site) + (1 | other)", family="poisson", **option, workers=1)


@pytest.mark.slow
def test_which_programs_are_multilevel():
    fixed = "parameters { real<lower=0> s; vector[A] u; } model { u ~ normal(0, 5); y ~ normal(u[a], s); }"
    tempered = DATA.replace("}", "real likelihood_power; }") + PROGRAMS["centred"].replace(
        "y ~ normal(u[a] + v[b], 1)", "target += likelihood_power * normal_lpdf(y | u[a] + v[b], 1)"
    )

    def levels(source, first=6, **options):
        Path("m.stan").write_text(source)
        asked = settings(None, None, model="m.stan", **options)
        with open_pool(1) as pool:
            grouped = load_own_program(simulate(900, first, 4), asked, pool, print).split(2).grouped
        return grouped and grouped.levels

    assert levels(DATA + PROGRAMS["centred"]) == {"a": 6, "b": 4}
    assert levels(DATA + PROGRAMS["centred"], group=["b"]) == {"b": 4}
    assert levels(DATA + fixed) is levels(tempered) is levels(tempered, first=300) is None
    assert levels(DATA + fixed, first=300) == {"a": 300}
    with pytest.raises(cb.InputError, match=r"--group b: .* no parameter with an entry for each"):
        levels(DATA + fixed, group=["b"])
    with pytest.raises(cb.InputError, match="--group x: name an integer array"):
        levels(DATA + fixed, group=["x"])


@pytest.mark.slow
def test_eight_schools_agree_with_their_published_draws(corpus):
    stem = corpus / "programs" / "eight_schools_noncentered"
    result = cb.run(f"{stem}.data.json", model=f"{stem}.stan", **QUICK)
    truth = json.loads(Path(f"{stem}.truth.json").read_text())
    values, sd = matrix(result.posterior, "theta", "mu", "tau"), np.sqrt(np.diag(truth["cov"]))
    assert result.verdict == "ok"
    np.testing.assert_allclose((values.mean(0) - truth["mean"]) / sd, 0, atol=0.08)
    np.testing.assert_allclose(values.std(0) / sd, 1, atol=0.1)
    with pytest.warns(cb.ConsensusBaryWarning, match="picked from"):
        assert cb.redraw(result, 10).posterior.theta.shape == (1, 10, 8)


@pytest.mark.slow
def test_shards_of_one_or_two_groups_far_from_zero_still_give_a_start():
    known = known_multilevel.problem(72_063)
    assert (known.family, known.form) == ("three_nested", "non-centred")
    result = cb.run(**known.arguments(Path()), seed=72_063, out_draws=4_000, workers=1)
    assert result.barycenter.posterior.sd_g.median() < 10_000  # the outcome's own sd is 138
    assert known.errors(known.draws(result.posterior.posterior))["mean error"] < 4 / 1_000**0.5
