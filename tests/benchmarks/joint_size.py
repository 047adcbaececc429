"""How often a true null is rejected at 5% by `joint_test`, and by any adjusted test.

Run `python tests/benchmarks/joint_size.py DATA_SETS [WORD]`, where WORD picks studies.
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl

import tidyboot as tb
from tidyboot.inference.intervals import compute_interval
from tidyboot.inference.multiplicity import ADJUSTMENTS, RawTest, adjusted_p_values
from tidyboot.inference.question import Question
from tidyboot.inference.reader import FitsByTerm

B = 499
LAYOUTS = {
    "3 x 15, SDs 1 to 4": ([15] * 3, [1, 2, 4]),
    "5 x 15, SDs 1 to 3": ([15] * 5, [1, 1.5, 2, 2.5, 3]),
    "5 x 15, one SD of 4": ([15] * 5, [4, 1, 1, 1, 1]),
    "8, 15, 30, SDs 3 to 1": ([8, 15, 30], [3, 2, 1]),
    "4 x 15, skewed": ([15] * 4, [1, 1, 2, 3], True),
}


def groups(rng, sizes, spreads, is_skewed=False):
    n = sum(sizes)
    errors = rng.exponential(size=n) - 1 if is_skewed else rng.normal(size=n)
    labels = np.repeat(list("abcde")[: len(sizes)], sizes)
    return pl.DataFrame({"g": labels, "y": errors * np.repeat(spreads, sizes)})


def case(layout, rng):
    boots = tb.bootstrap(groups(rng, *layout), B, seed=rng, lazy=True)
    return tb.fit_each(boots, "y ~ g", jackknife=False)


def centered(layout, rng):
    """Shift the groups to one mean, resample within them, and keep the data's fit."""
    data = groups(rng, *layout)
    shifted = data.with_columns(pl.col("y") - pl.mean("y").over("g"))
    boots = tb.bootstrap(shifted, B, strata="g", seed=rng, lazy=True)
    means = data.group_by("g").agg(pl.mean("y")).sort("g")
    differences = {f"g[T.{g}]": y - means["y"][0] for g, y in means.rows()[1:]}
    return tb.fit_each(boots, "y ~ g", jackknife=False).with_columns(
        original_estimate=pl.col("term").replace_strict(differences, default=0.0),
        resample_type=pl.lit("null simulation"),
        df_effective=None,
    )


def clusters(resample, rng):
    unit = np.repeat(np.arange(20), 8)
    a, b, c, y = rng.normal(size=(4, 160)) + rng.normal(size=(4, 20))[:, unit]
    data = pl.DataFrame({"unit": unit, "a": a, "b": b, "c": c, "y": y})
    return tb.fit_each(resample(data, rng), "y ~ a + b + c")


def logit(rng):
    data = pl.DataFrame({"g": list("abc") * 40, "y": rng.binomial(1, 0.4, 120)})
    boots = tb.bootstrap(data, B, seed=rng, lazy=True)
    return tb.fit_each(boots, "y ~ g", model="logit", jackknife=False)


def family(rng):
    """Return whether each adjustment rejects any of six correlated true nulls."""
    data = pl.DataFrame(rng.normal(size=(60, 6)) + rng.normal(size=(60, 1)))
    boots = tb.bootstrap(data, B, seed=rng, lazy=True)
    fits = tb.map_each(boots, pl.col(data.columns).mean(), jackknife=False)
    by_term, asked = FitsByTerm.read(fits), Question()
    tests = [
        RawTest(
            k, "percentile", asked, compute_interval("percentile", t, asked).p_value
        )
        for k, t in enumerate(by_term.replicates())
    ]
    return [adjusted_p_values(a, by_term, tests)[0].min() <= 0.05 for a in ADJUSTMENTS]


def rejects(fit, rng):
    return tb.joint_test(fit(rng))["p_value"].item() <= 0.05


FITS = {
    **{
        f"{fit.__name__}: {name}": partial(fit, layout)
        for fit in (centered, case)
        for name, layout in LAYOUTS.items()
    },
    "other: 20 clusters, bootstrap": partial(
        clusters, lambda d, rng: tb.bootstrap(d, B, cluster="unit", seed=rng, lazy=True)
    ),
    "other: 20 clusters, jackknife": partial(
        clusters, lambda d, _: tb.jackknife(d, cluster="unit")
    ),
    "other: logit, 3 x 40": logit,
}
STUDIES = {name: partial(rejects, fit) for name, fit in FITS.items()}
STUDIES[f"family: {ADJUSTMENTS}"] = family

if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.TidybootWarning)
    for name, study in STUDIES.items():
        if "".join(sys.argv[2:]) in name:
            rng = np.random.default_rng(1)
            found = [study(rng) for _ in range(int(sys.argv[1]))]
            print(name, np.round(100 * np.mean(found, axis=0), 1), flush=True)
