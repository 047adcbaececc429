# %% [markdown]
# # Clusters, strata and time series
#
# The plain bootstrap draws rows one at a time, as if each had been sampled on its own.
# When the data were not collected that way, its standard errors are wrong, and more
# resamples do not help. Resample the way the data were sampled:
#
# | The rows are | Use | Otherwise the SE is usually |
# | :-- | :-- | :-- |
# | in groups that were sampled whole | `cluster="village"` | too small |
# | in groups whose sizes were fixed in advance | `strata="region"` | too large |
# | in time order, each like the last | `method=tb.Block(length=20)` | too small |

# %%
import os

import numpy as np
import plotnine as p9
import polars as pl
from scipy.signal import lfilter

import tidyboot as tb

QUICK = bool(os.environ.get("TIDYBOOT_QUICK"))
B = 200 if QUICK else 2000

# %% [markdown]
# ## Clusters
#
# A 1997 survey of Vietnam (`VietNamH` in R's Ecdat package) has 5,999 households from
# 194 communes. Neighbours share prices and habits, so 30 households from one commune
# tell us less than 30 from all over the country. We model log food spending, first
# drawing households and then drawing whole communes.

# %%
vietnam = tb.load_vietnam()
formula = "lnrlfood ~ lntotal + hhsize + urban"

households = tb.fit_each(tb.bootstrap(vietnam, B, seed=1), formula)
communes = tb.fit_each(tb.bootstrap(vietnam, B, cluster="commune", seed=1), formula)
summary = tb.summarize_terms(pl.concat([households, communes]))
print(summary)

# %% alt="Intervals from OLS and from resampling households and communes"
tb.plot_terms(summary)

# %% [markdown]
# Drawing communes gives standard errors 1.7 to 2.4 times those of OLS, where drawing
# households gives only 1.1 to 1.3 times. The gap is widest for `urban`, which is the
# same for everyone in a commune. The cluster-robust formula agrees with the clustered
# bootstrap to within about 3%:

# %%
print(tb.tidy_fit(vietnam, formula, cluster="commune"))

# %% [markdown]
# ## Few clusters
#
# What counts is the number of clusters, not of rows. Here are 180 simulated pupils in
# six schools, with a true slope of 1.
#
# The wild bootstrap keeps every cluster, and multiplies each one's residuals by a
# random number. The default Rademacher multipliers are ±1, so six schools allow only
# 2^6 = 64 different resamples, however large B is. Webb's multipliers take six values,
# and allow 6^6 = 46,656.


# %%
def six_schools(rng):
    school = np.repeat(np.arange(6), 30)
    x = rng.normal(size=6)[school] + rng.normal(size=180)
    error = rng.normal(size=6)[school] + rng.normal(size=180)
    return {"school": school, "x": x, "y": x + error}


pupils = six_schools(np.random.default_rng(1))
for multipliers in ["rademacher", "webb"]:
    method = tb.Wild(multipliers)
    boots = tb.bootstrap(
        pupils, B, method=method, cluster="school", formula="y ~ x", seed=1
    )
    slopes = tb.fit_each(boots).filter(pl.col("term") == "x")["estimate"]
    print(f"{multipliers}: {slopes.round(9).n_unique():,} different slopes")

# %% [markdown]
# Rademacher gives 63 and not 64, because multiplying every school by 1 or every school
# by -1 gives back the same slope. To compare the intervals, simulate 1,000 such data
# sets, and count how often each 95% interval holds the true slope.

# %%
study = tb.coverage_study(
    six_schools,
    {"x": 1},
    "y ~ x",
    cluster="school",
    methods=["OLS", "cluster", "case", "wild", tb.Wild("webb")],
    intervals=["percentile", "studentized"],
    se="cluster",
    n_datasets=20 if QUICK else 1000,
    B=B // 2,
    seed=1,
)
print(study)

# %% [markdown]
# Ignoring the schools covers 54% of the time, and nothing here reaches 95%. The wild
# bootstrap's percentile interval covers only 76%. Studentizing it, with
# `fit_each(..., se="cluster")` and `interval="studentized"`, brings it to 91%.
# Webb's multipliers smooth the distribution, but do not change the coverage. The case
# bootstrap and the cluster-robust t interval also cover 91% to 92% in this design.
# With so few clusters, use [the calibrated interval or CR3](choosing.md).
#
# ## Strata
#
# A simulated survey takes exactly 100, 60 and 40 people from three regions, in
# proportion to their populations. Incomes differ a great deal between the regions. The
# plain bootstrap lets the mix of regions vary, which it never would in a repeat of the
# survey. `strata=` keeps each region's size.

