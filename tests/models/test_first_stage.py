"""The first-stage F in the warning of weak instruments, against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import tidyboot as tb

# So few rows for so many instruments that the degrees of freedom matter.
N, INSTRUMENTS = 16, "z1 + z2 + z3 + z4"


def sample(classical_f, controls):
    """Make data whose first stage has this F, and a robust F that is larger."""
    rng = np.random.default_rng(1)
    frame = pl.DataFrame(rng.normal(size=(N, 6)), ["x", "z1", "z2", "z3", "z4", "e"])
    frame = frame.with_columns(unit=np.arange(N) % 3)
    # Errors are largest where the instruments are nearest their centre.
    distance = pl.sum_horizontal(pl.col("^z.$") ** 2)
    frame = frame.with_columns(pl.col("e") / distance**2)
    noise = smf.ols(f"e ~ {controls} + {INSTRUMENTS}", frame.to_pandas()).fit().resid
    frame = frame.with_columns(d=pl.col("z1") + noise.to_numpy())
    stretch = np.sqrt(first_stage_f(frame, controls) / classical_f)
    frame = frame.with_columns(d=pl.col("z1") + stretch * noise.to_numpy())
    return frame.with_columns(y=pl.col("d") + rng.normal(size=N))


def first_stage_f(frame, controls):
    short, full = (
        smf.ols(f"d ~ {terms}", frame.to_pandas()).fit()
        for terms in (controls, f"{controls} + {INSTRUMENTS}")
    )
    return full.compare_f_test(short)[0]


MODELS = pytest.mark.parametrize(
    ("formula", "controls"),
    [
        (f"y ~ [d ~ {INSTRUMENTS}]", "1"),
        (f"y ~ x + [d ~ {INSTRUMENTS}]", "x"),
        (f"y ~ x + [d ~ {INSTRUMENTS}] | unit", "x + C(unit)"),
    ],
)


@MODELS
@pytest.mark.parametrize("f", [2.5, 9.9])
def test_the_warning_gives_the_f_test_of_the_excluded_instruments(formula, controls, f):
    with pytest.warns(tb.TidybootWarning, match=f"F statistic is {f}, below"):
        tb.tidy_fit(sample(f, controls), formula)


@MODELS
@pytest.mark.filterwarnings("error")
def test_an_f_just_above_10_is_not_warned_of(formula, controls):
    fit = tb.tidy_fit(sample(10.1, controls), formula)
    assert fit["estimate"].is_finite().all()
