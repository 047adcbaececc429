# %% [markdown]
# # Methods and intervals, by simulation
#
# These studies compare the resampling methods and intervals. [Which method and
# interval?](../guides/choosing.md) gives the advice. The [widened
# interval](../reference/coverage.md) and the [block
# bootstrap](../guides/time_series.md#how-often-the-intervals-cover) have studies of
# their own.
#
# Each study simulates 2,000 data sets, resamples each 1,000 times, and counts how often
# a 95% interval holds the true value. The tables give this coverage in percent. Its
# Monte Carlo standard error is 0.5 points near 95% and 1.1 near 50%.
#
# `OLS`, `HC3` and `cluster-robust` are not bootstraps. They are t intervals from the
# classical and sandwich standard errors, shown for comparison. The intervals are
# defined on the [methods page](../reference/methods.md).

# %%
import numpy as np
import plotnine as p9
import polars as pl

import tidyboot as tb

INTERVALS = ["percentile", "expanded", "basic", "normal", "bca", "studentized"]


# %% tags=["remove-input"]
def show(study, *scenario):
    """Print coverage in percent, with a column for each interval."""
    percent = study.with_columns((pl.col("coverage") * 100).round(1).cast(str))
    wide = percent.pivot("interval", index=[*scenario, "method"], values="coverage")
    print(wide.fill_null(""))


# %% [markdown]
# ## Well-behaved errors
#
# The data follow a straight line, with normal x and normal errors of constant spread.
# The classical interval is exact here, so the bootstrap can only match it. The code of
# the later studies is much the same, and is in `simulations.py`, beside this page.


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
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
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
# Now there are 50 rows, log x is standard normal, and the error's standard deviation
# equals x. A few rows far to the right decide the slope, and they are also the
# noisiest. The studentized interval uses HC3 standard errors.


# %% tags=["remove-input"]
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
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
show(study)

# %% tags=["remove-input"]
widths = study.filter(method="case").select("interval", "median_width")
print(widths.filter(pl.col("interval").is_in(["percentile", "studentized"])))

# %% [markdown]
# Nothing reaches 95%. The classical interval and the residual bootstrap's percentile
# interval cover less than half the time. The wild bootstrap's covers only two thirds:
# an extreme row pulls the line toward itself, so its residual understates its error.
#
# HC3 and the case percentile interval cover about 90%. The case studentized interval
# covers about 92%, at twice the width. The same case resamples do worse with the basic,
# normal and BCa intervals, so a more elaborate interval is not always a better one. All
# these figures depend on how extreme x is. For data like these, use
# [`interval="widened"`](../guides/choosing.md).
#
# ## A skewed mean
#
# Here we estimate a mean from 20 values whose logs are standard normal. A good interval
# would miss 2.5% of the time on each side.


# %% tags=["remove-input"]
def lognormal(rng, n):
    return {"x": rng.lognormal(0, 1, n)}


study = tb.coverage_study(
    lognormal,
    {"Intercept": np.exp(0.5)},
    "x ~ 1",
    scenarios={"n": [20]},
    methods=["OLS", "case"],
    intervals=[*INTERVALS, "tilting"],
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
show(study)

# %% tags=["remove-input"] figure="skewed" alt="Misses for a skewed mean"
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
# The median of the same lognormal population is 1, and `pl.median("x")` takes the place
# of the formula. It has no standard error of its own, so there is no studentized
# interval without `inner=`, and tilting is for least squares only.

# %% tags=["remove-input"]
study = tb.coverage_study(
    lognormal,
    {"x": 1},
    pl.median("x"),
    scenarios={"n": [15, 100]},
    intervals=INTERVALS[:-1],
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
show(study, "n")

# %% [markdown]
# The percentile and BCa intervals are right at n = 100 and a little narrow at n = 15.
# The basic and normal intervals cover too rarely at both sizes. A resampled median can
# take only a few values near the middle of the data, so its distribution is lumpy, and
# reflecting it or fitting a bell curve to it works badly.
#
# ## Few and many clusters
#
# Pupils come in schools of ten. Half of the variance of x, and half of the error's, is
# shared by the whole school. `OLS` ignores the schools; the other methods use them, and
# the studentized interval uses cluster-robust standard errors.


# %% tags=["remove-input"]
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
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
show(study, "clusters")

# %% [markdown]
# Ignoring the schools covers less than three quarters of the time, and more schools do
# not help. With 50 schools every method that uses them covers 92% to 95%. With 8 most
# cover about 92%, and the wild bootstrap does so only when studentized. The expanded
# case interval, which counts schools and not pupils, errs on the safe side. These
# schools are all alike, which is the easy case. With few clusters, use [the widened
# interval](../guides/choosing.md). [Clusters and strata](../guides/clusters.md) has a
# real survey.
#
# ## A maximum
#
# Some statistics cannot be bootstrapped. Here the largest of 50 uniform values
# estimates the top of their range, which is 1.

# %% tags=["remove-input"]
study = tb.coverage_study(
    lambda rng: {"x": rng.uniform(size=50)},
    {"x": 1},
    pl.max("x"),
    intervals=["percentile", "basic", "normal"],
    n_datasets=2000,
    B=1000,
    seed=1,
)

# %% tags=["remove-input"]
show(study)

# %% [markdown]
# No resample can exceed the sample's maximum, so the percentile interval never reaches
# the truth. The other two reach past the data, but still fall well short of 95%.
#
# ## Check your own case
#
# These are a few populations out of many. To try one like yours, see [Check your own
# case](../reference/coverage.md#check-your-own-case).