# %%
sizes = np.array([100, 60, 40])
means = np.array([30, 50, 80])
sds = np.array([5, 10, 15])

region = np.repeat([0, 1, 2], sizes)
income = np.random.default_rng(1).normal(means[region], sds[region])
survey = pl.DataFrame({"region": region, "income": income})

fits = [
    tb.map_each(tb.bootstrap(survey, B, strata=strata, seed=1), pl.mean("income"))
    for strata in [None, "region"]
]
print(tb.summarize_terms(pl.concat(fits)))
print(f"True SE: {np.sqrt((sizes * sds**2).sum()) / sizes.sum():.3f}")

# %% [markdown]
# The stratified standard error, 0.65, is close to the true 0.66. Ignoring the strata
# more than doubles it. For a survey that draws clusters within strata, give both
# `strata=` and `cluster=`.
#
# ## Time series
#
# In this series each value is 0.8 times the last, plus a fresh shock. Its true mean is
# 0, and we can work out the true standard error of the sample mean. The block bootstrap
# draws runs of consecutive rows, which keeps the dependence within each run. The rows
# must be in time order.

# %%
n, rho = 500, 0.8


def series(rng):
    shocks = rng.normal(size=n)
    shocks[0] /= np.sqrt(1 - rho**2)  # start at the series' long-run variance
    return {"y": lfilter([1], [1, -rho], shocks)}


lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
true_se = np.sqrt((rho**lags).mean() / (1 - rho**2))

data = series(np.random.default_rng(1))
fits = [
    tb.fit_each(tb.bootstrap(data, B, method=method, seed=1), "y ~ 1")
    for method in ["case", "block", tb.Block(length=30)]
]
print(tb.summarize_terms(pl.concat(fits)))
print(f"True SE: {true_se:.4f}")

# %% [markdown]
# OLS and the case bootstrap give 0.06, against a true 0.22, and the case interval
# wrongly excludes 0. The default blocks, of 8 rows here (the cube root of n, rounded
# up), give 0.13. Blocks of 30 give 0.18.
#
# ### Block length matters
#
# One series could be luck, so repeat on 200 of them, and divide each bootstrap
# standard error by the true one. Points are medians, and bars span the middle 80%.

# %%
rng = np.random.default_rng(2)
rows = []
for _ in range(3 if QUICK else 200):
    data = series(rng)
    for length in [1, 2, 4, 8, 15, 30, 60, 125, 250]:
        boots = tb.bootstrap(data, B // 4, method=tb.Block(length=length), seed=rng)
        estimates = tb.fit_each(boots, "y ~ 1")["estimate"]
        rows.append({"length": length, "ratio": estimates.std() / true_se})

ratio = pl.col("ratio")
by_length = (
    pl.DataFrame(rows)
    .group_by("length", maintain_order=True)
    .agg(low=ratio.quantile(0.1), median=ratio.median(), high=ratio.quantile(0.9))
)
print(by_length.with_columns(pl.exclude("length").round(2)))

# %% alt="Bootstrap SE as a share of the true SE, against block length"
(
    p9.ggplot(by_length, p9.aes("length", "median", ymin="low", ymax="high"))
    + p9.geom_hline(yintercept=1, linetype="dashed")
    + p9.geom_line(color="#0072B2")
    + p9.geom_pointrange(color="#0072B2")
    + p9.scale_x_log10(breaks=by_length["length"].to_list(), minor_breaks=[])
    + p9.expand_limits(y=0)
    + p9.labs(x="Block length (log scale)", y="Bootstrap SE / true SE")
    + p9.theme_bw()
    + p9.theme(figure_size=(6, 3.5))
)

# %% [markdown]
# Short blocks cut the dependence, and the standard error is far too small. Very long
# blocks leave few to draw, so it is noisy and too small again. The best lengths here,
# 30 to 60, still fall 13% to 14% short, and the default falls 28% short.
#
# With your own series, try several lengths and take one near where the standard error
# stops rising. Expect it to be somewhat too small even then.
