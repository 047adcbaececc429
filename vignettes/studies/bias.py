# %% [markdown]
# # Is OLS biased?
#
# An omitted variable, a mismeasured regressor or two-way causation makes a regressor
# correlated with the error, and then least squares is biased. Its residuals cannot show
# this, because they are uncorrelated with every regressor by construction.
#
# Eric Blankmeyer (2022) proposed looking at the residuals of another fit.
#
# 1. Fit the model by least absolute deviations (LAD), which is median regression.
# 2. Find the correlation r between a regressor and the LAD residuals.
# 3. Take Fisher's z = atanh(r), and divide by its bootstrap standard error.
#
# The result is `zstat`, and a value beyond ±1.96 is read as a sign of bias. It gives
# neither the size nor the direction of the bias. This page repeats the paper's examples
# with `tb.bias_test`, sets the published figures beside ours, and measures
# [two limits](#two-limits) that you should know before using the test.

# %%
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

# %% [markdown]
# ## Income and infant mortality
#
# Infant deaths per 1,000 births, against GDP per head in thousands of dollars, for 193
# countries in 1998.

# %%
un = tb.load_un().drop_nulls()
un_model = "infant_mortality ~ gdp"
un_test = tb.bias_test(un, un_model, B=2000, seed=1)
print(un_test)

# %% [markdown]
# `conf_low` and `conf_high` bound `zstat`, and `false_negative` is the share of
# resamples in which it is not significant. `bp_p_value` is from the Breusch-Pagan test:
# the errors' spread is not constant, which the bias test needs.


# %% tags=["remove-input"]
def side_by_side(figures):
    rows = [(name, *pair) for name, pair in figures.items()]
    print(pl.DataFrame(rows, ["figure", "published", "measured"], orient="row"))


un_fit = tb.tidy_fit(un, un_model, se="newey-west").filter(term="gdp")
side_by_side(
    {
        "OLS slope": (-2.211, un_fit["estimate"].item()),
        "Newey-West SE": (0.228, un_fit["std_error"].item()),
        "zstat": (-4.200, un_test["zstat"].item()),
        "false negatives": (0.05, un_test["false_negative"].item()),
    }
)

# %% [markdown]
# The slope agrees, and so does `zstat`, to within the noise of resampling. The paper
# puts false negatives under 5%, and we find them right at that bound. The standard
# errors differ because 0.228 is what R's `sandwich::NeweyWest` gives, with prewhitening
# and its own choice of lag. `tb.tidy_fit` does no prewhitening.
#
# ### With least trimmed squares
#
# The paper suggests that a more resistant fit may detect bias better than LAD. Least
# trimmed squares (LTS) fits the half of the rows that lie closest to a line. The paper
# gives no LTS figure for these data.

# %%
print(tb.bias_test(un, un_model, model="lts", B=2000, seed=1))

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
# The signal is about three times as strong with LTS. The figure shows what the test is
# responding to: the three fits disagree about the slope. Blankmeyer suggests that GDP
# is badly measured. But the relation is also plainly curved, and that alone can pull
# the fits apart. The test cannot say which cause is at work.
#
# ## Food spending in Vietnam
#
# Table 5 of the paper regresses log food spending on log total spending for 5,999
# households. A household decides the two together, so OLS may be biased.

# %%
vietnam = tb.load_vietnam()
food_model = "lnrlfood ~ lntotal + hhsize + sex + farm"
food = tb.bias_test(vietnam, food_model, B=2000, seed=1)
by_commune = tb.bias_test(vietnam, food_model, B=2000, seed=1, cluster="commune")

# %% tags=["remove-input"]
published = [0.659, 0.043, 0.056, 0.037]
slopes = zip(published, food["ols_slope"], strict=True)
side_by_side(
    {
        **dict(zip(food["term"], slopes, strict=True)),
        "zstat for lntotal": (-3.667, food["zstat"][0]),
        "the same, drawing communes": (None, by_commune["zstat"][0]),
    }
)

# %% [markdown]
# The four coefficients match, but **`zstat` does not**: we get about -2.3 against the
# published -3.667. That is far beyond the noise of 2,000 resamples, and we do not
# know its cause. The result is still significant at 5%, but only just, and more
# narrowly still when we [resample whole communes](../guides/clusters.md), as the survey
# sampled them.
#
# ## Earnings in the United States
#
# Table 7 regresses log weekly wages on years of education for 28,155 men. Ability is
# the classic omitted variable. (The paper's table labels the regressor "ln education",
# but its coefficient is that of plain years.)

# %%
wage_model = "log(wage) ~ education + experience + ethnicity + smsa + region + parttime"
wages = tb.bias_test(tb.load_cps(), wage_model, B=2000, seed=1)

# %% tags=["remove-input"]
published = [0.093, 0.017, 0.218, 0.157, 0.038, -0.050, 0.018, -1.071]
slopes = zip(published, wages["ols_slope"], strict=True)
side_by_side(
    {
        **dict(zip(wages["term"], slopes, strict=True)),
        "zstat for education": (-5.600, wages["zstat"][0]),
    }
)

# %% [markdown]
# Again every coefficient matches and `zstat` is smaller than published, about -4.5
# against -5.600. Here the conclusion is the same either way.
#
# The paper's other two examples (Tables 4 and 6) use a 2002 report on Texas nursing
# homes. We could not obtain those data, so they are not repeated here.
#
# ## The paper's simulations
#
# Tables 1 and 2 cross bias (or none) with unequal error spread (or equal), in
# samples of 500 with a true slope of 1. The paper reports the mean LAD slope b, the
# mean r, and as `zstat` the mean of z over its standard deviation across samples. That
# needs no bootstrap, so we pass `se="normal"`, which draws no resamples. We use 2,000
# samples a cell to the paper's 5,000. The columns headed ± are our Monte Carlo standard
# errors; the published figures have their own, about two thirds as large.


