"""Frames saved by any release still open, and mean what they meant.

A later release may add columns, so each comparison is on those of the saved frame.
"""

import gzip
import itertools
import json
import pickle
import sys
from pathlib import Path

import polars as pl
import pytest
from helpers import assert_same_numbers
from polars.testing import assert_frame_equal
from saved.make import FRAMES, KINDS

SAVED = Path(__file__).parents[1] / "saved"
PYTHON_OF_THE_PICKLES = (3, 11)
ADVICE = ["interval_note"]  # its wording may improve
VERSIONS = sorted(folder.name for folder in SAVED.glob("v*"))
CONTENTS = {
    f"{version}/{name}": shape
    for version in VERSIONS
    for name, shape in json.loads(
        (SAVED / version / "contents.json").read_text()
    ).items()
}
RUNS = sorted({file.split(".")[0] for file in CONTENTS})
READERS = {
    "parquet": pl.read_parquet,
    "csv": pl.read_csv,
    "pickle": lambda path: pickle.loads(path.read_bytes()),
}


def read(file):
    return READERS[file.split(".")[-1]](SAVED / file)


def saved(run, role):
    (file,) = (file for file in CONTENTS if file.startswith(f"{run}.{role}."))
    return read(file)


def kind_of(run):
    return KINDS[run.split("/")[1]]


def assert_holds(frame, expected):
    assert_same_numbers(frame.select(expected.columns), expected, 1e-7, ADVICE)


@pytest.mark.parametrize("version", sorted({"v1", *VERSIONS}))
def test_every_frame_is_met_in_every_format(version):
    met = {tuple(f.split(".")[1:]) for f in CONTENTS if f.startswith(f"{version}/")}
    assert met == set(itertools.product(FRAMES, READERS))


@pytest.mark.parametrize("file", CONTENTS)
def test_a_saved_file_opens_whole(file):
    frame = read(file)
    assert isinstance(frame, pl.DataFrame)
    assert {"height": frame.height, "columns": frame.columns} == CONTENTS[file]


@pytest.mark.parametrize("run", RUNS)
def test_saved_resamples_give_the_saved_fits(run):
    kind, resamples, fits = kind_of(run), saved(run, "resamples"), saved(run, "fits")
    if fits["method"][0] == "wild":
        # These rows show neither the original response nor how it was changed.
        fits = fits.with_columns(method=pl.lit("fixed-x"))
    else:
        assert_holds(kind.fit(resamples), fits)
    assert_holds(kind.fit(resamples, data=kind.data), fits)


@pytest.mark.parametrize("run", RUNS)
def test_saved_fits_give_the_saved_summary(run):
    assert_holds(kind_of(run).summarize(saved(run, "fits")), saved(run, "summary"))


@pytest.mark.parametrize("run", RUNS)
def test_a_fresh_run_gives_the_saved_frames(run):
    fresh = kind_of(run).run()
    for role in FRAMES:
        assert_holds(fresh[role], saved(run, role))


@pytest.mark.parametrize("version", VERSIONS)
def test_pickled_lazy_resamples_give_the_same_rows(version):
    content = gzip.decompress((SAVED / version / "lazy.pickle.gz").read_bytes())
    made_with, frames = pickle.loads(content)
    if made_with != pl.__version__ or sys.version_info[:2] != PYTHON_OF_THE_PICKLES:
        pytest.skip("polars reads a pickled query only in the versions that wrote it")
    assert len(frames) == 10
    for pickled, rows in frames.values():
        opened = pickle.loads(pickled)
        for frame in opened, pickle.loads(pickle.dumps(opened)):
            assert_frame_equal(frame.collect(), pl.DataFrame(rows), rel_tol=1e-12)


def test_renaming_the_method_changes_no_number():
    fits = saved("v2/clustered_jackknife", "fits")
    expected = saved("v2/clustered_jackknife", "summary")
    summarize = KINDS["clustered_jackknife"].summarize
    ignored = ["method", *ADVICE, "resample_type", "n_tried", "n_strata", "n_inner"]
    for edited in fits.with_columns(method=pl.lit("mine")), fits.drop("method"):
        assert_same_numbers(summarize(edited), expected, 1e-7, ignored)
    bootstrap = saved("v2/case", "fits").with_columns(method=pl.lit("jackknife"))
    summary = KINDS["case"].summarize(bootstrap)
    assert_same_numbers(summary, saved("v2/case", "summary"), 1e-7, ignored)


def test_fits_of_every_version_stack():
    each = [
        saved(f"{v}/jackknife", "fits").with_columns(run=pl.lit(v)) for v in VERSIONS
    ]
    summary = KINDS["jackknife"].summarize(pl.concat(each, how="diagonal"))
    for run in summary.partition_by("run", include_key=False):
        assert_holds(run, saved("v1/jackknife", "summary"))
