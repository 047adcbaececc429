"""What a seed gives, measured through public names alone, and recorded in pins.json.

The values there were made by commit 797f9eb, or by the commit that added a later
feature. To add a pin, list it in `PINS` and run

    PYTHONPATH=<checkout of the release> python tests/released/make_pins.py

which records the new pins and leaves the others as they are.
"""

import hashlib
import json
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import statsmodels.api as sm

import tidyboot as tb

RECORD = Path(__file__).with_name("pins.json")
FORMULA = "y ~ x + z"
# Resamples are drawn in pages of this many numbers, each with its own generator.
PAGE = 2**17
DESIGNS = {
    "plain": {},
    "clustered": {"cluster": "school"},
    "stratified": {"strata": "region"},
    "both": {"cluster": "school", "strata": "region"},
}
SCHEMES = {
    "case": (tb.Case(), DESIGNS),
    "jackboot": (tb.Jackboot(), DESIGNS),
    "bayesian": (tb.Bayesian(), DESIGNS),
    "residual": (tb.Residual(), ["plain", "stratified"]),
    "residual omit": (tb.Residual(omit=True), ["plain"]),
    "wild rademacher": (tb.Wild("rademacher"), ["plain", "clustered"]),
    "wild mammen": (tb.Wild("mammen"), ["plain", "clustered"]),
    "wild webb": (tb.Wild("webb"), ["plain", "clustered"]),
    "smoothed": (tb.Smoothed(), ["plain", "stratified"]),
    "block circular": (tb.Block("circular", 6), ["plain"]),
    "block moving": (tb.Block("moving", 6), ["plain"]),
    "block stationary": (tb.Block("stationary", 6), ["plain"]),
}
SEEDS = {
    "zero": lambda: 0,
    "wide integer": lambda: 2**100 + 7,
    "SeedSequence": lambda: np.random.SeedSequence([7, 8]),
    "spawned SeedSequence": lambda: np.random.SeedSequence(7).spawn(2)[1],
    "PCG64 Generator": lambda: np.random.Generator(np.random.PCG64(7)),
    "MT19937 Generator": lambda: np.random.Generator(np.random.MT19937(7)),
}
MODELS = {
    "ols": (FORMULA, "ols"),
    "poisson": ("count ~ x + z", "poisson"),
    "gamma": (FORMULA, tb.GLM(sm.families.Gamma(sm.families.links.Log()))),
}


