# %% [markdown]
# # Every method and interval, by simulation
#
# These studies compare all the resampling methods and the single-bootstrap intervals.
# [Which method and interval?](choosing.md) has the advice that follows from them.
#
# Each study simulates 2,000 data sets whose true value is known, resamples each 1,000
# times, and counts how often a nominal 95% interval holds the truth. The tables give
# that coverage in percent. Its Monte Carlo standard error is 0.5 points near 95% and
# 1.1 near 50%.
#
# `OLS`, `HC3` and `cluster-robust` are not bootstraps. They are t intervals from the
# classical and sandwich standard errors, shown for comparison. The intervals are
# defined on the [methods page](methods.md).

# %%
import os

import numpy as np
import plotnine as p9
import polars as pl
from scipy.signal import lfilter

import tidyboot as tb

pl.Config(
    tbl_formatting="ASCII_MARKDOWN",
    tbl_hide_column_data_types=True,
    tbl_hide_dataframe_shape=True,
    tbl_cell_numeric_alignment="RIGHT",
    tbl_rows=-1,
    tbl_cols=-1,
    tbl_width_chars=140,
    float_precision=1,
)
QUICK = bool(os.environ.get("TIDYBOOT_QUICK"))  # set it for a fast, rough run
SIZE = {"n_datasets": 4 if QUICK else 2000, "B": 1000, "seed": 1}
INTERVALS = ["percentile", "expanded", "basic", "normal", "bca", "studentized"]


def show(study, *scenario):
    """Print coverage in percent, with a column for each interval."""
    percent = study.with_columns((pl.col("coverage") * 100).round(1).cast(str))
    wide = percent.pivot("interval", index=[*scenario, "method"], values="coverage")
    with pl.Config(tbl_cell_alignment="RIGHT"):
        print(wide.fill_null(""))


# %% [markdown]
# ## Well-behaved errors
#
# A straight line with normal x and normal errors of constant spread. The classical
# interval is exact here, so the bootstrap can only match it.


# %%
def well_behaved(rng, n):
    x = rng.normal(size=n)
    return {"x": x, "y": x + rng.normal(size=n)}


study = tb.coverage_study(
    well_behaved,
    {"x": 1},
    "y ~ x",
    scenarios={"n": [15, 100]},
    methods=["OLS", "HC3", "case", "jackboot", "residual", "wild", "bayesian"],
    intervals=INTERVALS,
    **SIZE,
)
show(study, "n")

# %% [markdown]
# With 100 rows every choice covers 93% to 96%, so the choice hardly matters. With 15
# rows most bootstrap intervals are too narrow, and the wild and Bayesian bootstraps are
# the worst. The expanded interval brings case and jackboot to about 95%. So does
# studentizing the residual bootstrap, whose assumptions hold here. [Small
# samples](small_samples.md) explains the narrowness, and tests smoothing too.
#
# ## Unequal spread and extreme x
#
# Now there are 50 rows, log x is standard normal (a lognormal with sigma = 1), and the
# error's standard deviation equals x. A few rows far to the right decide the slope, and
# they are also the noisiest. The studentized interval uses HC3 standard errors.


# %%
def extreme_x(rng):
    x = rng.lognormal(0, 1, 50)
    return {"x": x, "y": x + rng.normal(0, x)}


study = tb.coverage_study(
    extreme_x,
    {"x": 1},
    "y ~ x",
    methods=["OLS", "HC3", "case", "residual", "wild"],
    intervals=INTERVALS,
    se="HC3",
    **SIZE,
)
show(study)

# %%
widths = study.filter(method="case").select("interval", "median_width")
with pl.Config(float_precision=2):
    print(widths.filter(pl.col("interval").is_in(["percentile", "studentized"])))

# %% [markdown]
# Nothing reaches 95%. The classical interval and the residual bootstrap's percentile
# interval cover less than half the time. The wild bootstrap's covers only two thirds:
# an extreme row pulls the line toward itself, so its residual understates its error.
#
# HC3 and the case percentile interval cover about 90%. The case studentized interval
# covers about 92%, at twice the width. The same case resamples do worse with the
# basic, normal and BCa intervals, so a more elaborate interval is not always a better
# one. All these figures depend on how extreme x is; change the lognormal's sigma to
# see.
#
# ## A skewed mean
#
# The mean of 20 lognormal values (sigma = 1), with all seven intervals. A good interval
# would miss 2.5% of the time on each side.


# %% figure="skewed" alt="Misses on each side for seven intervals for a skewed mean"
def lognormal(rng, n):
    return {"x": rng.lognormal(0, 1, n)}


