# %% [markdown]
# # Is OLS biased?
#
# An omitted variable, a mismeasured regressor or two-way causation biases least
# squares. Its residuals cannot show this, because they are always uncorrelated with the
# regressors.
#
# Eric Blankmeyer (2022) proposed a test that uses the residuals of least absolute
# deviations (LAD, or median regression). Find their correlation r with a regressor, and
# divide Fisher's z = atanh(r) by its bootstrap standard error. The result is `zstat`,
# and a value beyond ±1.96 suggests bias, of unknown size and direction.
#
# This page repeats the paper's studies and measures [two limits](#two-limits) of the
# test. The full code is in `bias.py`, beside this page.
#
# ## Three data sets
#
# The first example regresses infant mortality on GDP per head in 193 countries.

# %% tags=["remove-input"]
import warnings
from functools import partial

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
    float_precision=3,
)

# %%
un = tb.load_un().drop_nulls()
un_model = "infant_mortality ~ gdp"
un_test = tb.bias_test(un, un_model, B=2000, seed=1)
print(un_test)

# %% [markdown]
# `conf_low` and `conf_high` bound `zstat`, and `false_negative` is the share of
# resamples in which it is not significant. `bp_p_value` is from the Breusch-Pagan test
# for unequal error spread, which the bias test needs.
#
# The second example (Table 5) regresses log food spending on log total spending,
# `lntotal`, in 5,999 Vietnamese households. The third (Table 7) regresses 28,155
# American men's log wages on years of education, which the paper mislabels "ln
# education".

# %% tags=["remove-input"]
vietnam = tb.load_vietnam()
food_model = "lnrlfood ~ lntotal + hhsize + sex + farm"
food = tb.bias_test(vietnam, food_model, B=2000, seed=1)
by_commune = tb.bias_test(vietnam, food_model, B=2000, seed=1, cluster="commune")
wage_model = "log(wage) ~ education + experience + ethnicity + smsa + region + parttime"
wages = tb.bias_test(tb.load_cps(), wage_model, B=2000, seed=1)
trimmed = tb.bias_test(un, un_model, model="lts", B=2000, seed=1)
un_fit = tb.tidy_fit(un, un_model, se="newey-west").filter(term="gdp")
figures = [
    ("GDP slope", -2.211, un_fit["estimate"].item()),
    ("GDP Newey-West SE", 0.228, un_fit["std_error"].item()),
    ("GDP zstat", -4.200, un_test["zstat"].item()),
    ("GDP false negatives", 0.05, un_test["false_negative"].item()),
    ("lntotal slope", 0.659, food["ols_slope"][0]),
    ("lntotal zstat", -3.667, food["zstat"][0]),
    ("education slope", 0.093, wages["ols_slope"][0]),
    ("education zstat", -5.600, wages["zstat"][0]),
]
print(pl.DataFrame(figures, ["figure", "published", "measured"], orient="row"))

# The text below quotes these.
others = [0.043, 0.056, 0.037, 0.017, 0.218, 0.157, 0.038, -0.050, 0.018, -1.071]
assert np.allclose([*food["ols_slope"][1:], *wages["ols_slope"][1:]], others, 0, 5e-4)
zstats = {"by commune": by_commune["zstat"][0], "LTS": trimmed["zstat"][0]}

# %% [markdown]
# Every slope matches. So do the other published coefficients, to three decimals: 0.043,
# 0.056 and 0.037 for household size, sex and farming in Table 5, and in Table 7, 0.017
# for experience, 0.218 for ethnicity, 0.157 for cities, 0.038, -0.050 and 0.018 for
# regions, and -1.071 for part-time work. The Newey-West standard errors differ because
# the paper's is that of R's `sandwich::NeweyWest`, which prewhitens and chooses its own
# lag.
#
# **Two values of `zstat` do not reproduce.** The gaps are far beyond the noise of 2,000
# resamples, and we do not know their cause. Both remain significant at 5%, though that
# of `lntotal` is only -2.086 when we [resample whole communes](../guides/clusters.md),
# as the survey did. We could not obtain the Texas nursing home data of Tables 4 and 6.
#
# The paper suggests trying a more resistant fit. Least trimmed squares (`model="lts"`)
# fits the half of the rows closest to a line, and takes `zstat` for GDP to -12.95.

# %% tags=["remove-input"] figure="un" alt="Infant mortality and GDP, with three fits"
lines = pl.DataFrame(
    [
        (model.upper(), *tb.tidy_fit(un, un_model, model=model)["estimate"])
        for model in ["ols", "lad", "lts"]
    ],
    {"fit": pl.Enum(["OLS", "LAD", "LTS"]), "intercept": float, "slope": float},
    orient="row",
)
(
    p9.ggplot(un, p9.aes("gdp", "infant_mortality"))
    + p9.geom_point(size=1.2, alpha=0.5)
    + p9.geom_abline(
        p9.aes(intercept="intercept", slope="slope", color="fit"),
        lines,
        size=0.9,
    )
    + p9.scale_color_manual(["#0072B2", "#D55E00", "#009E73"])
    + p9.labs(x="GDP per head ($1,000)", y="Infant deaths per 1,000 births")
    + p9.theme_bw()
    + p9.theme(figure_size=(6.5, 3.8))
)

# %% [markdown]
# The test responds to the fits' disagreement. Blankmeyer suggests that GDP is badly
# measured, but the curve alone could pull them apart.
#
# ## The paper's simulations
#
# The bias comes from an omitted variable in Table 1 and from measurement error in Table
# 2, where the true slope is 1. Table 3 estimates a demand curve of slope -1. Each row
# below averages 2,000 samples of 500 (the paper has 5,000), with the published figures
# in brackets. Here b is the LAD slope, and `zstat` is the mean of z over its standard
# deviation across samples.

