"""A table and a formula as a model, without a run."""

import pickle
from pathlib import Path

import numpy as np

from consensus_bary.core.settings import RunSettings, TableSettings
from consensus_bary.execution.pool import TimedFuture
from consensus_bary.formula.design.matching import fingerprint
from consensus_bary.output.folder.files import as_saved
from consensus_bary.postprocess.prediction_data import Pieces
from consensus_bary.regression.design.design import drop_incomplete
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.loading.table import load_dataset, load_table
from consensus_bary.regression.rows import Rows


def settings(formula, family="gaussian", **options):
    return RunSettings(formula=formula, family=family, **options)


def load(table, formula, family="gaussian", **options):
    return load_table(table, "t", settings(formula, family, **options))


def with_effects(model):
    """With any group effects as parameters."""
    return model.integrated.joint("a test asks") if model.integrated else model


def whole_model(*arguments, **options):
    return with_effects(load(*arguments, **options).split(1)).builder(None)()


class Here:
    """A pool that works in this process."""

    def __init__(self):
        self.loaded = {}

    def submit(self, resident, task, *arguments):
        if resident and resident.key not in self.loaded:
            self.loaded[resident.key] = pickle.loads(pickle.dumps(resident.builder()))()
        (future := TimedFuture()).set_result(
            task(*([self.loaded[resident.key]] if resident else []), *arguments)
        )
        return future

    def submit_step(self, residents, task, *arguments):
        return [self.submit(resident, task, *arguments) for resident in residents]


def random_points(dim, count=4):
    return 0.5 * np.random.default_rng(0).standard_normal((count, dim))


def assert_same_density(first, second, points, slack=1):
    """But for a constant."""
    (values, gradients), (expected, slopes) = first(points), second(points)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(values - values[0], expected - expected[0], rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(
        gradients, slopes, rtol=1e-7 * slack, atol=1e-7 * slack * (1 if slack == 1 else np.abs(slopes).max())
    )


def training_of(data, formula, family="gaussian", **options):
    """Of a table, a file or a folder: the encoding as a run folder keeps it, the rows, their fingerprint."""
    if isinstance(data, Path) and data.is_dir():
        unsplit = load_dataset(str(data), settings(formula, family, **options), Here())
    else:
        unsplit = load(data, formula, family, **options)
    training = unsplit.split(1).training
    rows = Rows.stack([rows for _, rows in training.parts()])
    return Encoding(**as_saved(training.saved)["encoding"]), rows, training.record.fingerprint


def encode_again(encoding, data, observed=False):
    """As predict does, or as loo does: the complete rows, the new groups, the fingerprint."""
    columns = encoding.formula.columns if observed else encoding.predictor_columns
    complete = [drop_incomplete(table)[0] for table, _ in Pieces(data, encoding, columns, TableSettings())]
    tables = [encoding.conformed(table, "new") for table in complete if len(table)]
    parts, new = zip(*(encoding.rows(table, "new", observed) for table in tables), strict=True)
    new_groups = [label for piece in new for factor in piece for label in factor]
    return Rows.stack(parts), new_groups, sum(map(fingerprint, tables)) % 2**64
