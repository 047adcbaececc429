"""The time of an inner fit beside that of an outer one."""

import time

import tidyboot as tb

CASES = [
    (
        tb.load_crime(),
        "violent ~ poverty + single + metro + white + highschool",
        2000,
        200,
    ),
    (tb.load_vietnam(), "lnrlfood ~ lntotal + hhsize + sex + farm", 100, 200),
    (tb.load_cps(), "log(wage) ~ education + experience + ethnicity + region", 40, 100),
]


def seconds(data, formula, B, **options):
    boots, times = tb.bootstrap(data, B, seed=1, lazy=True), []
    for _ in range(3):
        start = time.perf_counter()
        tb.fit_each(boots, formula, **options)
        times.append(time.perf_counter() - start)
    return min(times)


for data, formula, B, inner in CASES:
    double = seconds(data, formula, B, inner=inner)
    single = seconds(data, formula, B * (inner + 1))
    print(
        f"n={data.height}, B={B}, inner={inner}: {double:.2f} s, {double / single:.2f}"
    )
