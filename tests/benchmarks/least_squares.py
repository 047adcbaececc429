"""Time the whole least-squares pipeline beside its peers, in one warm process."""

import warnings

import statsmodels.formula.api as smf
from peers import (
    CPS,
    CRIME,
    VIETNAM,
    loop_seconds_each,
    pipeline,
    report,
    seconds,
    tuned_scipy_seconds,
)

import tidyboot as tb
from tidyboot.parallel import Workers
from tidyboot.resampling.long_frame import plan_of


def draw_and_count_seconds(case, B):
    """Time the draws alone, on the same threads as the pipeline."""
    sampler = plan_of(tb.bootstrap(case.data, B, seed=1, lazy=True)).sampler
    batch = max(2**19 // case.data.height, 64)
    return seconds(lambda: Workers().run(sampler.shortcut, B, batch))


def main():
    warnings.filterwarnings("ignore", "The residual bootstrap assumes")
    for case, B, target in [(CRIME, 100_000, 1), (VIETNAM, 2000, 4), (CPS, 1000, 6)]:
        name = f"{case.name}, B = {B:,}"
        ours = seconds(lambda case=case, B=B: pipeline(case, B), 9)
        report(f"{name}, case", ours, "SciPy", tuned_scipy_seconds(case, B), target)
        for method in ("residual", "wild"):
            own = seconds(lambda c=case, B=B, m=method: pipeline(c, B, m), 9)
            report(f"{name}, {method}", own, "our case row", ours, 1)
        multiple = ours / draw_and_count_seconds(case, B)
        print(f"{name}: {multiple:.1f} times the draws and counts alone\n")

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
