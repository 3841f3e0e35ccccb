"""The command line. It imports the rest only once a command runs, so that `--help` is instant."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import consensus_bary as cb
from consensus_bary.core import printable

RUN_FAILED, BAD_INPUT, VERDICT_FAILED, INTERRUPTED = 1, 2, 3, 130
_FAMILIES = (
    "The likelihood: poisson, negbin, zero-inflated-poisson, zero-inflated-negbin, bernoulli, binomial, "
    "ordinal, gaussian, student, lognormal, gamma or beta."
)

app = typer.Typer(
    help="Bayesian inference on sharded data: sample shards with Stan, merge them, and check the result.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


Method = Annotated[str, _option("vwb-cmr, gaussian, location-scatter, swiss or consensus.", "M")]
Model = Annotated[str | None, _option("A Stan program, as it is.", "MODEL.stan")]
Split = Annotated[
    str | None, _option("Data variables to cut. By default, all with one entry per row.", "X,Y")
]
Size = Annotated[str | None, _option("The integer that counts the rows. By default, found.", "N")]
Shards = Annotated[int | None, _option("By default, chosen from the number of rows.", "K")]
Stratify = Annotated[str | None, _option("Give each shard the same mix of this column.", "NAME")]
OutDraws = Annotated[int, _option("Draws in the result.", "N")]
Seed = Annotated[int, _option("The same seed gives the same draws.", "S")]
Out = Annotated[str | None, _option("The run folder. By default, one under runs/.", "DIR")]
Force = Annotated[bool, typer.Option("--force", help="Start afresh, replacing any run in the folder.")]
Refine = Annotated[bool, _option("Correct the barycenter towards the full posterior.")]
Finish = Annotated[str, _option("auto samples exactly if the fit fails its checks.", "auto|fit|exact")]
Device = Annotated[str, _option("Where vwb-cmr runs.", "auto|cpu|cuda|mps")]
Workers = Annotated[int | None, _option("Worker processes. By default, one per core.", "N")]
Scheduler = Annotated[str | None, _option("Run on this Dask scheduler.", "ADDRESS")]
Progress = Annotated[bool, _option("Show progress on the standard error.")]
Sheet = Annotated[str | None, _option("Of a workbook. By default, the first.", "NAME|NUMBER")]
TrustFormula = Annotated[
    bool, typer.Option("--trust-formula", help="Evaluate a run's formula, whatever code it holds.")
]
Vars = Annotated[str | None, _option("Use only these variables.", "NAMES")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"consensus-bary {cb.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


@app.command()
def run(
    context: typer.Context,
    data: Annotated[
        str, typer.Argument(help="bike, a table, a folder of Parquet files, or Stan data in JSON.")
    ],
    formula: Annotated[str | None, _option('For a table, such as "y ~ a + C(b) + (1 | g)".', "F")] = None,
    family: Annotated[str | None, _option(_FAMILIES, "NAME")] = None,
    trials: Annotated[str | None, _option("For binomial: the column of trials.", "COLUMN")] = None,
    weights: Annotated[str | None, _option("How many times each row counts.", "COLUMN")] = None,
    levels: Annotated[str | None, _option("For ordinal: the levels, lowest first.", "A,B,...")] = None,
    sheet: Sheet = None,
    model: Model = None,
    split: Split = None,
    size: Size = None,
    group: Annotated[str | None, _option("Its group indices. By default, found.", "A,B,...")] = None,
    shards: Shards = None,
    stratify: Stratify = None,
    draws: Annotated[int | None, _option("Draws per shard; more if one falls short.", "N")] = None,
    out_draws: OutDraws = 10_000,
    method: Method = "vwb-cmr",
    seed: Seed = 0,
    out: Out = None,
    force: Force = False,
    refine: Refine = True,
    finish: Finish = "auto",
    reference: Annotated[bool | None, _option("Also sample the full data. On for bike alone.")] = None,
    reference_draws: Annotated[int | None, _option("Draws from the full data.", "N")] = None,
    prior_scale: Annotated[
        float | None, _option("Prior sd of standardised slopes. Default: 2.5.", "S")
    ] = None,
    intercept_prior: Annotated[
        str | None, _option("Normal prior at the average predictors.", "MEAN,SD")
    ] = None,
    noise_prior_scale: Annotated[float | None, _option("Widens the prior of sigma or phi.", "S")] = None,
    sd_prior: Annotated[
        str | None, _option("Half-normal or half-t prior of group sds. Default: 2.5,3.", "SCALE[,DF]")
    ] = None,
    cor_prior: Annotated[float | None, _option("LKJ prior of correlations. Default: 1.", "SHAPE")] = None,
    sampler: Annotated[str, _option("The Stan engine.", "auto|cmdstan|embedded")] = "auto",
    executable: Annotated[str | None, _option("The model, already compiled by CmdStan.", "FILE")] = None,
    device: Device = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    progress: Progress = True,
) -> None:
    """Split, sample, merge and check. Start with: run bike"""
    _conclude("run", context.params)


@app.command()
def split(
    context: typer.Context,
    data: Annotated[str, typer.Argument(help="Stan data in JSON.")],
    model: Annotated[str, _option("A Stan program, as it is.", "MODEL.stan")],
    out: Annotated[str, _option("A new folder.", "DIR")],
    shards: Shards = None,
    split: Split = None,
    size: Size = None,
    stratify: Stratify = None,
    seed: Seed = 0,
) -> None:
    """Write each shard's data and program, to sample them yourself."""
    print(*map(printable, cb.split(**context.params).split("\n")), sep="\n")


