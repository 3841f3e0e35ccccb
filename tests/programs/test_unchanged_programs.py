"""Programs that were not written for sharding, against exact posteriors and full-data NUTS."""

import json
from pathlib import Path

import numpy as np
import pytest
import stanli

import consensus_bary as cb
from tests.oracles import mixed
from tests.support import MODELS, conjugate_data, exact_posterior, matrix

QUICK = {"method": "gaussian", "draws": 400, "out_draws": 4_000, "workers": 1, "sampler": "embedded"}
DATA = conjugate_data()


def run(model, data=DATA, declared="", once="", parameters="", generated="", **options):
    Path("m.stan").write_text(
        f"data {{ int N, K; matrix[N, K] x; vector[N] y; {declared} }} transformed data {{ {once} }}\n"
        f"parameters {{ vector[K] b; {parameters} }} model {{\n{model} }}"
        f"generated quantities {{ {generated} }}"
    )
    return cb.run(data, model="m.stan", **QUICK | options)


def error_of(draws, data=DATA):
    return cb.bw_uvp(matrix(draws, "b"), exact_posterior(data), whitened=True)


@pytest.mark.slow
def test_threaded_brms_style_agrees_with_full_data_nuts_and_says_what_it_chose(capsys):
    data = {"N": 600, "K": 3, "X": DATA["x"] + 3, "y": DATA["y"], "grainsize": 1, "prior_only": 0, "spare": 1}
    result = cb.run(data, model=MODELS / "threaded.stan", **QUICK)
    nuts = stanli.Model(MODELS / "threaded.stan", data).sample(chains=1, samples=2_000, refresh=0)
    mixed({name: np.reshape(nuts[name], (1, -1)) for name in nuts.names})
    assert result.verdict == "ok"
    assert cb.compare(result, nuts, vars="b,b_Intercept,sigma")["whitened"] < 0.8
    assert "Rows: N, 600. Split: y, X and Xc." in capsys.readouterr().err
    assert (result.path / "program.stan").read_text().strip() == (
        MODELS / "threaded.stan"
    ).read_text().strip()
    assert "likelihood_power" in (result.path / "shard.stan").read_text()
    assert cb.compare(cb.redraw(result, 2_000, data=data), result, vars="b,b_Intercept")["whitened"] < 0.01


@pytest.mark.slow
def test_a_prior_that_cannot_be_told_apart_runs_untempered_and_counts_once(capsys):
    joint = "target += -0.5 * (dot_self(y - x * b) + 25 * dot_self(b));"
    result = run(joint, parameters="vector[0] none;", shards=6, draws=1_000)
    assert "run untempered" in capsys.readouterr().err
    assert (result.verdict, result.metrics["finish"]) == ("ok", "fit")
    assert error_of(result.posterior) < 0.01


def test_a_surplus_prior_that_rounding_hides_far_from_the_mode_is_seen_near_it():
    Path("m.stan").write_text(
        "data { int N; vector[N] y; } parameters { real a, s; }"
        "model { target += -0.5 * (dot_self(y - 1e5 * a) + square(s)); }"
    )
    assert "run untempered" in cb.split({"N": 600, "y": DATA["y"] + 1e7}, model="m.stan", out="s")


@pytest.mark.slow
def test_random_transformed_data_are_the_same_everywhere():
    noisy = "vector[N] z = to_vector(normal_rng(y, 1));"
    model, generated = "b ~ normal(0, 0.2); z ~ normal(x * b, 1);", "vector[N] seen = z;"
    result = run(model, once=noisy, generated=generated, reference_draws=2_000, out_draws=1_000)
    assert error_of(result.posterior, DATA | {"y": matrix(result.posterior, "seen")[0]}) < 0.01
    assert result.metrics["bw_uvp"]["posterior"]["whitened"] < 0.8


def test_shards_of_dependent_rows_are_refused_with_the_statement():
    with pytest.raises(cb.InputError, match=r"(?s)rows depend on one another.*m\.stan, line 4:  y\[n\] ~"):
        run("b ~ normal(0, 1); for (n in 2:N)\n y[n] ~ normal(b[1] * y[n - 1] + x[n] * b, 1);", shards=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "length", "size", "chosen"),
    [
        ("w ~ normal(b[1], 1);", 400, None, None),
        ("w ~ normal(b[1], 1);", 400, "M", "M"),
        ("w ~ normal(b[1], 1);", 20, None, "N"),
        ("w[2:] ~ normal(b[1] * w[:M - 1], 1);", 900, None, "N"),
    ],
)
def test_of_two_sizes_the_one_that_works_is_taken_or_else_asked_for(other, length, size, chosen):
    Path("m.stan").write_text(
        "data { int N, K, M; matrix[N, K] x; vector[N] y; vector[M] w; } parameters { vector[K] b; }"
        f"model {{ y ~ normal(x * b, 1); {other} }}"
    )
    data = DATA | {"M": length, "w": np.random.default_rng(1).normal(size=length)}
    if chosen:
        assert cb.split(data, model="m.stan", out="s", size=size).startswith(f"Rows: {chosen},")
    else:
        with pytest.raises(cb.InputError, match=r"along `N` \(600\) or along `M` \(400\).*--size"):
            cb.split(data, model="m.stan", out="s")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kidscore_interaction_z", "logmesquite"])
def test_published_programs_meet_their_reference(corpus, name):
    stem = corpus / "programs" / name
    result = cb.run(f"{stem}.data.json", model=f"{stem}.stan", **QUICK)
    truth = json.loads(Path(f"{stem}.truth.json").read_text())
    assert result.verdict == "ok"
    assert cb.bw_uvp(matrix(result.posterior), (truth["mean"], truth["cov"]), whitened=True) < 0.3
