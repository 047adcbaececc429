# %% [markdown]
# # Case, residual or wild?
#
# There are three common ways to bootstrap a regression.
#
# - **Case**: draw n rows with replacement.
# - **Residual**: keep x, and add residuals drawn with replacement to the fitted values.
#   Any residual can land on any row, so all rows must share one error distribution.
# - **Wild**: keep x, and add each row's own residual to its fitted value, with a random
#   sign.
#
# Jacob Goldstein-Greenwood (2024) showed by simulation that the residual bootstrap
# gives intervals that are too narrow when the errors fan out. This page repeats his
# study at its full size, and adds the wild bootstrap.

# %%
import numpy as np
import plotnine as p9
import polars as pl
from scipy.stats import norm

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
# ## The data
#
# Each data set has 250 rows, with x uniform between 1 and 5 and y = x + error. The
# errors are normal with standard deviation x^L, or uniform between -x^L and x^L.
# At L = 0 their spread is constant. At L = 1.5 it is 11 times as large at the right
# edge as at the left, and at L = 5 it is 3,125 times as large.


# %%
def simulate(rng, L, errors):
    x = rng.uniform(1, 5, 250)
    noise = rng.normal(size=250) if errors == "normal" else rng.uniform(-1, 1, 250)
    return {"x": x, "y": x + x**L * noise}


# %% [markdown]
# ## One resample of each kind
#
# Take one data set at L = 2 and resample it each way. tidyboot notices the unequal
# spread, and warns about the residual bootstrap.

# %%
METHODS = ["case", "residual", "wild"]
data = pl.DataFrame(simulate(np.random.default_rng(1), L=2, errors="normal"))

panels = {"the data": data}
for method in METHODS:
    boots = tb.bootstrap(data, 2, method=method, formula="y ~ x", seed=1)
    panels[f"{method} resample"] = boots.filter(resample=1).select("x", "y")

# %% tags=["remove-input"] figure="resamples" alt="A fan and a resample of each kind"
points = pl.concat(
    rows.with_columns(panel=pl.lit(name, pl.Enum(list(panels))))
    for name, rows in panels.items()
)
(
    p9.ggplot(points, p9.aes("x", "y"))
    + p9.geom_point(size=0.9, alpha=0.6, color="#0072B2")
    + p9.facet_wrap("panel", nrow=1)
    + p9.theme_bw()
    + p9.theme(figure_size=(9, 2.8))
)

# %% [markdown]
# The case and wild resamples keep the fan. The residual resample spreads the large
# errors evenly along x, so it looks like data from a different population.
#
# ## The study
#
# For each of 11 values of L and both error shapes, simulate 1,000 data sets.
# Resample each 2,500 times by each method, take the 95% percentile interval for the
# slope, and count how often it holds the true slope of 1. That is 165 million
# regressions, and takes a few minutes on two cores.

# %% figure="coverage" alt="Coverage against L for the three methods"
study = tb.coverage_study(
    simulate,
    {"x": 1},
    "y ~ x",
    scenarios={"L": np.linspace(0, 5, 11).tolist(), "errors": ["normal", "uniform"]},
    methods=METHODS,
    n_datasets=1000,
    B=2500,
    seed=1,
)
tb.plot_coverage(study) + p9.labs(x="L (the errors' spread is x^L)")

# %% [markdown]
# The same results in percent. Each has a Monte Carlo standard error of 0.7 points
# near 95% and 1.1 near 85%, so a difference of two points means little.

# %% tags=["remove-input"]
print(
    study.with_columns(
        column=pl.format("{}, {}", "errors", "method"),
        percent=100 * pl.col("coverage"),
    ).pivot("column", index="L", values="percent")
)

# %% [markdown]
# With constant spread all three methods cover about 95%. As L grows, the case and wild
# bootstraps stay within 3 points of it, while the residual bootstrap falls below 85%.
# Goldstein-Greenwood found the same pattern. At L = 1.5 with normal errors he reports
# 92%, within Monte Carlo error of our 91.0%.
#
# ## Why the residual bootstrap fails
#
# Rows far from the mean of x pull hardest on the slope, so the slope's variance
# depends most on the errors in those rows. The residual bootstrap gives every row
# the average error variance. Here the largest errors sit at the right edge, so the
# average understates them.
#
# That is enough to predict the coverage. In a large sample, the residual bootstrap's
# variance over the true one is the plain mean of the error variances over their mean
# weighted by (x - mean of x)². The interval's width shrinks by the square root of
# this ratio.

# %% tags=["remove-input"]
x = np.linspace(1, 5, 10_001)
predicted = []
for L in (0.0, 1.5, 3.0, 5.0):
    variances = x ** (2 * L)
    ratio = np.sqrt(variances.mean() / np.average(variances, weights=(x - 3) ** 2))
    residual = study.filter(L=L, method="residual")
    case = study.filter(L=L, method="case")
    predicted.append(
        {
            "L": L,
            "predicted width": ratio,
            "width": (residual["median_width"] / case["median_width"]).mean(),
            "predicted coverage": 2 * norm.cdf(1.96 * ratio) - 1,
            "coverage": residual["coverage"].mean(),
        }
    )

# %% tags=["remove-input"]
print(pl.DataFrame(predicted).with_columns(pl.exclude("L") * 100))

# %% [markdown]
# The measured columns average the two error shapes. Widths are in percent of the case
# interval's. The prediction depends neither on the shape, which is why the figure's two
# panels look alike, nor on n, so more rows would not help.
#
# ## What to use
#
# Use the case bootstrap, the default, unless you have a reason not to. Use the wild
# bootstrap when x must stay as it is, as in a designed experiment. Keep the residual
# bootstrap for errors that you know to have constant spread.
#
# This study is kind to case and wild: it has 250 rows and no extreme values of x.
# [Other simulations](simulations.md) show where they fail too.
#
# ## Source
#
# Jacob Goldstein-Greenwood (2024), "Bootstrapping Residuals for Linear Models with
# Heteroskedastic Errors Invites Trouble", University of Virginia Library StatLab.