# %%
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


def paper_table(simulate, published, formula="y ~ x"):
    rows, root_n = [], np.sqrt(N_DATASETS)
    for (biased, unequal), (b, r, zstat) in published.items():
        cell = partial(simulate, biased=biased, unequal=unequal)
        tests = run_tests(cell, N_DATASETS, formula, se="normal")
        ratio = tests["z"].mean() / tests["z"].std()
        rows.append(
            {
                "biased": biased,
                "unequal": unequal,
                "paper b": b,
                "b": tests["lad_slope"].mean(),
                "b ±": tests["lad_slope"].std() / root_n,
                "paper r": r,
                "r": tests["r"].mean(),
                "r ±": tests["r"].std() / root_n,
                "paper zstat": zstat,
                "zstat": ratio,
                "zstat ±": np.sqrt(1 + ratio**2 / 2) / root_n,
            }
        )
    print(pl.DataFrame(rows))


# %% [markdown]
# ### Table 1: an omitted variable
#
# y depends on x and on v, which the model leaves out. That biases the slope when v is
# correlated with x.


# %%
def omitted_variable(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    v = 0.5 * rng.normal(0, 2, 500) + (0.5 * x if biased else 0)
    return {"x": x, "y": x + v + rng.normal(0, abs(v) if unequal else 1, 500)}


paper_table(
    omitted_variable,
    {
        (True, True): (1.339, 0.182, 4.580),
        (True, False): (1.500, 0.000, -0.014),
        (False, True): (1.000, 0.000, 0.011),
        (False, False): (1.000, 0.000, 0.006),
    },
)

# %% [markdown]
# ### Table 2: measurement error
#
# y depends on x, but we see x plus noise, which pulls the slope toward zero.


# %%
def measurement_error(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    y = x + rng.normal(0, abs(x) if unequal else 1, 500)
    return {"x": x + (rng.normal(size=500) if biased else 0), "y": y}


paper_table(
    measurement_error,
    {
        (True, True): (0.665, 0.138, 2.929),
        (True, False): (0.800, -0.001, -0.022),
        (False, True): (1.002, 0.000, -0.008),
        (False, False): (1.000, 0.000, -0.001),
    },
)

# %% [markdown]
# All eight cells reproduce closely. The figure that is furthest off, for its Monte
# Carlo error, is b in the first row of Table 2: 0.661 against 0.665, which is between
# two and three standard errors. In both tables `zstat` is large only in the first row.
# In the second row the slope is just as plainly biased, and `zstat` is near zero.
#
# ### Table 3: supply and demand
#
# The paper estimates a demand curve whose true slope is -1, but does not give the
# market's other parameters. So this market is our own, and only the pattern can be
# compared. Income shifts demand, rain shifts supply, and the price settles where the
# two are equal. A shock to demand raises the price, which is the source of the bias.


# %%
def market(rng, biased, unequal):
    income, rain, supply_shock = rng.normal(size=(3, 500))
    demand_shock = rng.normal(0, abs(income) if unequal else 1, 500)
    # Demand is -price + income + demand_shock; supply is price + rain + supply_shock.
    price = (income + demand_shock - rain - supply_shock) / 2
    quantity = -price + income + demand_shock
    return {"quantity": quantity, "price": price, "income": income}


paper_table(
    market,
    {(True, True): (-0.699, 0.148, 4.307), (True, False): (-0.481, 0.000, -0.013)},
    "quantity ~ price + income",
)

# %% [markdown]
# The numbers differ, as they must, and the pattern is the paper's. The slope is far
# from -1 in both rows, and the test notices only when the spread is unequal.
#
# ## Two limits
#
# The test really asks whether LAD and OLS estimate the same slope. They can agree and
# both be wrong, and they can differ when OLS is right. To see how often that matters,
# run the test as you would on real data, bootstrap included, on 500 samples from each
# of four populations. The true slope is 1 in all of them.


# %%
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
# The slopes and `zstat` are means, and the last two columns are the shares of samples
# significant at 5%, with Monte Carlo standard errors of 0.01 to 0.02. In the first and
# third rows the test does its job. The other two are its limits.
#
# **With equal spread it has no power.** In the second row OLS averages 1.5 for a true
# slope of 1. LAD is wrong by the same amount, so the test fires no more often than
# chance. A small `zstat` does not clear OLS.
#
# **Skewed errors of unequal spread set it off.** In the last row OLS is unbiased, yet
# the test fires about nine times in ten. OLS follows the mean of y and LAD its median,
# and with such errors the two have different slopes. Wages, spending and death rates
# are often skewed in this way, so a large `zstat` does not convict OLS either. Plot the
# residuals first.
#
# `tb.bias_test` warns when the Breusch-Pagan test finds no unequal spread. That check
# is rough. It looks for spread that rises or falls with x, so it usually misses the
# first row's, which grows toward both ends.
#
# ## Sources
#
# Eric Blankmeyer (2022), "A bias test for heteroscedastic linear least squares
# regression", [MPRA Paper 116605](https://mpra.ub.uni-muenchen.de/116605/). The
# [notes on the data files](../../data/README.md) credit the three data sets.
