# %% [markdown]
# # Testing a hypothesis by simulation
#
# Could chance alone have produced a result? Suppose that there is no effect: that is
# the *null hypothesis*. Make many data sets in which it is true, and compute your
# statistic on each. Those values are the *null distribution*, and the *p-value* is the
# share of them that are at least as extreme as yours.
#
# ## A permutation test
#
# In this made-up experiment, 24 students were assigned at random to take notes, take
# quizzes or do neither before an exam. We first compare quizzes with the control group.
# If quizzes make no difference, each student would have had the same score in either
# group. So `permute` shuffles the labels, and `fit_each` finds the difference in means
# after each shuffle.

# %%
import numpy as np
import polars as pl

import tidyboot as tb

control = [62, 71, 58, 66, 75, 69, 60, 73]
notes = [70, 64, 77, 61, 72, 68, 79, 65]
quiz = [78, 69, 84, 72, 66, 81, 75, 77]
group = ["control"] * 8 + ["notes"] * 8 + ["quiz"] * 8
students = pl.DataFrame({"group": group, "score": control + notes + quiz})

two = students.filter(pl.col("group") != "notes")
shuffles = tb.permute(two, "group", 9999, seed=1)
null_fits = tb.fit_each(shuffles, "score ~ group")
print(tb.summarize_terms(null_fits))

# %% alt="The null distribution of the difference in means, with both tails shaded"
tb.plot_distribution(null_fits)

# %% [markdown]
# The quiz group scored 8.5 points more. About 2% of the shuffles give a difference that
# large in either direction (p = 0.019), so we reject the null hypothesis at the 5%
# level. The p-value is not the probability that the null hypothesis is true, and it
# does not measure the size of the effect.
#
# ## A bootstrap distribution is not a null distribution
#
# To say how large the effect is, bootstrap each group.

# %% alt="The bootstrap distribution of the difference in means, centred on 8.5"
boots = tb.bootstrap(two, 9999, strata="group", seed=1)
boot_fits = tb.fit_each(boots, "score ~ group")
tb.plot_distribution(boot_fits, interval="widened")

# %% [markdown]
# Shuffling breaks the link between group and score, so the null distribution is centred
# on zero. The bootstrap keeps each score with its group, so it is centred on our
# estimate, and gives a 95% confidence interval of about 2 to 15 points. The interval
# and the test usually agree about zero, but can differ in a close case.
#
# ## A simulated null
#
# A die shows 17 sixes in 60 rolls. Is it fair? There are no labels to shuffle, so
# `simulate_null` rolls a fair die 60 times, over and over. The chi-square statistic
# measures how far the six counts are from the expected 10 each.

# %%
rolls = {"face": [1, 2, 3, 4, 5, 6], "n": [7, 9, 8, 11, 8, 17]}
fair = tb.Proportions("face", dict.fromkeys(rolls["face"], 1 / 6))
simulated = tb.simulate_null(rolls, fair, 9999, frequency="n", seed=1)
die_fits = tb.map_each(simulated, tb.chi_square("face"))
print(tb.summarize_terms(die_fits))

# %% alt="The null distribution of chi-square, with its upper tail shaded"
tb.plot_distribution(die_fits)

# %% [markdown]
# Only the *upper tail* counts (`alternative: greater`), because too many of a face and
# too few both make chi-square larger. A fair die strays this far about a quarter of the
# time, so we do not reject. That does not prove the die fair: 60 rolls can miss a real
# bias.
#
# ## One test for a factor
#
# Do the three groups of students differ at all? The factor `group` now has two
# coefficients, and `joint_test` tests both at once, much like a one-way ANOVA. Its F
# statistic, like chi-square, is tested in the upper tail.

# %%
all_fits = tb.fit_each(tb.permute(students, "group", 9999, seed=1), "score ~ group")
print(tb.joint_test(all_fits, "group"))

# %% [markdown]
# There is evidence that the groups differ (p = 0.04). This test does not say which do.
#
# ## Many tests at once
#
# At the 5% level, about one true null hypothesis in 20 is rejected. To see that, we
# test the correlation of `score` with each of 20 columns of random numbers.

# %%
noise = pl.DataFrame(np.random.default_rng(1).normal(size=(24, 20)))
correlations = {name: pl.corr("score", name) for name in noise.columns}
shuffled = tb.permute(students.hstack(noise), "score", 9999, seed=1)
noise_fits = tb.map_each(shuffled, **correlations)
adjusted = tb.summarize_terms(noise_fits, adjust="holm")
print(adjusted.sort("p_value").head(3))

# %% [markdown]
# Two columns of pure noise have p-values below 0.05. Holm's `p_adjusted` allows for all
# 20 tests, and keeps the chance of *any* false rejection to at most 5%. By that measure
# nothing is significant. Adjust for every test that you ran, not only those you report.
#
# [Hypothesis tests](../guides/tests.md) has recipes for other questions.
#
# ## Exercises
#
# 1. Summarize `null_fits` with `alternative="greater"`. What happens to the p-value?
#    Why must you choose the side before you see the data?
# 2. Compare `notes` with `control`, by a test and by a widened interval. Have you shown
#    that notes are useless?
# 3. Double each of the die's counts. The shares are the same, so why does the p-value
#    change?
# 4. Test only the sixes, 17 against 43, with `tb.Proportions("six", 1 / 6)` and
#    `pl.mean("six")`. Why is this unfair if you chose that face after looking?
# 5. What is the chance that at least one of 20 independent tests of true null
#    hypotheses has p < 0.05?
#
# To check your answers: (1) p halves, to 0.01; (2) p = 0.41, with an interval from -4
# to 10; (3) p = 0.02; (4) p = 0.03; (5) 1 - 0.95^20 = 0.64.
