# %% [markdown]
# # Gallery of plots
#
# Each plot function returns a [plotnine](https://plotnine.org) ggplot. A notebook shows
# it, `.show()` opens a window, and `.save("figure.png", dpi=300)` writes a file.

# %%
import plotnine as p9
import polars as pl

import tidyboot as tb

crime = tb.load_crime()
formula = "violent ~ poverty + single + metro"
boots = tb.bootstrap(crime, 2000, seed=1)
fits = tb.fit_each(boots, formula)

# %% [markdown]
# ## Coefficients and their confidence intervals
#
# `plot_terms` draws a coefficient plot, or forest plot.

# %% figure="terms" alt="OLS and bootstrap intervals for three coefficients"
tb.plot_terms(tb.summarize_terms(fits))

# %% [markdown]
# ### Odds ratios
#
# [Odds ratios](../guides/functions.md) get a log axis, with the dashed line at 1.

# %% figure="odds" alt="Odds ratios and their intervals on a log axis"
homes = tb.load_vietnam().with_columns(farms=pl.col("farm") == "yes")
communes = tb.bootstrap(homes, 1000, cluster="commune", seed=1)
farming = "farms ~ lntotal + hhsize"
logits = tb.fit_each(communes, farming, model="logit")
tb.plot_terms(
    tb.summarize_terms(logits, exponentiate=True),
    labels={"lntotal": "Log of spending", "hhsize": "Household size"},
)

# %% [markdown]
# ## The bootstrap distribution
#
# `plot_distribution` draws a histogram of the resampled estimates.

# %% figure="distribution" alt="Histograms of two resampled coefficients"
tb.plot_distribution(fits, terms=["poverty", "single"])

# %% [markdown]
# ### A permutation test
#
# For a [permutation test](../guides/tests.md), it marks the observed value and shades
# the tails that make the p-value.

# %% figure="permutation" alt="A permutation distribution with its tails shaded"
shuffles = tb.permute(crime, "highschool", 9999, seed=1)
tb.plot_distribution(tb.fit_each(shuffles, "violent ~ highschool"))

# %% [markdown]
# ## Predictions with a confidence band
#
# `plot_predictions` draws a pointwise band, which is meant to hold the true mean at any
# one value of the predictor.

# %% figure="predictions" alt="A fitted curve in a 95% confidence band"
grid = {"metro": range(25, 101)}
curves = tb.predict_each(boots, "violent ~ metro + I(metro**2)", grid)
tb.plot_predictions(tb.summarize_terms(curves))

# %% [markdown]
# ### A simultaneous band
#
# This wider band is meant to hold the whole curve at once.

# %% figure="simultaneous" alt="Pointwise and simultaneous bands"
bands = tb.summarize_terms(curves, interval=["percentile", "simultaneous"])
tb.plot_predictions(bands)

# %% [markdown]
# ### Average predictions
#
# It also draws [average predictions](../guides/effects.md) along a column of `at`.

# %% figure="average" alt="The average probability of farming, by household size"
averages = tb.marginal_each(
    communes, farming, model="logit", at={"hhsize": range(1, 11)}
)
tb.plot_predictions(tb.summarize_terms(averages))

# %% [markdown]
# ## Residuals against fitted values
#
# `plot_residuals` reveals unequal spread, or heteroskedasticity.
# `label=` names the five largest residuals.

# %% figure="residuals" alt="Residuals against fitted values"
tb.plot_residuals(crime, formula, label="state")

# %% [markdown]
# ## Coverage in a simulation
#
# `plot_coverage` shows how often each method's 95% interval held the true value in a
# [coverage study](coverage.md#check-your-own-case). The bars show Monte Carlo error.


# %% figure="coverage" alt="Coverage of three intervals against the sample size"
def simulate(rng, n):
    x = rng.lognormal(0, 0.5, n)
    return {"x": x, "y": x + rng.normal(0, x)}


study = tb.coverage_study(
    simulate, {"x": 1}, "y ~ x", scenarios={"n": [20, 50, 100]}, B=499, seed=1
)
tb.plot_coverage(study)

# %% [markdown]
# ## Changing a plot
#
# Add titles, themes and layers with `+`, as for any ggplot.

# %% figure="styled" alt="The fitted curve, restyled"
(
    tb.plot_predictions(tb.summarize_terms(curves))
    + p9.geom_point(p9.aes("metro", "violent"), crime, inherit_aes=False, alpha=0.5)
    + p9.labs(x="People in metro areas, %", y="Violent crimes per 100,000")
    + p9.theme_classic()
    + p9.theme(figure_size=(6.5, 4))
)
