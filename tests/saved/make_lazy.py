"""Pickle lazy resamples of each scheme, with the rows that they gave.

PYTHONPATH=<checkout of the release> python tests/saved/make_lazy.py tests/saved/v2
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import polars as pl

import tidyboot as tb


def lazy_frames():
    i = np.arange(12)
    x, outside = np.sin(i), np.cos(3 * i)
    data = pl.DataFrame(
        {"y": 5 + x + np.sin(7.0 * i * i), "x": x, "school": i // 2, "g": i % 2}
    ).with_columns(pl.when(pl.col("x") < 0.95).then("y"))
    formula = "log(y) ~ own(x) + outside"

    def own(values):
        return values * 2

    def draw(seed=1, **options):
        assert own(outside).size == data.height
        return tb.bootstrap(data, 3, seed=seed, lazy=True, **options)

    return {
        "case": draw(strata="g"),
        "r_seed": draw(tb.r_seed(1)),
        "filtered": draw().filter(pl.col("x") > 0).select("resample", "x"),
        "jackboot": draw(method="jackboot", cluster="school"),
        "bayesian": draw(method="bayesian"),
        "block": draw(method=tb.Block("stationary", 4)),
        "smoothed": draw(method=tb.Smoothed(1 / 3, "x")),
        "residual": draw(method=tb.Residual("rescale", omit=True), formula=formula),
        "wild": draw(method=tb.Wild("webb", "leverage"), formula=formula),
        "jackknife": tb.jackknife(data, cluster="school", lazy=True),
    }


def without_folders(pickled):
    """Blank the folders that pickled functions name, keeping their lengths."""
    for file in tb.__file__, pl.__file__, __file__:
        folder = bytes(Path(file).parent)
        pickled = pickled.replace(folder, b"." * len(folder))
    return pickled


if __name__ == "__main__":
    saved = {
        name: (
            without_folders(pickle.dumps(frame)),
            frame.collect().to_dict(as_series=False),
        )
        for name, frame in lazy_frames().items()
    }
    content = pickle.dumps((pl.__version__, saved))
    Path(sys.argv[1], "lazy.pickle.gz").write_bytes(gzip.compress(content, mtime=0))
