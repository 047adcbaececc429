"""Time read_data against pl.read_csv on clean files of 100 MB. The target is 2x."""

import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import tidyboot as tb

SIZE = 100e6
ROUNDS = 5


def tables(n=100_000):
    rng = np.random.default_rng(1)
    yield "floats", pl.DataFrame(rng.normal(size=(n, 10)))
    yield "integers", pl.DataFrame(rng.integers(0, 10_000, size=(n, 10)))
    yield "cps", tb.load_cps()
    yield "un, with missing values", tb.load_un()


def seconds(read, path):
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clean.csv")
        for name, table in tables():
            header, rows = table.write_csv().encode().split(b"\n", 1)
            path.write_bytes(header + b"\n" + rows * round(SIZE / len(rows)))
            assert tb.read_data(path).equals(pl.read_csv(path))
            times = [
                [seconds(read, path) for read in (tb.read_data, pl.read_csv)]
                for _ in range(ROUNDS)
            ]
            ours, peer = np.min(times, axis=0)
            print(f"{name:24} {ours:.2f} s against {peer:.2f} s: {ours / peer:.1f}x")