study = tb.coverage_study(
    lognormal,
    {"Intercept": np.exp(0.5)},
    "x ~ 1",
    scenarios={"n": [20]},
    methods=["OLS", "case"],
    intervals=[*INTERVALS, "tilting"],
    **SIZE,
)
show(study)
figure = tb.plot_coverage(study, "interval", measure="misses")
figure + p9.expand_limits(y=0) + p9.labs(subtitle="Mean of 20 lognormal values")

# %% [markdown]
# Every interval falls below the true mean far too often, because a sample of 20 often
# lacks the large values that hold the mean up. The studentized interval does best, at
# about 92%. The basic interval does worst: it reflects the resamples about the
# estimate, and so reaches least far on the side that needs most. BCa and tilting get
# the lower limit about right, and not the upper. [Small samples](small_samples.md)
# follows those two as n grows.
#
# ## A median
#
# The median of the same lognormal population, which is 1. A polars expression can
# stand in for the formula. A bare statistic has no standard error of its own, so there
# is no studentized interval without `inner=`, and tilting is for least squares only.

# %%
study = tb.coverage_study(
    lognormal,
    {"x": 1},
    pl.median("x"),
    scenarios={"n": [15, 100]},
    intervals=INTERVALS[:-1],
    **SIZE,
)
show(study, "n")

# %% [markdown]
# The percentile and BCa intervals are right at n = 100 and a little narrow at n = 15,
# where the expanded interval is safer. The basic interval fails at both sizes, and the
# normal interval falls short at both. A resampled median can take only a few values
# near the middle of the data, so its distribution is lumpy, and reflecting it or
# fitting a bell curve to it works badly.
#
# ## Few and many clusters
#
# Pupils come in schools of ten. Half of the variance of x, and half of the error's, is
# shared by the whole school. `OLS` ignores the schools; the other methods use them.


# %%
def schools(rng, clusters):
    school = np.repeat(np.arange(clusters), 10)
    x = rng.normal(size=clusters)[school] + rng.normal(size=len(school))
    error = rng.normal(size=clusters)[school] + rng.normal(size=len(school))
    return {"school": school, "x": x, "y": x + error}


study = tb.coverage_study(
    schools,
    {"x": 1},
    "y ~ x",
    scenarios={"clusters": [8, 50]},
    cluster="school",
    methods=["OLS", "cluster", "case", tb.Wild("webb")],
    intervals=["percentile", "expanded", "studentized"],
    se="cluster",
    **SIZE,
)
show(study, "clusters")

# %% [markdown]
# Ignoring the schools covers less than three quarters of the time, and more schools do
# not help. With 50 schools every method that uses them covers 92% to 95%. With 8 most
# cover about 92%, and the wild bootstrap does so only when studentized. The expanded
# case interval, which counts schools and not pupils, errs on the safe side. These
# schools are all alike, which is the easy case. [Clusters, strata and time
# series](clusters.md) has a study with six schools, and a real survey.
#
# ## An autocorrelated series
#
# The mean of 200 values, each `rho` times the last plus a fresh shock. The default
# block length is the cube root of n, rounded up: 6 here.


# %%
def series(rng, rho):
    shocks = rng.normal(size=200)
    shocks[0] /= np.sqrt(1 - rho**2)  # start at the series' long-run variance
    return {"x": lfilter([1], [1, -rho], shocks)}


study = tb.coverage_study(
    series,
    {"Intercept": 0},
    "x ~ 1",
    scenarios={"rho": [0.5, 0.9]},
    methods=["case", "block", tb.Block(length=25)],
    intervals=["percentile", "expanded"],
    **SIZE,
)
show(study, "rho")

# %% [markdown]
# The case bootstrap destroys the order of the series and fails badly. Blocks keep the
# dependence within each block, but lose it at the joins, so short blocks give intervals
# that are too narrow. Long blocks leave few pieces to resample, which is the
# small-sample problem again, and the expanded interval allows for it. Long blocks with
# the expanded interval cover about 94% at `rho` = 0.5. At `rho` = 0.9 nothing here
# reaches 90%, for these 200 values tell us about as much as ten independent ones. The
# [clusters page](clusters.md) shows how the standard error changes with block length.
#
# ## A maximum
#
# Some statistics cannot be bootstrapped. Here the largest of 50 uniform values
# estimates the top of their range, which is 1.

# %%
study = tb.coverage_study(
    lambda rng: {"x": rng.uniform(size=50)},
    {"x": 1},
    pl.max("x"),
    intervals=["percentile", "basic", "normal"],
    **SIZE,
)
show(study)

# %% [markdown]
# No resample can exceed the sample's maximum, so the percentile interval never reaches
# the truth. The other two reach past the data, but still fall well short of 95%.
#
# ## Check your own case
#
# These are a few populations out of many. Write a function that simulates data like
# yours, with the same n and a truth that you choose, and pass it to `tb.coverage_study`
# as above.