@app.command()
def combine(
    context: typer.Context,
    shards: Annotated[
        list[str],
        typer.Argument(
            help="For each shard a file, or a folder or quoted glob of its chains. Or the folder of `split`."
        ),
    ],
    tempering: Annotated[
        str | None, _option("How the shards were run. Required.", "likelihood|prior|none")
    ] = None,
    prior_draws: Annotated[str | None, _option("For none: draws from the prior.", "FILE")] = None,
    method: Method = "vwb-cmr",
    weights: Annotated[
        str | None, _option("The shards' sizes, or their shares of the data.", "W,W,...")
    ] = None,
    vars: Vars = None,
    positive: Annotated[str | None, _option("Variables that must stay above zero.", "NAMES")] = None,
    bounds: Annotated[str | None, _option("Other supports, such as p=0:1,x=:5.", "NAME=LOW:HIGH")] = None,
    model: Model = None,
    data: Annotated[
        list[str] | None, _option("Stan data: once per shard, or all rows once.", "DATA.json")
    ] = None,
    split: Split = None,
    size: Size = None,
    out_draws: OutDraws = 10_000,
    seed: Seed = 0,
    out: Out = None,
    force: Force = False,
    refine: Refine = True,
    finish: Finish = "auto",
    device: Device = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    progress: Progress = True,
) -> None:
    """Merge shards that are already sampled."""
    _conclude("combine", context.params)


@app.command()
def compare(
    draws: Annotated[str, typer.Argument(help="A file of draws, or a run folder.")],
    reference: Annotated[str, typer.Argument(help="The draws to score them against.")],
    vars: Vars = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Score one posterior against another by BW-UVP."""
    from consensus_bary.output.folder.files import json_bytes
    from consensus_bary.output.terminal import comparison_text

    scores = cb.compare(draws, reference, vars=vars)
    print(json_bytes(scores).decode().strip() if json else comparison_text(scores))


@app.command()
def predict(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A regression's run folder.")],
    table: Annotated[str, typer.Argument(help="The rows to predict, in any format that run takes.")],
    out: Annotated[
        str | None, _option("A .csv, .tsv or .parquet file. By default, CSV is printed.", "FILE")
    ] = None,
    prob: Annotated[float, _option("The probability inside each interval.", "P")] = 0.9,
    sheet: Sheet = None,
    seed: Seed = 0,
    progress: Progress = True,
    trust_formula: TrustFormula = False,
) -> None:
    """Predict each row's mean and a new outcome, with intervals."""
    from pathlib import Path

    from consensus_bary.output.predictions import check_destination, write_predictions

    if out is not None:
        check_destination(Path(out), Path(table))
    predictions = cb.predict(
        folder, table, prob=prob, sheet=sheet, seed=seed, progress=progress, trust_formula=trust_formula
    )
    write_predictions(predictions, None if out is None else Path(out))


@app.command()
def loo(
    folders: Annotated[list[str], typer.Argument(metavar="DIR...", help="Runs on the same rows.")],
    data: Annotated[
        str | None, _option("Their data. By default, the file that each run read.", "TABLE")
    ] = None,
    sheet: Sheet = None,
    progress: Progress = True,
    trust_formula: TrustFormula = False,
) -> None:
    """Rank runs by leave-one-out cross-validation."""
    from consensus_bary.output.predictions import ranking_text

    print(ranking_text(cb.loo(folders, data, sheet=sheet, progress=progress, trust_formula=trust_formula)))


@app.command()
def report(folder: Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")]) -> None:
    """Rebuild a run's report.html."""
    from pathlib import Path

    from consensus_bary.output.folder.run_folder import read_folder
    from consensus_bary.output.report.page import write_report

    print(printable(str(write_report(Path(folder), read_folder(folder)))))


def _conclude(job: str, options: dict[str, Any]) -> None:
    # A job uses one BLAS thread. Any others would spin while NumPy and SciPy are imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    from consensus_bary.core.settings import NEURAL_METHOD, NEURAL_MODULE
    from consensus_bary.execution.aside import importing_aside
    from consensus_bary.execution.backend import usable_cores
    from consensus_bary.execution.forked import forked_ahead

    # A device that is named is checked by the client, which then has torch itself.
    needs_torch = options["method"] == NEURAL_METHOD and options["device"] in ("auto", "cpu")
    try:
        with importing_aside(NEURAL_MODULE) if needs_torch else contextlib.nullcontext():
            function = getattr(cb, job)  # its imports come first, for the workers to inherit
            with forked_ahead(0 if options.get("scheduler") else options["workers"] or usable_cores()):
                result = function(**options)
    except KeyboardInterrupt:
        print("Interrupted. Finished shards are kept: run the same command to resume.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    print(result)
    raise typer.Exit(VERDICT_FAILED if result.verdict == "failed" else 0)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {printable(str(message))}", file=sys.stderr)


def main() -> None:
    # Imports make millions of lasting objects. Searching them for garbage costs a second, and again at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", cb.ConsensusBaryWarning)
    warnings.showwarning = _show_warning
    try:
        app(prog_name="consensus-bary")
    except cb.ConsensusBaryError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, cb.InputError) else RUN_FAILED)
    except (MemoryError, OSError) as error:
        print(
            f"Error: {printable(str(error)) or 'out of memory'}. Finished shards are kept.", file=sys.stderr
        )
        sys.exit(RUN_FAILED)
