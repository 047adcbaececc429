import io
import itertools
from datetime import date

import matplotlib as mpl
import numpy as np
import pandas as pd
import plotnine as p9
import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib.text import Text
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import tidyboot as tb
from tidyboot.plots.text import number_labels

mpl.use("Agg")

FORMULA = "violent ~ single + poverty + metro"
TERMS = ["single", "poverty", "metro"]
AWKWARD = "^a_b {c} 'd' 5% $\\frac$ e$"


@pytest.fixture(scope="module")
def crime():
    return tb.load_crime().with_columns(urban=pl.col("metro") > 70)


@pytest.fixture(scope="module")
def boots(crime):
    return tb.bootstrap(crime, 400, seed=1)


@pytest.fixture(scope="module")
def fits(boots):
    return tb.fit_each(boots, FORMULA)


@pytest.fixture(scope="module")
def summary(fits):
    return tb.summarize_terms(fits)


@pytest.fixture(scope="module")
def study():
    def simulate(rng, n):
        return {"y": rng.exponential(size=n)}

    return tb.coverage_study(
        simulate,
        {"Intercept": 1},
        "y ~ 1",
        scenarios={"n": [10, 20, 80]},
        methods=["OLS", "case"],
        intervals=["percentile", "basic"],
        level=0.8,
        n_datasets=20,
        B=200,
        seed=1,
    )


def predictions(boots, new_data, formula="violent ~ poverty", **options):
    return tb.summarize_terms(tb.predict_each(boots, formula, new_data, **options))


def drawn_texts(plot):
    """Render the plot, and return its texts as a reader sees them."""
    figure = (plot + p9.theme(dpi=40)).draw()
    figure.savefig(io.BytesIO(), format="png")
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert not any(mpl.cbook.is_math_text(text) for text in texts)
    return [text.replace("\\$", "$").replace("\n", " ") for text in texts]


def geoms(plot):
    return [type(layer.geom).__name__ for layer in plot.layers]


def layer_data(plot, geom):
    return plot.layers[geoms(plot).index(geom)].geom.data


def without(frame, *columns):
    return frame.with_columns(pl.lit(None).alias(name) for name in columns)


@pytest.mark.parametrize(
    ("breaks", "expected"),
    [
        ([0, 0.05, 0.1], ["0", "0.05", "0.10"]),
        ([1880, 1900], ["1880", "1900"]),
        ([5e4, 1e5], ["50,000", "100,000"]),
        ([1e-12, 1.5e-12], ["1.0e\N{MINUS SIGN}12", "1.5e\N{MINUS SIGN}12"]),
        ([1000.001, 1000.002], ["1,000.001", "1,000.002"]),
    ],
)
def test_tick_labels_are_short_and_distinct(breaks, expected):
    assert number_labels(breaks) == expected


