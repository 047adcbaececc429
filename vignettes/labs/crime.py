# %% [markdown]
# # Bootstrap standard errors for a regression
#
# The standard errors that OLS reports assume that every error has the same variance.
# In this lab that assumption fails, so we resample the data, refit the model, and see
# how much the coefficients move.
#
# The example is from Steven V. Miller's post *Bootstrap Your Standard Errors in R, the
# Tidy Way*, [whose numbers we can reproduce](../guides/from_r.md#millers-very-numbers).
# The data, from
# Agresti and Finlay's *Statistical Methods for the Social Sciences*, describe the 50 US
# states and DC around 1993.
#
# ## The OLS fit
#
# `violent` is violent crimes per 100,000 people. The predictors are the percentages of
# people who are in `poverty`, live in `metro` areas, are `white` and finished
# `highschool`, and of families with a `single` parent.

# %%
import polars as pl

import tidyboot as tb

crime = tb.load_crime()
formula = "violent ~ poverty + single + metro + white + highschool"
print(tb.tidy_fit(crime, formula))

# %% [markdown]
# The OLS intervals for `poverty`, `single` and `metro` all lie above zero.
#
# ## Is the variance constant?
#
# If it is, the predictors should not explain the squared residuals. The Breusch-Pagan
# test asks whether they do.

# %%
print(tb.breusch_pagan(crime, formula))

# %% alt="Residuals against fitted values, with the five largest labelled"
tb.plot_residuals(crime, formula, label="state")

# %% [markdown]
# The test rejects constant variance (p = 0.009), and the four largest residuals all
# belong to high fitted values. This is *heteroskedasticity*. It does not bias the
# coefficients, but it makes their OLS standard errors unreliable.
#
# ## Step 1: resample
#
# A resample is 51 rows drawn from our 51 at random, *with replacement*. `bootstrap`
# stacks 1,000 of them in one frame of 51,000 rows.

# %%
boots = tb.bootstrap(crime, 1000, seed=1)
first = boots.filter(resample=1)
print(first["state"].sort().str.join(" ").item())

# %% [markdown]
# The first resample drew Vermont (VT) four times, and missed 18 states. A typical
# resample leaves out a little over a third of the rows.
#
# ## Step 2: fit each resample
#
# `fit_each` runs the regression 1,000 times, and returns a row for each resample and
# term.

# %%
fits = tb.fit_each(boots, formula)
white = fits.filter(term="white")
print(white.select("resample", "estimate").head(3))
print(round(white["estimate"].std(), 2))

# %% [markdown]
# The coefficient of `white` differs from one resample to the next. The standard
# deviation of its 1,000 estimates, 5.38, *is* its bootstrap standard error.
#
# ## Step 3: summarize
#
# `summarize_terms` does the same for every term.

# %%
summary = tb.summarize_terms(fits)
print(summary)

# %% [markdown]
# - `estimate` is from the original data, and `bias` is the mean of the resampled
#   estimates minus it.
# - `se_ratio` is `boot_se / ols_se`. It is 1.6 for `single` and 1.9 for `white`.
# - `conf_low` and `conf_high` enclose the middle 95% of the resampled estimates. This
#   is the *percentile interval*, and `p_value` is below 0.05 when it excludes zero.
# - `mc_error`, the Monte Carlo error, is roughly how far `boot_se` would move with
#   another seed.
# - `df_effective`, the effective degrees of freedom, is small when a standard error
#   depends on only a few rows, as that of `white` does.
#
# The note says that most of these intervals are too narrow, so we draw no conclusions
# until [we have followed it](#the-analysis-to-publish).

# %% figure="terms" alt="OLS and bootstrap intervals for the five predictors"
plot = tb.plot_terms(summary)
plot.save("crime_terms.png", verbose=False)
print("Saved crime_terms.png")
plot

# %% [markdown]
# We know much less about `single` and `white` than OLS claimed. Their intervals are
# also lopsided, because their resampled estimates are skewed.

# %% alt="Histograms of the resampled coefficients of single and white"
tb.plot_distribution(fits, terms=["single", "white"])

# %% [markdown]
# ## Which states make `white` so uncertain?
#
# The two humps for `white` suggest that it depends on whether a certain row was drawn.
# `row_influence` gives the estimate and its standard error without each row, starting
# with the largest change in standard error. It draws 10,000 resamples of its own.

# %%
influence = tb.row_influence(crime, formula, seed=1)
top = influence.filter(term="white").head(3)
print(top.select("state", "estimate_without", "boot_se", "boot_se_without"))

# %% [markdown]
# Hawaii (HI) is only 41% white and has little violent crime, which goes against the
# other states. Without it the coefficient moves from -4.5 to -13.0, so resamples that
# miss Hawaii make the left hump. That is no reason to drop it. It tells us that the
# coefficient depends heavily on one row, which the OLS standard error hides.
#
# ## Predictions
#
# Miller suggests predicting violent crime as poverty varies, with the other predictors
# at their means. `predict_each` takes the place of `fit_each`. The band is for the
# *average* of such states; one state could lie well outside it.

# %% alt="Predicted violent crime against poverty, in a 95% band"
means = crime.select("single", "metro", "white", "highschool").mean()
new_data = pl.DataFrame({"poverty": range(8, 27)}).join(means, how="cross")
predicted = tb.predict_each(boots, formula, new_data)
tb.plot_predictions(tb.summarize_terms(predicted, interval="widened"), "poverty")

# %% [markdown]
# ## The analysis to publish
#
# The note advised `interval="widened"`, which
# [allows for a small sample](../guides/choosing.md) and for rows such as Hawaii. We
# also take 50,000 resamples, because even with 10,000 the seed decides whether the
# interval for `poverty` includes zero.

# %%
many = tb.bootstrap(crime, 50_000, seed=1)
final = tb.summarize_terms(tb.fit_each(many, formula), interval="widened")
print(final.select("term", "estimate", "boot_se", "conf_low", "conf_high", "p_value"))

# %% [markdown]
# - `metro` is clear of zero. With the other predictors fixed, one more percentage point
#   goes with 3 to 13 more violent crimes per 100,000 people.
# - `poverty` excludes zero, but only just (p = 0.047).
# - `single` is **not** clear of zero (p = 0.06), although OLS put it five standard
#   errors away. These data allow anything from no association to a very large one.
# - `white` and `highschool` are not clear of zero either.
#
# These are associations among states, and do not show causes.
# [A reproducible report](../guides/report.md) shows how to turn `final` into a table
# and a methods sentence. The [second lab](testing.md) is on hypothesis tests.
#
# ## Exercises
#
# 1. Rerun the three steps with other seeds. Does `boot_se` move by about `mc_error`?
#    How many resamples would halve `mc_error`?
# 2. The chance that a resample lacks Hawaii is (50/51)^51. Work it out, and compare it
#    with the share in `boots`.
# 3. Which states move the coefficient of `single` most? Look in `influence`, then in
#    the residual plot. Does an influential state need a large residual?
# 4. Model `log(violent)` instead. What happens to the Breusch-Pagan test and to
#    `se_ratio`?
# 5. Miller's 90% intervals are the estimate ± 1.645 bootstrap standard errors. Work
#    out the one for `white`, and compare it with `tb.summarize_terms(fits, level=0.9)`.
#    Use the histogram to say why only one of them includes zero.