# %% tags=["remove-input"]
N_DATASETS = 2000
rng = np.random.default_rng(1)


def run_tests(simulate, runs, formula="y ~ x", **options):
    with warnings.catch_warnings():
        # Equal spread is deliberate in some cells, so skip the warning about it.
        warnings.filterwarnings("ignore", "The Breusch-Pagan")
        tests = [
            tb.bias_test(simulate(rng), formula, seed=rng, **options)
            for _ in range(runs)
        ]
    return pl.concat(test.head(1) for test in tests)


# %% tags=["remove-input"]
def paper_table(number, simulate, published, formula="y ~ x"):
    rows = []
    for (biased, unequal), (b, r, zstat) in published.items():
        cell = partial(simulate, biased=biased, unequal=unequal)
        # This zstat needs no bootstrap, and se="normal" draws no resamples.
        tests = run_tests(cell, N_DATASETS, formula, se="normal")
        rows.append(
            {
                "table": str(number),
                "biased": "yes" if biased else "no",
                "spread": "unequal" if unequal else "equal",
                "b": f"{tests['lad_slope'].mean():.3f} ({b:.3f})",
                "r": f"{tests['r'].mean():.3f} ({r:.3f})",
                "zstat": f"{tests['z'].mean() / tests['z'].std():.3f} ({zstat:.3f})",
            }
        )
    return rows


def omitted_variable(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    v = 0.5 * rng.normal(0, 2, 500) + (0.5 * x if biased else 0)
    return {"x": x, "y": x + v + rng.normal(0, abs(v) if unequal else 1, 500)}


table_1 = paper_table(
    1,
    omitted_variable,
    {
        (True, True): (1.339, 0.182, 4.580),
        (True, False): (1.500, 0.000, -0.014),
        (False, True): (1.000, 0.000, 0.011),
        (False, False): (1.000, 0.000, 0.006),
    },
)


def measurement_error(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    y = x + rng.normal(0, abs(x) if unequal else 1, 500)
    return {"x": x + (rng.normal(size=500) if biased else 0), "y": y}


table_2 = paper_table(
    2,
    measurement_error,
    {
        (True, True): (0.665, 0.138, 2.929),
        (True, False): (0.800, -0.001, -0.022),
        (False, True): (1.002, 0.000, -0.008),
        (False, False): (1.000, 0.000, -0.001),
    },
)


def market(rng, biased, unequal):
    # Income shifts demand and rain shifts supply. The price makes the two equal.
    income, rain, supply_shock = rng.normal(size=(3, 500))
    demand_shock = rng.normal(0, abs(income) if unequal else 1, 500)
    # Demand is -price + income + demand_shock; supply is price + rain + supply_shock.
    price = (income + demand_shock - rain - supply_shock) / 2
    quantity = -price + income + demand_shock
    return {"quantity": quantity, "price": price, "income": income}


table_3 = paper_table(
    3,
    market,
    {(True, True): (-0.699, 0.148, 4.307), (True, False): (-0.481, 0.000, -0.013)},
    "quantity ~ price + income",
)
print(pl.DataFrame(table_1 + table_2 + table_3))

# %% [markdown]
# Our Monte Carlo standard errors are about 0.001 for b and r, and 0.02 to 0.08 for
# `zstat`. Tables 1 and 2 reproduce closely; the worst figure, 0.661, is two to three
# standard errors off. The paper omits the parameters of Table 3, so we chose our own,
# and only the pattern can agree.
#
# ## Two limits
#
# The test really asks whether LAD and OLS estimate the same slope. We ran it on 500
# samples from each of four populations whose true slope is 1. The last two columns are
# the shares significant at 5%, with Monte Carlo standard errors of 0.01 to 0.02.


# %% tags=["remove-input"]
def fan(rng, skewed):
    x = rng.uniform(1, 5, 500)
    noise = rng.exponential(size=500) - 1 if skewed else rng.normal(size=500)
    return {"x": x, "y": x + x * noise}


populations = {
    "biased, unequal spread": partial(omitted_variable, biased=True, unequal=True),
    "biased, equal spread": partial(omitted_variable, biased=True, unequal=False),
    "unbiased, unequal, normal": partial(fan, skewed=False),
    "unbiased, unequal, skewed": partial(fan, skewed=True),
}
print(
    pl.concat(
        run_tests(simulate, N_DATASETS // 4, B=500).select(
            population=pl.lit(name),
            ols_slope=pl.mean("ols_slope"),
            lad_slope=pl.mean("lad_slope"),
            zstat=pl.mean("zstat"),
            test_fires=(pl.col("p_value") < 0.05).mean(),
            breusch_pagan_fires=(pl.col("bp_p_value") < 0.05).mean(),
        )
        for name, simulate in populations.items()
    )
)

# %% [markdown]
# **With equal spread the test has no power.** In the second row OLS and LAD are equally
# wrong, so the test rejects no more often than chance. A small `zstat` does not show
# that OLS is unbiased.
#
# **Skewed errors of unequal spread cause false alarms.** In the last row OLS is
# unbiased, yet the test rejects nine times in ten, because the mean and the median of y
# have different slopes. Wages, spending and death rates are often like this, so plot
# the residuals first.
#
# `tb.bias_test` warns when the Breusch-Pagan test finds no unequal spread. That check
# usually misses spread that grows toward both ends of x, as in the first row.
#
# ## Sources
#
# Eric Blankmeyer (2022), "A bias test for heteroscedastic linear least squares
# regression", [MPRA Paper 116605](https://mpra.ub.uni-muenchen.de/116605/). The [notes
# on the data files](../../data/README.md) credit the three data sets.
