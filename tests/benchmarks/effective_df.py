"""Time the effective degrees of freedom beside the pipeline that reports them."""

import time
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
from peers import CPS, CRIME, VIETNAM

import tidyboot as tb
from tidyboot.models.linear.ols import linear_problem
from tidyboot.studies.from_formula import design_of
from tidyboot.support.public import single_threaded_blas


def best(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def row(name, data, formula, B, cluster=None, repeats=3):
    def pipeline():
        boots = tb.bootstrap(data, B, seed=1, cluster=cluster, lazy=True)
        tb.summarize_terms(tb.fit_each(boots, formula))

    design = design_of(data, formula)
    clusters = data[cluster].to_numpy() if cluster else None
    problem = replace(linear_problem(design.sample, design.basis), clusters=clusters)
    solver, groups = problem.solver(), clusters if cluster else np.arange(len(data))
    with single_threaded_blas():
        ours = best(lambda: solver.effective_df(groups), repeats + 1)
    whole = best(pipeline, repeats)
    print(f"{name}: {ours * 1000:.2f} ms, {ours / whole:.1%} of the run", flush=True)


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(1)

    def normal(n, *names):
        return pl.DataFrame({name: rng.normal(size=n) for name in names})

    def panel(units, years):
        unit, year = np.divmod(np.arange(units * years), years)
        return normal(len(unit), *"yxz").with_columns(unit=unit, year=year)

    row("15 rows", normal(15, *"yx"), "y ~ x", 999, repeats=20)
    row("8 clusters", panel(8, 10), "y ~ x", 999, "unit", 20)
    for case, B in [(CRIME, 1000), (VIETNAM, 2000), (CPS, 1000)]:
        row(case.name, case.data, case.formula, B)
    two_way = "y ~ x + z | unit + year"
    for cluster in ("unit", None):
        row(f"545 x 8, {cluster}", panel(545, 8), two_way, 999, cluster)
    levels = normal(1000, *"yx").with_columns(g=np.arange(1000) % 30)
    row("30 levels", levels, "y ~ x + C(g)", 999)
    row("200 dummies", panel(200, 8), "y ~ x + C(unit)", 999, "unit", 1)
    row("100,000 x 10", panel(10**5, 10), two_way, 1000, "unit", 1)
    row("n = 1e6", normal(10**6, *"yabcdefghi"), "y ~ .", 1000, repeats=1)
    levels = normal(50_000, *"yx").with_columns(g=rng.integers(300, size=50_000))
    row("300 levels", levels, "y ~ x + C(g)", 1000, repeats=1)


if __name__ == "__main__":
    main()
