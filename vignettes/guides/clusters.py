# %% [markdown]
# # Clusters and strata
#
# The plain bootstrap draws rows one at a time, as if each had been sampled on its own.
# When the data were not collected that way, its standard errors are wrong, and more
# resamples do not help. Resample the way the data were sampled:
#
# | The rows are | Use | Otherwise the SE is usually |
# | :-- | :-- | :-- |
# | in groups that were sampled whole | `cluster="village"` | too small |
# | in groups whose sizes were fixed in advance | `strata="region"` | too large |
# | in time order, each like the last | [blocks](time_series.md) | too small |

# %%
import numpy as np
import polars as pl

import tidyboot as tb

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

households = tb.fit_each(tb.bootstrap(vietnam, 2000, seed=1), formula)
communes = tb.fit_each(tb.bootstrap(vietnam, 2000, cluster="commune", seed=1), formula)
summary = tb.summarize_terms(pl.concat([households, communes]))
print(summary.select("term", "method", "ols_se", "boot_se", "se_ratio"))

# %% figure="communes" alt="Intervals from drawing households and communes"
tb.plot_terms(summary)

# %% [markdown]
# Drawing communes gives standard errors 1.7 to 2.4 times those of OLS, where drawing
# households gives only 1.1 to 1.3 times. The ratio is largest for `urban`, which is the
# same for everyone in a commune. The cluster-robust standard errors agree with the
# clustered bootstrap to within about 3%:

# %%
print(tb.tidy_fit(vietnam, formula, cluster="commune").select("term", "std_error"))

# %% [markdown]
# ## How often the intervals cover
#
# With [few clusters](few_clusters.md), most intervals are too narrow. We simulate 1,000
# data sets of 180 pupils in six schools, and count how often each 95% interval holds
# the true slope of 1.


# %%
def six_schools(rng):
    school = np.repeat(np.arange(6), 30)
    x = rng.normal(size=6)[school] + rng.normal(size=180)
    error = rng.normal(size=6)[school] + rng.normal(size=180)
    return {"school": school, "x": x, "y": x + error}


study = tb.coverage_study(
    six_schools,
    {"x": 1},
    "y ~ x",
    cluster="school",
    methods=["OLS", "cluster", "CR3", "wild_test", "case", "wild", tb.Wild("webb")],
    intervals=["percentile", "widened", "studentized"],
    se="cluster",
    n_datasets=1000,
    B=1000,
    seed=1,
)
print(study.select("method", "interval", "coverage", "median_width"))

# %% [markdown]
# The Monte Carlo error is about 1 point. Ignoring the schools (OLS) covers 54% of the
# time. The widened interval and CR3 are a little cautious, and the wild cluster test
# covers 94%. With eight schools of ten pupils (500 data sets, B = 199), that test
# covered 91%, and the cluster-robust interval 89%.
#
# The wild bootstrap multiplies each school's residuals by a random number. Its
# percentile interval covers only 76%, and its studentized interval, which needs
# `fit_each(..., se="cluster")`, 91%. The default multipliers of ±1 allow only 2^6 = 64
# different resamples. Webb's six values allow 46,656, but do not change the coverage.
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
    tb.map_each(tb.bootstrap(survey, 2000, strata=strata, seed=1), pl.mean("income"))
    for strata in [None, "region"]
]
print(tb.summarize_terms(pl.concat(fits)).select("method", "estimate", "boot_se"))
print(f"True SE: {np.sqrt((sizes * sds**2).sum()) / sizes.sum():.3f}")

# %% [markdown]
# The stratified standard error, 0.65, is close to the true 0.66. Ignoring the strata
# more than doubles it. For a survey that draws clusters within strata, give both
# `strata=` and `cluster=`. [Surveys](surveys.md) covers that, and sampling weights.
