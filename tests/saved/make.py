"""Save one small frame of each kind, as a user of this release would.

    PYTHONPATH=<checkout of the release> python tests/saved/make.py tests/saved/v2

Make a new folder whenever the format of a frame changes. The files stand for users'
own, so they are never made again, and `DATA` and the entries of `KINDS` never change.
Commit 797f9eb made v1, apart from its three files with no kind in their names, which
are older. Each folder's contents.json lists the height and columns of what was saved,
so comparing two of them shows which columns a version added.
"""

import argparse
import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import tidyboot as tb

FRAMES = ("resamples", "fits", "summary")
INTERVALS = ("percentile", "basic", "normal", "expanded", "bca", "studentized")


def _data():
    """40 rows in 20 clusters and two groups, made without a generator."""
    i = np.arange(40)
    x = np.sin(i).round(2)
    y = (3 + x + np.sin(7.0 * i * i)).round(2)
    group = np.where(i % 2, "a", "b")
    count = np.floor(y * y / 3).astype(np.int64)
    return pl.DataFrame({"y": y, "x": x, "count": count, "school": i // 2, "g": group})


DATA = _data()
_bootstrap = partial(tb.bootstrap, B=40, seed=1)
_fit_line = partial(tb.fit_each, formula="y ~ x")


@dataclass(frozen=True)
class Kind:
    """How to make the three `FRAMES`, and the format in which each is saved."""

    formats: tuple[str, str, str]
    columns: tuple[str, ...] = ("y", "x")
    draw: Callable = _bootstrap
    fit: Callable = _fit_line
    intervals: tuple[str, ...] = INTERVALS

    @property
    def data(self):
        return DATA.select(self.columns)

    def summarize(self, fits):
        return tb.summarize_terms(fits, interval=list(self.intervals), level=0.5)

    def run(self):
        resamples = self.draw(self.data)
        fits = self.fit(resamples)
        return dict(zip(FRAMES, (resamples, fits, self.summarize(fits)), strict=True))


def _mean_and_correlation(resamples, **options):
    statistics = pl.col("y").mean(), pl.corr("x", "y").alias("r")
    return tb.map_each(resamples, *statistics, by="g", **options)


KINDS = {
    "case": Kind(("pickle", "parquet", "csv")),
    "clustered": Kind(
        ("parquet", "pickle", "parquet"),
        ("y", "x", "school"),
        draw=partial(_bootstrap, cluster="school"),
        fit=partial(_fit_line, se="cluster"),
    ),
    "jackknife": Kind(
        ("parquet", "csv", "pickle"), draw=tb.jackknife, intervals=("percentile",)
    ),
    "clustered_jackknife": Kind(
        ("csv", "parquet", "csv"),
        ("y", "x", "school"),
        draw=partial(tb.jackknife, cluster="school"),
        intervals=("percentile",),
    ),
    "bayesian": Kind(
        ("parquet", "csv", "parquet"), draw=partial(_bootstrap, method="bayesian")
    ),
    "wild": Kind(
        ("parquet", "pickle", "csv"),
        draw=partial(_bootstrap, method="wild", formula="y ~ x"),
        fit=partial(_fit_line, se="HC3"),
    ),
    "map_each": Kind(
        ("parquet", "parquet", "pickle"),
        ("y", "x", "g"),
        fit=_mean_and_correlation,
        intervals=INTERVALS[:-1],
    ),
    "predictions": Kind(
        ("csv", "csv", "parquet"),
        fit=partial(tb.predict_each, formula="y ~ x", new_data={"x": [-0.5, 0.5]}),
    ),
    "observations": Kind(
        ("parquet", "csv", "csv"),
        fit=partial(
            tb.predict_each, formula="y ~ x", new_data={"x": [0.5]}, kind="observation"
        ),
        intervals=("percentile",),
    ),
    "glm": Kind(
        ("parquet", "csv", "pickle"),
        ("count", "x"),
        fit=partial(tb.fit_each, formula="count ~ x", model="poisson"),
    ),
}
WRITERS = {
    "parquet": lambda frame, file: frame.write_parquet(file),
    "csv": lambda frame, file: frame.write_csv(file),
    "pickle": pickle.dump,
}


def save(folder):
    folder.mkdir(exist_ok=True)
    lines = []
    for name, kind in KINDS.items():
        for (role, frame), suffix in zip(kind.run().items(), kind.formats, strict=True):
            path = folder / f"{name}.{role}.{suffix}"
            with path.open("xb") as file:
                WRITERS[suffix](frame, file)
            shape = {"height": frame.height, "columns": frame.columns}
            lines.append(f'  "{path.name}": {json.dumps(shape)}')
    (folder / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="such as tests/saved/v2")
    folder = parser.parse_args().folder
    if (folder / "contents.json").exists():
        parser.error(f"{folder} is made already. Name a new version.")
    save(folder)
    print(f"Saved frames from {Path(tb.__file__).parent} in {folder}")
