# %% [markdown]
# # Bootstrap standard errors for a regression
#
# The standard errors that OLS reports assume that every observation's error has the
# same variance. In this lesson that assumption fails, so we get standard errors another
# way: resample the data, refit the model, and see how much the coefficients move.
#
# The example is from Steven V. Miller's post *Bootstrap Your Standard Errors in R, the
# Tidy Way*. The data, from Agresti and Finlay's *Statistical Methods for the Social
# Sciences*, describe the 50 US states and DC around 1993. [Another
# page](../guides/from_r.md#millers-very-numbers) repeats his very numbers.
#
# ## The OLS fit
#
# `violent` is violent crimes per 100,000 people. The predictors are the percentages of
# people who are in `poverty`, live in `metro` areas, are `white` and finished
# `highschool`, and of families with a `single` parent.

# %%
from importlib.util import find_spec

import polars as pl

import tidyboot as tb

crime = tb.load_crime()
formula = "violent ~ poverty + single + metro + white + highschool"
print(tb.tidy_fit(crime, formula))

# %% [markdown]
# Poverty, single parents and metro living go with more violent crime. Keep an eye on
# `white`: its coefficient is -4.5, with a standard error of 2.8.
#
# ## Is the variance constant?
#
# The Breusch-Pagan test asks whether the predictors explain the squared residuals. If
# the variance is constant, they should not.

# %%
print(tb.breusch_pagan(crime, formula))

# %% alt="Residuals against fitted values, with the five largest labelled"
tb.plot_residuals(crime, formula, label="state")

# %% [markdown]
# The test rejects constant variance (p = 0.009), and the plot agrees: the four largest
# residuals all belong to high fitted values. This is *heteroskedasticity*. It does not
# bias the coefficients, but it makes their OLS standard errors unreliable.
#
# ## Step 1: resample
#
# A resample is 51 rows drawn from our 51 at random, *with replacement*. `bootstrap`
# stacks 1,000 of them in one frame of 51,000 rows. Here is the end of the first one,
# sorted by state.

# %%
boots = tb.bootstrap(crime, 1000, seed=1)

first = boots.filter(pl.col("resample") == 1).sort("state")
print(first.select("resample", "source_row", "state", "violent", "white").tail(10))
print(first["state"].n_unique(), "different states in", first.height, "rows")

# %% [markdown]
# Vermont was drawn four times, and 18 states were not drawn at all. That is typical:
# each resample leaves out a little over a third of the rows.
#
# ## Step 2: fit each resample
#
# `fit_each` runs the regression 1,000 times, and returns a row for each resample and
# term. The coefficient of `white` differs from one resample to the next.

# %%
fits = tb.fit_each(boots, formula)

white = fits.filter(pl.col("term") == "white")
print(white.select("resample", "term", "estimate").head(5))
print(f"Standard deviation of all 1,000 estimates: {white['estimate'].std():.3f}")

# %% [markdown]
# That standard deviation *is* the bootstrap standard error.
#
# ## Step 3: summarize
#
# `summarize_terms` does the same for every term.

# %%
summary = tb.summarize_terms(fits)
print(summary)

# %% [markdown]
# - `estimate` is the original fit. The bootstrap does not change it.
# - `se_ratio` is `boot_se / ols_se`.
# - `conf_low` and `conf_high` enclose the middle 95% of the resampled estimates, and
#   `p_value` is below 0.05 when they exclude zero.
# - `bias` is the mean of the resampled estimates less the original one.
# - `mc_error` is roughly how far `boot_se` would move with another seed.
# - `df_effective` says roughly how many rows carry each estimate.
# - The note says that most of these intervals are too narrow. We follow it
#   [at the end](#the-analysis-to-publish).
#
# Every bootstrap standard error is larger than the OLS one: 1.6 times as large for
# `single`, and 1.9 times for `white`.

# %% figure="terms" alt="OLS and bootstrap intervals for the five predictors"
plot = tb.plot_terms(summary)
plot.save("crime_terms.png", dpi=150, verbose=False)
print("Saved the plot as crime_terms.png in the working directory.")
plot

# %% [markdown]
# We know much less about `single` and `white` than OLS claimed. Their intervals are
# also lopsided, as the histograms of the resampled estimates explain.

# %% alt="Histograms of the resampled coefficients of single and white"
tb.plot_distribution(fits, terms=["single", "white"])

# %% [markdown]
# ## Which states make `white` so uncertain?
#
# The two humps for `white` suggest that it hangs on whether a certain row was drawn.
# `row_influence` gives the estimate and its standard error without each row, largest
# change in standard error first. It draws 10,000 resamples of its own.

