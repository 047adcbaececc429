"""What `derive=` and `glance=` add to the time of a plain fit."""

import time

import polars as pl

import tidyboot as tb

CASES = {
    "Crime": (tb.load_crime(), "violent ~ poverty + single + metro", "ols"),
    "CPS": (tb.load_cps(), "log(wage) ~ education + experience", "ols"),
    "Vietnam logit": (
        tb.load_vietnam(),
        "I(lnrlfood > 8.6) ~ lntotal + hhsize",
        "logit",
    ),
}


def best_time(boots, formula, **options):
    times = []
    for _ in range(7):
        start = time.perf_counter()
        tb.fit_each(boots, formula, **options)
        times.append(time.perf_counter() - start)
    return min(times)


for name, (data, formula, model) in CASES.items():
    boots = tb.bootstrap(data.drop_nulls(), 1000, seed=1, lazy=True)
    first, second = formula.split(" ~ ")[1].split(" + ")[:2]
    derive = {"ratio": pl.col(first) / pl.col(second)}
    base = best_time(boots, formula, model=model)
    ratios = [
        best_time(boots, formula, model=model, **options) / base
        for options in (
            {"derive": derive},
            {"glance": True},
            {"derive": derive, "glance": True},
        )
    ]
    print(
        f"{name}: {base * 1000:.1f} ms; derive, glance, both:",
        *(f"{r:.2f}" for r in ratios),
    )
