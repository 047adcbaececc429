# %% [markdown]
# # Small samples: jackboot, smoothing and the intervals
#
# The ordinary bootstrap is too sure of itself in a small sample. Its variance for a
# mean is (n - 1) / n times the usual s² / n, as if s² had been computed with the
# divisor n. T. C. Hesterberg proposed two repairs.
#
# - **Jackboot** (`method="jackboot"`): leave one row out, then draw n rows from the
#   rest. Each row takes its turn at being left out.
# - **Smoothing** (`method="smoothed"`): draw n rows as usual, then add normal noise
#   with standard deviation s / √n to each value.
#
# This page checks both, repeats his paper's three figures, and tests his suggestion for
# regression.

# %%
import numpy as np
import plotnine as p9
import polars as pl

import tidyboot as tb

# %% tags=["remove-input"]
_ = pl.Config(
    tbl_formatting="ASCII_MARKDOWN",
    tbl_hide_column_data_types=True,
    tbl_hide_dataframe_shape=True,
    tbl_cell_numeric_alignment="RIGHT",
    tbl_rows=-1,
    tbl_cols=-1,
    tbl_width_chars=200,
    float_precision=1,
)

# %% [markdown]
# ## Both repair the variance
#
# A mean is the regression `"x ~ 1"`, and its term is `Intercept`. The summary's
# `se_ratio` is the bootstrap standard error over s / √n, so its square compares the
# variances. With ten values it should be 90% for the ordinary, or case, bootstrap and
# 100% for the repairs.

# %%
METHODS = ["case", "jackboot", "smoothed"]
sample = {"x": np.random.default_rng(1).normal(size=10)}
fits = pl.concat(
    tb.fit_each(tb.bootstrap(sample, 200_000, method=method, seed=1), "x ~ 1")
    for method in METHODS
)
variance_percent = (100 * pl.col("se_ratio") ** 2).alias("variance, %")
print(tb.summarize_terms(fits).select("method", variance_percent))

# %% [markdown]
# ## The right variance is not enough
#
# How often does a two-sided 95% interval hold the mean of ten normal values? `OLS` is
# Student's t interval, which is exact here.


# %%
def normal(rng, n):
    return {"x": rng.normal(size=n)}


ten = tb.coverage_study(
    normal,
    {"Intercept": 0},
    "x ~ 1",
    scenarios={"n": [10]},
    methods=["OLS", *METHODS],
    intervals=["percentile", "expanded"],
    n_datasets=6000,
    B=1999,
    seed=1,
)
print(ten.select("method", "interval", "coverage", "mc_error"))

# %% [markdown]
# The case bootstrap's percentile interval covers about 90%, and the two repairs add
# only a point or two. The larger fault remains: a percentile interval acts as if s were
# the true standard deviation, like a z interval where t is needed. The expanded
# interval takes more extreme percentiles to allow for both faults, and covers about
# 94.5% without either repair.
#
# ## Hesterberg's study
#
# Hesterberg looks at each end of the interval separately. One end of a 95% interval
# should miss 2.5% of the time, and one end of a 99% interval 0.5%. As in his paper,
# there are 2,000 data sets for each n, with 1,999 resamples for the percentile and BCa
# intervals and 200 for tilting. The Monte Carlo standard error is 0.35 points for a
# rate of 2.5%, and 0.16 for 0.5%.
#
# The code is in `small_samples.py`, beside this page.


# %% tags=["remove-input"]
SIZES = [5, 10, 20, 40, 80]


def exponential(rng, n):
    return {"x": rng.exponential(size=n)}


def study_mean(simulate, mean, methods, intervals):
    return tb.coverage_study(
        simulate,
        {"Intercept": mean},
        "x ~ 1",
        scenarios={"n": SIZES},
        methods=methods,
        intervals=intervals,
        level=[0.95, 0.99],
        n_datasets=2000,
        B=1999,
        seed=2,
    )


INTERVALS = ["percentile", "bca", "tilting"]
symmetric = study_mean(normal, 0, ["case", "jackboot"], INTERVALS)
smoothed = study_mean(normal, 0, ["smoothed"], ["percentile"])

# %% [markdown]
# ### Figure 1: three ways to resample normal data
#
# The figures show how often the interval lies wholly below the true mean, and how often
# wholly above it. Points over the dashed line are too many misses.

# %% tags=["remove-input"] figure="sampling" alt="Misses of percentile intervals"
percentile = pl.concat([symmetric.filter(interval="percentile"), smoothed])
tb.plot_coverage(percentile, measure="misses") + p9.labs(title="Mean of normal data")

# %% [markdown]
# At n = 5 each end of the case bootstrap's 95% interval misses about 8% of the time,
# and each end of its 99% interval about 5%, ten times too often. Jackboot and smoothing
# take off a point or so, and still miss too often, as Hesterberg found. From n = 20 on,
# the three methods are hard to tell apart.
#
# ### Figure 2: three intervals, normal data
#
# The BCa interval moves the percentile interval's cut points to allow for bias and
# skewness. The tilting interval (`tb.tilting_interval`) reweights the rows until the
# observed mean becomes unlikely, and takes the reweighted mean as its limit.