# %%
influence = tb.row_influence(crime, formula, seed=1)
print(influence.filter(pl.col("term") == "white").head(4))

# %% [markdown]
# Hawaii stands out. It is only 41% white and has little violent crime, which goes
# against the other states. Without it the coefficient moves from -4.5 to -13.0, and its
# bootstrap standard error falls by 21%. Split our resamples by whether they drew
# Hawaii, and the two humps come apart:

# %%
drew = boots.group_by("resample").agg(has_hawaii=(pl.col("state") == "HI").any())
print(
    white.join(drew, on="resample")
    .group_by("has_hawaii")
    .agg(resamples=pl.len(), mean_estimate=pl.col("estimate").mean().round(1))
    .sort("has_hawaii")
)

# %% [markdown]
# And what does OLS say without Hawaii?

# %%
without = tb.tidy_fit(crime.filter(pl.col("state") != "HI"), formula)
print(without.filter(pl.col("term") == "white"))

# %% [markdown]
# Its standard error *rises* to 4.5, about the same as the bootstrap's 4.3, so this one
# state accounts for the whole difference. That is no reason to drop Hawaii. It tells us
# that the coefficient leans heavily on one row, which OLS took for precision.
#
# ## Predictions
#
# Miller closes with a suggestion: predict violent crime with poverty one standard
# deviation either side of its mean, and the other predictors at their means.
# `predict_each` takes the place of `fit_each`, and we use the interval that the note
# advised.

# %%
others = crime.select("single", "metro", "white", "highschool").mean()
mean, sd = crime["poverty"].mean(), crime["poverty"].std()


def predict_at(poverty):
    new_data = pl.DataFrame({"poverty": poverty}).join(others, how="cross")
    predicted = tb.predict_each(boots, formula, new_data)
    return tb.summarize_terms(predicted, interval="widened")


predictions = predict_at([mean - sd, mean + sd])
columns = ["poverty", "estimate", "boot_se", "conf_low", "conf_high"]
print(predictions.select(pl.col(columns).round(1)))

# %% [markdown]
# As poverty goes from 9.7% to 18.8%, the prediction goes from about 490 to about 730
# crimes per 100,000. More values of poverty give a band. It is for the *average* of
# such states; one state could lie well outside it.

# %% alt="Predicted violent crime against poverty, in a 95% band"
tb.plot_predictions(predict_at(range(8, 27)), "poverty")

# %% [markdown]
# ## The analysis to publish
#
# The note under our summary advised `interval="widened"`, which
# [allows for a small sample](../guides/choosing.md) and for rows such as Hawaii. For
# results that others will read, we also raise the number of resamples to 10,000.

# %%
many = tb.bootstrap(crime, 10_000, seed=1)
final = tb.summarize_terms(tb.fit_each(many, formula), interval="widened")
print(final.select("term", "estimate", "boot_se", "conf_low", "conf_high", "p_value"))

# %% [markdown]
# The interval for `single` now includes zero (p = 0.06), although OLS put the estimate
# five standard errors from it. That does not show that there is no association: these
# 51 rows allow anything from none to a very large one. `poverty` is borderline, and
# only `metro` is well clear of zero.
#
# The summary's `.style` is a Great Tables table, if that package is installed. A
# notebook shows it, and `.as_raw_html()` or `.as_latex()` exports it.

# %%
report = final.select(
    pl.col("term").alias("Term"),
    pl.col("estimate").alias("Estimate"),
    pl.col("ols_se").alias("OLS SE"),
    pl.col("boot_se").alias("Bootstrap SE"),
    pl.col("conf_low").alias("2.5%"),
    pl.col("conf_high").alias("97.5%"),
)
table = None
if find_spec("great_tables"):
    table = (
        report.style.tab_header("Violent crimes per 100,000 people, US states, 1993")
        .fmt_number(report.columns[1:], decimals=2)
        .tab_source_note("n = 51. Widened intervals from 10,000 case resamples.")
    )
table

# %% [markdown]
# ## Exercises
#
# 1. Rerun the three steps with other seeds. Does `boot_se` move by about `mc_error`?
#    How many resamples would halve `mc_error`?
# 2. The chance that a resample lacks Hawaii is (50/51)^51. Work it out, and compare it
#    with the counts above.
# 3. Which states move the coefficient of `single` most? Look in `influence`, then in
#    the residual plot. Does an influential state need a large residual?
# 4. Model `log(violent)` instead. What happens to the Breusch-Pagan test and to
#    `se_ratio`?
# 5. Miller's 90% intervals are the estimate ± 1.645 bootstrap standard errors. Work
#    out the one for `white`, and compare it with `tb.summarize_terms(fits, level=0.9)`.
#    Use the histogram to say why only one of them includes zero.