class TestTerms:
    def test_limits_match_statsmodels_and_numpy(self, crime, fits):
        data = tb.plot_terms(tb.summarize_terms(fits, level=0.9)).data
        limits = data.select("conf_low", "conf_high")
        ols = smf.ols(FORMULA, crime.to_pandas()).fit().conf_int(0.1).loc[TERMS]
        draws = [fits.filter(term=term)["estimate"] for term in TERMS]
        assert data["panel"].dtype == pl.Enum(TERMS)
        assert_allclose(limits.filter(data["method"] == "OLS"), ols)
        assert_allclose(
            limits.filter(data["method"] == "case"),
            np.quantile(draws, [0.05, 0.95], axis=1).T,
        )

    def test_a_glm_gets_a_z_interval(self, crime, boots):
        fits = tb.fit_each(boots, "violent ~ poverty", model="poisson")
        row = tb.plot_terms(tb.summarize_terms(fits)).data.filter(method="model")
        fit = smf.poisson("violent ~ poverty", crime.to_pandas()).fit(disp=0)
        limits = row.select("conf_low", "conf_high").row(0)
        assert_allclose(limits, fit.conf_int().loc["poverty"], rtol=1e-6)

    def test_a_bare_statistic_has_only_its_bootstrap_interval(self, boots):
        summary = tb.summarize_terms(tb.map_each(boots, pl.col("violent").mean()))
        assert tb.plot_terms(summary).data["method"].to_list() == ["case"]

    def test_compared_methods_keep_their_one_ols_row(self, crime):
        table = tb.compare_methods(crime, "poverty ~ metro", B=200, seed=1)
        expected = table.filter(term="metro")["method"].to_list()
        assert tb.plot_terms(table).data["method"].to_list() == expected

    def test_choosing_terms(self, boots, summary):
        def shown(summary, **options):
            terms = tb.plot_terms(summary, **options).data["term"]
            return terms.unique(maintain_order=True).to_list()

        only_intercept = tb.summarize_terms(tb.fit_each(boots, "violent ~ 1"))
        assert shown(summary, intercept=True) == ["Intercept", *TERMS]
        assert shown(summary, terms=["metro", "single"]) == ["single", "metro"]
        assert shown(only_intercept) == ["Intercept"]

    def test_pandas_and_csv_give_the_same_plot(self, summary):
        expected = tb.plot_terms(summary).data
        with_index = pd.read_csv(io.StringIO(summary.to_pandas().to_csv()))
        for copy in (with_index, pl.read_csv(io.StringIO(summary.write_csv()))):
            assert_frame_equal(tb.plot_terms(copy).data, expected)

    def test_groups_and_intervals_are_drawn_with_literal_names(self, boots):
        fits = tb.fit_each(boots, "violent ~ poverty", by="urban")
        summary = tb.summarize_terms(fits, interval=["percentile", "basic"])
        plot = tb.plot_terms(
            summary.rename({"urban": "^u$"}), labels={"poverty": AWKWARD}
        )
        assert plot.data.height == 2 * 3
        expected = {AWKWARD, "^u$ = True", "OLS", "bootstrap, basic"}
        assert expected <= set(drawn_texts(plot))

    def test_stacked_models_need_a_label(self, boots, summary):
        small = tb.summarize_terms(tb.fit_each(boots, "violent ~ poverty"))
        with pytest.raises(tb.InputError, match="Label each"):
            tb.plot_terms(pl.concat([summary, small]))
        both = pl.concat(
            [summary.with_columns(m=pl.lit("a")), small.with_columns(m=pl.lit("b"))]
        )
        assert tb.plot_terms(both, terms="poverty").data.height == 4

    def test_null_limits_are_drawn_quietly(self, summary):
        drawn_texts(tb.plot_terms(without(summary, "conf_low"), terms="metro"))

    @pytest.mark.parametrize(
        ("options", "error", "message"),
        [
            ({"labels": {"povrty": "P"}}, tb.InputError, "Did you mean 'poverty'"),
            ({"labels": {"poverty": "metro"}}, tb.InputError, "the same name"),
            ({"labels": ["P"]}, tb.InputTypeError, "must be a dict"),
            ({"terms": "age"}, tb.InputError, "not a term"),
            ({"terms": []}, tb.InputError, "is empty"),
            ({"intercept": "no"}, tb.InputTypeError, "True or False"),
        ],
    )
    def test_bad_arguments(self, summary, options, error, message):
        with pytest.raises(error, match=message):
            tb.plot_terms(summary, **options)