def schools():
    """160 rows in 65 uneven clusters, in strata of 20, 20 and 25, none of them sorted.

    No generator makes them, so they do not depend on NumPy's distributions.
    """
    i = np.arange(160)
    x, z, school = np.sin(i), np.cos(3 * i), (23 * i + 30) % 65
    y = 10 + x - z + np.sin(7.0 * i * i)
    region = np.array(["west", "east", "north"])[np.minimum(school // 20, 2)]
    return pl.DataFrame(
        {"y": y, "x": x, "z": z, "count": y.round(), "school": school, "region": region}
    )


def digest(integers):
    return hashlib.sha256(np.asarray(integers).astype("<i8").tobytes()).hexdigest()[:16]


def checksum(numbers):
    """Sum with uneven weights: it feels every value and its place, but not rounding."""
    values = np.asarray(numbers, float).ravel()
    return float(values @ np.cos(np.arange(len(values))))


def past_a_page(units):
    return PAGE // units + 3


def row_draws(n):
    boots = tb.bootstrap(np.arange(n), PAGE // n + past_a_page(n), seed=1)
    return {"source_row": digest(boots["source_row"])}


def stratified_row_draws(*sizes):
    n = sum(sizes)
    stratum = np.repeat(range(len(sizes)), sizes)[np.argsort(np.sin(np.arange(n)))]
    data = {"x": np.arange(n), "stratum": stratum}
    boots = tb.bootstrap(data, past_a_page(n), strata="stratum", seed=1)
    return {"source_row": digest(boots["source_row"])}


def seeded(make_seed):
    """Use one seed twice, as a Generator moves on and the other kinds do not."""
    seed = make_seed()
    pin = {
        use: digest(tb.bootstrap(np.arange(50), 5, seed=seed)["source_row"])
        for use in ("first", "second")
    }
    if isinstance(seed, np.random.Generator):
        pin["left in the generator"] = str(seed.bit_generator.random_raw())
    return pin


def scheme_stream(method, design):
    """Measure the rows, and also the fits, which are drawn without making the rows."""
    data = schools()
    B = past_a_page(data["school"].n_unique() if "cluster" in design else data.height)
    boots = tb.bootstrap(data, B, method=method, formula=FORMULA, seed=1, **design)
    whole, real = (
        ["resample", "source_row", "cluster_draw"],
        [*"yxz", "resample_weight"],
    )
    return {
        **{name: digest(boots[name]) for name in whole if name in boots},
        **{name: checksum(boots[name]) for name in real if name in boots},
        "fits": checksum(tb.fit_each(boots)["estimate"]),
    }


def two_way_stream():
    data = schools().with_columns(year=np.arange(160) % 7)
    design = {"cluster": ["school", "year"], "method": "two-way"}
    boots = tb.bootstrap(data, past_a_page(65), seed=1, **design)
    whole = ["resample", "source_row", "first_cluster_draw", "second_cluster_draw"]
    fits = checksum(tb.fit_each(boots, FORMULA)["estimate"])
    return {name: digest(boots[name]) for name in whole} | {"fits": fits}


def parametric_stream():
    """Record raw numbers, which do not depend on NumPy's distributions."""
    method = tb.Parametric(lambda data, rng: rng.bit_generator.random_raw(3) >> 1)
    return {"x": digest(tb.bootstrap([1, 2, 3], 70, method=method, seed=1)["x"])}


def frequency_stream():
    table = schools().with_columns(n=np.arange(160) % 4)
    boots = tb.bootstrap(table, 5, frequency="n", strata="region", seed=1)
    return {name: digest(boots[name]) for name in ("source_row", "school")}


def observations(formula, model, **options):
    boots = tb.bootstrap(schools(), 60, seed=1)
    new = {"x": [-0.5, 0.0, 1.0], "z": [0.5, 0.0, -1.0]}
    fits = tb.predict_each(
        boots, formula, new, model=model, kind="observation", **options
    )
    return {"estimate": checksum(fits["estimate"])}


def study(simulate, formula=FORMULA, truth=None, **options):
    return tb.coverage_study(
        simulate,
        truth or {"x": 1.0, "z": -1.0},
        formula,
        scenarios={"n": [140, 160]},
        level=[0.5, 0.8],
        n_datasets=4,
        B=60,
        seed=1,
        n_jobs=1,
        **options,
    )


def study_data():
    """Record the first raw number of each generator that `simulate` is given."""
    seen = {}

    def simulate(rng, n):
        seen.setdefault(f"n = {n}", set()).add(str(rng.bit_generator.random_raw()))
        return schools().head(n)

    study(simulate, methods=["OLS"])
    return {scenario: " ".join(sorted(words)) for scenario, words in seen.items()}


def study_resamples(**options):
    """Hold the data still, so that the widths depend on the resamples alone."""
    table = study(lambda rng, n: schools().head(n), **options)
    return {"median_width": checksum(table["median_width"])}


def whole_study():
    """Tie each data set to its own resamples."""

    def simulate(rng, n):
        x, z, error = (rng.bit_generator.random_raw((3, n)) >> 11) / 2**53 - 0.5
        return {"x": x, "z": z, "y": x - z + error}

    table = study(simulate, methods=["OLS", "case", "wild"])
    return {name: checksum(table[name]) for name in ("coverage", "median_width")}


def null_stream(null, **design):
    data = schools().with_columns(high=pl.col("school") < 20)
    B = past_a_page(65 if "cluster" in design else 160)
    values = tb.simulate_null(data, null, B, seed=1, **design)[null.column]
    return {
        "values": checksum(
            values.rank("dense") if values.dtype == pl.String else values
        )
    }


def generated_null_stream():
    def generate(data, rng):
        return (rng.bit_generator.random_raw(5) >> 40).astype(float)

    return {"values": checksum(tb.simulate_null([1.0, 2, 3], generate, 9, seed=1)["x"])}


NULLS = {
    "half": (tb.Proportions("high", 0.5), ["plain", "clustered"]),
    "share": (tb.Proportions("high", 0.3), ["plain", "clustered"]),
    "three labels": (tb.Proportions("region"), ["plain"]),
    "many labels": (tb.Proportions("school"), ["plain"]),
    "mean": (tb.Centered("y", mean=9), DESIGNS),
    "groups": (tb.Centered("y", by="region"), ["plain", "clustered"]),
    "signs": (tb.Symmetric("x"), ["plain", "clustered"]),
}
PINS = {
    # A draw takes 16 bits if no bound is above 1,024, and otherwise 32.
    **{
        f"rows/{n}": partial(row_draws, n)
        for n in (255, 1023, 1024, 1025, 2048, 3000, 4096, 4097, 65_537)
    },
    **{
        f"rows/strata of {a} and {b}": partial(stratified_row_draws, a, b)
        for a, b in [(1000, 1024), (30, 1025), (2000, 3000), (30, 4096), (30, 4097)]
    },
    **{f"seed/{name}": partial(seeded, make) for name, make in SEEDS.items()},
    **{
        f"scheme/{name}/{design}": partial(scheme_stream, method, DESIGNS[design])
        for name, (method, designs) in SCHEMES.items()
        for design in designs
    },
    **{
        f"observation/{name}/{label}": partial(observations, *model, **options)
        for name, model in MODELS.items()
        for label, options in {"default seed": {}, "seed 5": {"seed": 5}}.items()
    },
    "scheme/two-way/crossed": two_way_stream,
    "scheme/parametric/plain": parametric_stream,
    "frequency/stratified": frequency_stream,
    **{
        f"null/{name}/{design}": partial(null_stream, null, **DESIGNS[design])
        for name, (null, designs) in NULLS.items()
        for design in designs
    },
    "null/generated": generated_null_stream,
    "study/data": study_data,
    **{
        f"study/resamples/{name}/{design}": partial(
            study_resamples, methods=[method], **DESIGNS[design]
        )
        for name, (method, designs) in SCHEMES.items()
        for design in designs
    },
    "study/resamples/statistic": partial(
        study_resamples, formula=pl.col("y").mean(), truth={"y": 10.0}
    ),
    "study/resamples/tilting": partial(
        study_resamples, methods=["case"], intervals="tilting"
    ),
    "study/whole": whole_study,
}


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    new = {name: measure() for name, measure in PINS.items() if name not in record}
    lines = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in (record | new).items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Recorded {len(new)} pins from {Path(tb.__file__).parent}")
