"""Time the whole least-squares pipeline beside its peers, in one warm process."""

import warnings
from functools import partial

import statsmodels.formula.api as smf
from peers import (
    CPS,
    CRIME,
    VIETNAM,
    fused_equations,
    loop_seconds_each,
    pipeline,
    race,
    report,
    seconds,
    tuned_scipy,
)

import tidyboot as tb
from tidyboot.resampling.long_frame import plan_of
from tidyboot.support.workers import Workers


def draws_alone(case, B):
    """Return a call that draws and counts, on the same threads as the pipeline."""
    plan = plan_of(tb.bootstrap(case.data, B, seed=1, lazy=True))
    return partial(
        Workers().run,
        plan.batch,
        B,
        min(3 * max(2**20 // case.data.height, 44), 5140),
        lambda count: None,
    )


def main():
    warnings.filterwarnings("ignore", "The residual bootstrap assumes")
    for case, B, target in [(CRIME, 100_000, 1), (VIETNAM, 2000, 4), (CPS, 1000, 6)]:
        runners = [
            *(partial(pipeline, case, B, m) for m in ("case", "residual", "wild")),
            tuned_scipy(case, B, fused_equations),
            draws_alone(case, B),
        ]
        ours, residual, wild, fused, draws = race(runners, 15)
        name = f"{case.name}, B = {B:,}"
        report(f"{name}, case", ours, "SciPy", fused, target)
        report(f"{name}, residual", residual, "our case row", ours, 1)
        report(f"{name}, wild", wild, "our case row", ours, 1)
        print(f"{name}: {ours / draws:.1f} times the draws and counts alone\n")

    eager, lazy = race([partial(pipeline, CPS, 1000, lazy=z) for z in (False, True)], 5)
    report("CPS, B = 1,000, eager", eager, "our lazy row", lazy)

    frame = CRIME.data.to_pandas()
    loop = loop_seconds_each(
        lambda rows: smf.ols(CRIME.formula, frame.iloc[rows]).fit().bse, 51, 500
    )
    ours = seconds(lambda: pipeline(CRIME, 1000, lazy=False), 20)
    report(
        "Crime, B = 1,000, eager", ours, "statsmodels formula loop", loop * 1000, 300
    )


if __name__ == "__main__":
    main()