class TestDistribution:
    def test_bins_marks_and_curve(self, crime, fits):
        plot = tb.plot_distribution(fits, terms="metro", level=0.9)
        draws = fits.filter(term="metro")["estimate"].to_numpy()
        fit = smf.ols(FORMULA, crime.to_pandas()).fit()
        estimate, se = fit.params["metro"], fit.bse["metro"]
        edges = [*plot.data["left"], plot.data["right"][-1]]
        curve = layer_data(plot, "geom_line")
        assert_allclose(
            plot.data["density"], np.histogram(draws, edges, density=True)[0]
        )
        assert_allclose(
            layer_data(plot, "geom_vline")["value"],
            [estimate, *np.quantile(draws, [0.05, 0.95])],
        )
        assert_allclose(curve["density"], stats.norm.pdf(curve["value"], estimate, se))
        assert {
            "original estimate",
            "90% percentile interval",
            "normal curve implied by OLS",
        } <= set(drawn_texts(plot))

    @pytest.mark.filterwarnings("ignore:The interval for 'len' has zero width")
    def test_a_discrete_statistic_has_a_bin_for_each_value(self, boots):
        fits = tb.map_each(boots, (pl.col("poverty") > 20).sum(), pl.len())
        plot = tb.plot_distribution(without(fits, "original_estimate"))
        counts = np.bincount(fits.filter(term="poverty")["estimate"].cast(pl.Int64))
        assert plot.data.filter(term="poverty")["count"].to_list() == counts.tolist()
        assert "geom_line" not in geoms(plot)
        drawn_texts(plot)

    @pytest.mark.filterwarnings("ignore:.*a few extreme resamples")
    def test_a_wild_estimate_is_counted_in_the_caption(self, fits):
        wild = pl.when(pl.col("resample") == 1).then(1e9).otherwise("estimate")
        fits = fits.with_columns(estimate=wild, statistic=wild / pl.col("std_error"))
        plot = tb.plot_distribution(fits, terms="metro")
        assert plot.data["right"].max() < 100
        assert "1 estimate far out" in plot.labels.caption

    def test_methods_share_their_bins(self, crime, fits):
        bayesian = tb.bootstrap(crime, 400, method="bayesian", seed=1)
        both = pl.concat([fits, tb.fit_each(bayesian, FORMULA)])
        data = tb.plot_distribution(both, terms="metro").data
        first, second = data.partition_by("panel")
        assert first["left"].equals(second["left"])

    def test_jackknife_fits_are_refused(self, crime):
        with pytest.raises(tb.InputError, match="not a sampling distribution"):
            tb.plot_distribution(tb.fit_each(tb.jackknife(crime), FORMULA))


class TestResiduals:
    def test_weighted_residuals_match_statsmodels(self, crime):
        data = tb.plot_residuals(crime, FORMULA, weights="white").data
        fit = smf.wls(
            FORMULA, crime.to_pandas(), weights=crime["white"].to_numpy()
        ).fit()
        assert_allclose(data["fitted"], fit.fittedvalues)
        assert_allclose(data["residual"], fit.wresid)

    def test_tags_name_the_right_rows_when_some_are_dropped(self, crime):
        gappy = crime.with_columns(
            pl.when(pl.col("state") != "AK").then("poverty"),
            ("$" + pl.col("state") + "$").alias("^name$"),
        )
        with pytest.warns(tb.TidybootWarning):
            plot = tb.plot_residuals(gappy, FORMULA, label="^name$")
        largest = smf.ols(FORMULA, gappy.to_pandas()).fit().resid.abs().nlargest(5)
        expected = {f"${crime['state'][row]}$" for row in largest.index}
        assert expected <= set(drawn_texts(plot))

    def test_an_unknown_label_is_an_error(self, crime):
        with pytest.raises(tb.InputError, match="Did you mean 'state'"):
            tb.plot_residuals(crime, FORMULA, label="State")