# %% tags=["remove-input"] figure="normal" alt="One-sided misses, normal data"
def plot_misses(study, title):
    """Lay out plot_coverage's numbers with a column for each interval."""
    rates = tb.plot_coverage(study, measure="misses").data.with_columns(
        pl.col("interval").cast(pl.Enum(INTERVALS)),
        pl.col("value", "low", "high", "nominal") * 100,
        end=pl.format(
            "{}%, {} the truth",
            (pl.col("level") * 100).cast(int),
            pl.col("measure").replace({"miss_low": "below", "miss_high": "above"}),
        ),
    )
    return (
        p9.ggplot(rates, p9.aes("x", "value", color="method", shape="method"))
        + p9.geom_hline(p9.aes(yintercept="nominal"), linetype="dashed", color="grey")
        + p9.geom_line()
        + p9.geom_pointrange(p9.aes(ymin="low", ymax="high"), size=0.4)
        + p9.facet_grid("end", "interval", scales="free_y")
        + p9.scale_x_log10(breaks=SIZES, minor_breaks=[])
        + p9.scale_color_manual(["#0072B2", "#D55E00"])
        + p9.expand_limits(y=0)
        + p9.labs(x="n", y="Intervals that miss, %", title=title)
        + p9.theme_bw()
        + p9.theme(figure_size=(8, 8), legend_position="bottom")
    )


plot_misses(symmetric, "Mean of normal data")

# %% [markdown]
# With symmetric data there is nothing for BCa to correct, and it behaves like the
# percentile interval. Jackboot helps all three intervals at small n. It helps tilting
# most, which under case sampling is the worst of the three.
#
# ### Figure 3: three intervals, exponential data

# %% tags=["remove-input"]
skewed = study_mean(exponential, 1, ["case", "jackboot"], INTERVALS)

# %% tags=["remove-input"] figure="exponential" alt="One-sided misses, exponential data"
plot_misses(skewed, "Mean of exponential data")

# %% [markdown]
# The same misses in percent, for the 95% intervals. Each should be 2.5.

# %% tags=["remove-input"]
print(
    skewed.filter(level=0.95)
    .rename({"miss_low": "below", "miss_high": "above"})
    .unpivot(
        ["below", "above"], index=["n", "interval", "method"], variable_name="side"
    )
    .with_columns(pl.col("value") * 100, n=pl.format("n = {}", "n"))
    .pivot("n", index=["side", "interval", "method"], values="value")
)

# %% [markdown]
# Skewed data make the misses lopsided. A small sample often lacks the rare large
# values, so its mean and its spread are both too small, and the interval lies below the
# truth. At n = 10 the case percentile interval does so about 12% of the time, and at n
# = 80 still about 5%.
#
# BCa brings both ends closer to 2.5% from n = 10 on, but none of the intervals repairs
# the upper limit in a small sample. Jackboot again lowers the misses. That is an
# improvement except at the percentile interval's lower limit, which already misses too
# rarely. Hesterberg notes the same exception.
#
# Jackboot tilting sometimes gives no interval at all, and the rates above leave those
# data sets out. Here is how many there were, out of 2,000.

# %% tags=["remove-input"]
both = pl.concat(
    [
        symmetric.with_columns(data=pl.lit("normal")),
        skewed.with_columns(data=pl.lit("exponential")),
    ]
)
print(
    both.filter(pl.col("failures") > 0)
    .with_columns(level=pl.format("no {}% interval", (100 * pl.col("level")).cast(int)))
    .pivot("level", index=["data", "n", "method", "interval"], values="failures")
    .fill_null(0)
)

# %% [markdown]
# The usual cause is a sample with a single value on one side of its mean. Resamples
# that omit that value lie on the other side however the rows are reweighted, so there
# may be no limit to find.
#
# ## Regression: omitting p residuals
#
# The residual bootstrap has the same fault, and more of it: with p coefficients its
# variances are (n - p) / n of the unbiased ones. Hesterberg suggests leaving out p
# residuals at random for each resample, which is `tb.Residual(omit=True)`. The older
# remedy multiplies the residuals by √(n / (n - p)). Here are both for 12 rows and 4
# coefficients, again as a percentage of the unbiased variance.

# %% tags=["remove-input"]
rng = np.random.default_rng(1)
rows = pl.DataFrame(rng.uniform(1, 5, (12, 3)), schema=["a", "b", "c"])
rows = rows.with_columns(y=pl.col("a") + rng.normal(size=12))
predictors = pl.col("a", "b", "c")
centred = rows.with_columns(predictors - predictors.mean())

formula = "y ~ a + b + c"
tables = []
for name, data in {"centred": centred, "from 1 to 5": rows}.items():
    for method in [tb.Residual(), tb.Residual(omit=True), tb.Residual("rescale")]:
        boots = tb.bootstrap(data, 200_000, method=method, formula=formula, seed=1)
        summary = tb.summarize_terms(tb.fit_each(boots))
        tables.append(summary.with_columns(variance_percent, predictors=pl.lit(name)))

# %% tags=["remove-input"]
print(
    pl.concat(tables).pivot(
        "term", index=["predictors", "method"], values="variance, %"
    )
)

# %% [markdown]
# Plain residuals give two thirds of the unbiased variance, as (12 - 4) / 12 predicts.
# Omitting four of them only adds a random shift to each resample, since the rest no
# longer average zero. A shift cannot tilt the line, so it repairs no slope, and repairs
# the intercept only when the predictors are centred. Rescaling repairs every
# coefficient: use `tb.Residual(adjust="rescale")`.
#
# ## What to use
#
# - When a note says that an interval is too narrow, [widen it](../guides/choosing.md)
#   with `interval="widened"`.
# - Use `method="jackboot"` when you want the standard error itself, or with BCa and
#   tilting intervals. Unlike smoothing it makes up no values, so it suits counts and
#   categories too.
# - For a small, skewed sample, expect every interval here to cover too rarely. [Another
#   study](simulations.md#a-skewed-mean) compares seven intervals.
#
# ## Source
#
# T. C. Hesterberg, "Smoothed bootstrap and jackboot sampling". The sample sizes here
# are our own choice.
