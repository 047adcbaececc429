"""Frames saved by any release still open, and mean what they meant.

A later release may add columns, so each comparison is on those of the saved frame.
"""

import itertools
import json
import pickle
from pathlib import Path

import polars as pl
import pytest
from saved.make import FRAMES, KINDS
from support import assert_same_numbers

SAVED = Path(__file__).parents[1] / "saved"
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
    assert_same_numbers(frame.select(expected.columns), expected, 1e-7)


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
