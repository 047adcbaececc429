"""Each test uses the right tail, and none is given that could not be passed."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tidyboot as tb

pytestmark = pytest.mark.filterwarnings("error::tidyboot.TidybootWarning")
RNG = np.random.default_rng(1)
DATA = pl.DataFrame(
    {
        "g": np.repeat(list("abcd"), 15),
        "x": RNG.normal(size=60),
        "y": RNG.lognormal(size=60),
        "event": [1, 0, 0, 0, 0, 0, 0, 0, 0, 0] * 6,
    }
)
x, y, g = pl.col("x"), pl.col("y"), pl.col("g")
MEANS = x.mean().over("g")
INF = math.inf


def anova(rows):
    return stats.f_oneway(*(part["x"] for part in rows.partition_by("g")))


def printed(table):
    return " ".join(str(table).split())


def test_each_row_has_its_own_tail():
    fits = tb.fit_each(tb.permute(DATA, "g", 1999, seed=1), "x ~ g", glance=True)
    table = tb.summarize_terms(fits)
    row = table.filter(term="r_squared").row(0, named=True)
    assert row["p_value"] == pytest.approx(anova(DATA).pvalue, abs=0.04)
    assert (row["alternative"], table["alternative"][0]) == ("greater", "two-sided")
    assert "alternative" not in tb.summarize_terms(fits, alternative="two-sided")
    bins = tb.plot_distribution(fits, terms="r_squared").data
    shaded = (bins["in_tail"] * (bins["right"] - bins["left"])).sum()
    assert shaded == pytest.approx(row["p_value"], abs=0.01)


@pytest.mark.parametrize(
    "statistic", [((MEANS - x.mean()) ** 2).sum(), lambda rows: anova(rows).statistic]
)
def test_a_statistic_like_f_is_told_its_tail(statistic):
    fits = tb.map_each(tb.permute(DATA, "g", 499, seed=1), f=statistic)
    with pytest.warns(tb.TidybootWarning, match="alternative='greater'"):
        tb.summarize_terms(fits)
    tb.summarize_terms(fits, alternative="two-sided")
    p_value = tb.summarize_terms(fits, alternative="greater")["p_value"][0]
    assert p_value == pytest.approx(anova(DATA).pvalue, abs=0.07)


def test_other_skewed_statistics_are_left_two_sided():
    a, b, event = (
        y.filter(g == "a"),
        y.filter(g != "a"),
        pl.col("event").filter(g == "a"),
    )
    fits = tb.map_each(
        tb.permute(DATA, "g", 999, seed=1),
        count=event.sum(),
        share=event.mean(),
        mean=a.mean(),
        means=a.mean() / b.mean(),
        variances=a.var() / b.var(),
    )
    assert "alternative" not in tb.summarize_terms(fits)


@pytest.mark.parametrize(
    ("statistic", "limits"),
    [
        (x.std(), (0, INF)),
        (pl.corr("x", "y"), (-1, 1)),
        (pl.mean("event"), (0, 1)),
        (100 * (x > 0).mean(), (0, 100)),
        ((x > 0).mean() - pl.mean("event"), (-1, 1)),
        (MEANS.max() - MEANS.min(), (0, INF)),
        (x.quantile(0.75) - x.quantile(0.25), (0, INF)),
        (y.mean(), (-INF, INF)),
        (y.max(), (-INF, INF)),
        (y.std() / y.mean(), (-INF, INF)),
        (lambda rows: np.ptp(rows["x"].to_numpy()), (0, INF)),
        (lambda rows: abs(rows["x"].mean() - rows["y"].mean()), (0, INF)),
        (lambda rows: rows["y"].mean() - rows["x"].mean(), (-INF, INF)),
        (lambda rows: rows["y"].mean() + 273, (-INF, INF)),
        (lambda rows: np.log(rows["y"].to_numpy() + 2).mean(), (-INF, INF)),
        (lambda rows: rows["y"].mean() / (rows["x"].mean() + 5), (-INF, INF)),
        (lambda rows: stats.kurtosis(rows["y"]), (-INF, INF)),
    ],
)
def test_ranges_and_the_nulls_that_cannot_be_crossed(statistic, limits):
    fits = tb.map_each(tb.bootstrap(DATA, 60, seed=1), s=statistic)
    assert (fits["term_minimum"][0], fits["term_maximum"][0]) == limits
    table = tb.summarize_terms(fits, level=0.8)
    assert (table["p_value"][0] is None) == (limits[0] == 0)
    assert ("tb.permute" in str(table)) == (limits[0] == 0)


def test_derived_terms_have_ranges():
    boots, derive = tb.bootstrap(DATA, 200, seed=1), {"size": x.abs(), "twice": 2 * x}
    after = tb.derive_terms(tb.fit_each(boots, "y ~ x"), **derive)
    for fits in (after, tb.fit_each(boots, "y ~ x", derive=derive)):
        table = tb.summarize_terms(fits)
        assert table.filter(pl.col("p_value").is_null())["term"].to_list() == ["size"]
        assert tb.summarize_terms(fits, null=0.1)["p_value"].null_count() == 0


def test_a_limit_that_the_resamples_pass_is_ignored():
    fits = tb.map_each(tb.bootstrap(DATA, 200, seed=1), x.mean())
    claimed = tb.summarize_terms(fits.with_columns(term_minimum=0.0))
    assert claimed["p_value"][0] == tb.summarize_terms(fits)["p_value"][0]


def test_few_events_against_a_rate():
    fits = tb.map_each(tb.bootstrap(DATA, 500, seed=1), pl.mean("event"))
    with pytest.warns(tb.TidybootWarning, match="simulate_null"):
        tb.summarize_terms(fits, null=0.2)
    many = tb.map_each(tb.bootstrap(DATA, 500, seed=1), (x > 0).mean())
    assert tb.summarize_terms(many, null=0.5)["p_value"][0] > 0.05


def test_parametric_resamples_of_a_null():
    def fits(rate):
        scheme = tb.Parametric(
            lambda _, rng: pl.DataFrame({"h": rng.binomial(1, rate, 40)})
        )
        boots = tb.bootstrap({"h": [1] * 24 + [0] * 16}, 500, method=scheme, seed=1)
        return tb.map_each(boots, pl.mean("h"))

    with pytest.warns(tb.TidybootWarning, match="centred on the null.*simulate_null"):
        tb.summarize_terms(fits(0.5), null=0.5)
    assert tb.summarize_terms(fits(0.6), null=0.5)["p_value"][0] > 0.1


def test_a_simulated_null_says_what_it_tests():
    fits = tb.fit_each(tb.permute(DATA, "x", 199, seed=1), "y ~ x").with_columns(
        resample_type=pl.lit("null simulation"),
        method=pl.lit("null simulation"),
        null_hypothesis=pl.lit("the slope is 0"),
    )
    table = tb.summarize_terms(fits)
    assert table["interval"].to_list() == ["null simulation"]
    assert printed(table).endswith("tests the null hypothesis that the slope is 0.")
    assert tb.plot_distribution(fits).labels.subtitle.startswith("Null distribution, ")


def test_every_note_is_printed_once_with_its_terms():
    fits = tb.map_each(tb.bootstrap(DATA, 200, seed=1), sd=x.std(), mean=x.mean())
    text = printed(tb.summarize_terms(fits.with_columns(fit_note=pl.lit("Take care."))))
    assert text.count("Note on 'sd', 'mean': Take care.") == 1
    assert text.count("There is no p-value for 'sd', because") == 1


def test_the_advice_for_few_events_gives_the_exact_p_value():
    data, options = {"failed": [1] * 2 + [0] * 48}, {"alternative": "less"}
    boots = tb.map_each(tb.bootstrap(data, 999, seed=1), pl.mean("failed"))
    with pytest.warns(tb.TidybootWarning, match="tb.simulate_null.*Proportions"):
        tb.summarize_terms(boots, null=0.1, **options)
    null = tb.simulate_null(data, tb.Proportions("failed", 0.1), 9999, seed=1)
    summary = tb.summarize_terms(tb.map_each(null, pl.mean("failed")), **options)
    assert summary["p_value"].item() == pytest.approx(0.1117, abs=0.012)
