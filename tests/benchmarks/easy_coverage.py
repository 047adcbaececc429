"""Coverage of every scheme, `se=` and interval on easy data; all should be near 95%."""

import numpy as np
import polars as pl

import tidyboot as tb
from tidyboot.inference.intervals import INTERVALS
from tidyboot.resampling.schemes.catalog import SCHEMES


def simulate(rng):
    x, e = rng.normal(size=(2, 200))
    return {"x": x, "y": x + e, "pair": np.arange(200) // 2}


def study(se, cluster, n_datasets):
    methods = [n for n, s in SCHEMES.items() if not cluster or "cluster" in s.takes]
    methods.remove("two-way")
    methods += ["OLS"] * (se == "classical" and not cluster)
    intervals = [*INTERVALS] if se == "classical" else "studentized"
    options = {"methods": methods, "intervals": intervals, "se": se, "cluster": cluster}
    return tb.coverage_study(
        simulate, {"x": 1}, "y ~ x", n_datasets=n_datasets, B=399, seed=1, **options
    ).with_columns(se=pl.lit(se))


if __name__ == "__main__":
    runs = [(se, None) for se in ("classical", "HC0", "HC1", "HC2", "HC3")]
    runs += [("classical", "pair"), ("cluster", "pair")]
    results = pl.concat(study(se, cluster, 1500) for se, cluster in runs)
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160):
        print(results.pivot("method", index=["se", "interval"], values="coverage"))
