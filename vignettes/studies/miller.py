# %% [markdown]
# # Miller's very numbers
#
# The [first lab](../labs/crime.md) follows Steven V. Miller's post *Bootstrap Your
# Standard Errors in R, the Tidy Way*, but its numbers differ a little from his, because
# R and tidyboot draw different rows from the same seed. `tb.r_seed` draws R's rows.
#
# Miller's output comes from the sampler that R used before version 3.6, which is
# `sample_kind="rounding"`. Leave that argument out to match a current R.

# %%
import tidyboot as tb

crime = tb.load_crime()
formula = "violent ~ poverty + single + metro + white + highschool"

seed = tb.r_seed(8675309, sample_kind="rounding")
fits = tb.fit_each(tb.bootstrap(crime, 1000, seed=seed), formula)
print(fits.select("resample", "term", "estimate", "std_error").head(6))

# %% [markdown]
# That first fit is the one he prints: -1112, 39.0, 35.9, 8.46, -2.74 and 4.71. Here is
# the summary of all 1,000.

# %%
print(tb.summarize_terms(fits))

# %% [markdown]
# The standard errors are within 4% of the lab's, which come from `seed=1`.
# [Coming from R](../guides/from_r.md) sets other R calls beside ours.