class TestPredictions:
    def test_the_line_is_the_least_squares_line(self, crime, boots):
        new = pl.DataFrame({"poverty": [20, 10, 15, 25, 12]})
        plot = tb.plot_predictions(predictions(boots, new))
        fit = smf.ols("violent ~ poverty", crime.to_pandas()).fit()
        expected = fit.predict(new.sort("poverty").to_pandas())
        assert geoms(plot) == ["geom_ribbon", "geom_line"]
        assert_allclose(plot.data["estimate"], expected)

    def test_no_line_passes_through_two_groups(self, boots):
        grid = itertools.product([10, 12], range(8, 20))
        new = pl.DataFrame(list(grid), ["single", "poverty"], orient="row")
        summary = predictions(boots, new, "violent ~ poverty + single", by="urban")
        plot = tb.plot_predictions(summary.rename({"single": AWKWARD}), color=AWKWARD)
        assert plot.labels.x == "poverty"
        assert not plot.data.select("panel", "series", "x").is_duplicated().any()
        assert {"urban = True", "10", "12"} <= set(drawn_texts(plot))

    def test_kinds_become_colours(self, boots):
        new, formula = {"metro": range(30, 100, 10)}, "poverty ~ metro"
        kinds = ["mean", "observation"]
        both = pl.concat(predictions(boots, new, formula, kind=k) for k in kinds)
        assert tb.plot_predictions(both).data["series"].dtype == pl.Enum(kinds)

    def test_a_function_of_x_does_not_break_the_line(self, boots):
        new = {"poverty": np.arange(8, 20), "square": np.arange(8, 20) ** 2}
        assert "geom_line" in geoms(tb.plot_predictions(predictions(boots, new)))

    def test_scattered_rows_categories_and_few_points_get_ranges(self, crime, boots):
        scattered = predictions(boots, crime, FORMULA)
        few = predictions(boots, {"poverty": [10, 20]})
        for summary, x in ((scattered, "poverty"), (scattered, "state"), (few, None)):
            assert "geom_line" not in geoms(tb.plot_predictions(summary, x))

    def test_dates_and_null_limits_are_drawn_quietly(self, boots):
        new = {"poverty": range(8, 14), "day": [date(2020, m, 1) for m in range(1, 7)]}
        summary = without(predictions(boots, new), "conf_low")
        drawn_texts(tb.plot_predictions(summary, "day"))

    def test_bad_columns(self, boots):
        summary = predictions(boots, {"poverty": range(20)})
        with pytest.raises(tb.InputError, match="Did you mean 'poverty'"):
            tb.plot_predictions(summary, "povrty")
        with pytest.raises(tb.InputError, match="can be told apart"):
            tb.plot_predictions(summary, color="poverty")


class TestCoverage:
    def test_baselines_appear_beside_each_interval(self, study):
        plot = tb.plot_coverage(study)
        assert plot.data["panel"].dtype == pl.Enum(["percentile", "basic"])
        for panel in plot.data.partition_by("panel"):
            baseline = panel.filter(method="OLS")["value"].to_list()
            assert baseline == study.filter(method="OLS")["coverage"].to_list()
        assert {"OLS", "case", "n"} <= set(drawn_texts(plot))

    def test_misses_have_binomial_error_bars(self, study):
        data = tb.plot_coverage(study, measure="misses").data
        share = data["value"].to_numpy()
        assert data["panel"].n_unique() == 4
        assert_allclose(data["nominal"], 0.1)
        assert_allclose(data["high"], share + 1.96 * stats.binom.std(20, share) / 20)

    def test_one_scenario_puts_methods_on_the_axis(self, study):
        plot = tb.plot_coverage(study.filter(n=10), measure="median_width")
        assert plot.labels.x == "method"
        assert "geom_hline" not in geoms(plot)

    def test_an_unknown_measure_is_an_error(self, study):
        with pytest.raises(tb.InputError, match="Did you mean 'median_width'"):
            tb.plot_coverage(study, measure="median width")


def test_a_wrong_frame_is_told_where_to_go(boots, fits, summary, study):
    for plot, frame, advice in (
        (tb.plot_terms, fits, "pass it to summarize_terms"),
        (tb.plot_terms, study, "plot_coverage"),
        (tb.plot_distribution, summary, "plot_terms"),
        (tb.plot_distribution, boots, "pass it to fit_each"),
        (tb.plot_predictions, summary, "no predictions"),
        (tb.plot_coverage, summary, "coverage_study"),
    ):
        with pytest.raises(tb.InputError, match=advice):
            plot(frame)
