"""`permute`, against SciPy, statsmodels and counts made by hand."""

import io
import pickle
from collections import Counter

import null_rejections
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from helpers import plain
from polars.testing import assert_frame_equal

import tidyboot as tb

RNG, N = np.random.default_rng(2), 24
Z = RNG.normal(size=N)
DATA = pl.DataFrame(
    {
        "y": np.exp(Z / 2 + RNG.normal(size=N) / 2),
        "x": Z + RNG.normal(size=N) / 3,
        "z": Z,
        "g": np.resize(["a", "b"], N),
        "pair": np.arange(N) // 2,
        "arm": np.arange(N) // 2 % 2,
        "site": np.arange(N) // 12,
    }
)
WEIGHTED = DATA.with_columns(w=np.resize([1, 9, 4, 2, 30], N))
TABLE = pl.DataFrame({"g": [*"aabb"], "y": [1, 0, 1, 0], "n": [12, 6, 7, 13]})
Y, G = pl.col("y"), pl.col("g")
DIFFERENCE = Y.filter(G == "b").mean() - Y.filter(G == "a").mean()
GAP = (Y.filter(G == "b") - Y.filter(G == "a")).median()


def permute(columns="g", B=40, data=DATA, **options):
    return tb.permute(data, columns, B, seed=1, **options)


def p_value(fits, **options):
    return tb.summarize_terms(fits, **options)["p_value"].item()


def test_the_stream_is_pinned():
    def donors(columns, **options):
        perms = permute(columns, 2, DATA.head(8), **options)
        return perms.filter(resample=2)["shuffled_from"].to_list()

    assert donors("g") == [1, 4, 6, 2, 0, 5, 3, 7]
    assert donors("g", strata="arm") == [1, 4, 6, 2, 0, 5, 3, 7]
    assert donors("arm", cluster="pair") == [6, 6, 0, 0, 4, 4, 2, 2]
    assert donors("x", formula="y ~ x + z") == [3, 2, 7, 1, 4, 0, 6, 5]
    long = permute("x", 2, {"x": range(5000), "y": range(5000)})  # It has tied keys.
    assert (long["x"] * long["y"]).sum() == 62451463272


def test_a_permutation_depends_on_neither_B_nor_lazy():
    assert_frame_equal(permute(B=9000, lazy=True).collect().head(5 * N), permute(B=5))


def test_every_order_within_strata_is_equally_likely():
    data = pl.DataFrame({"x": range(6), "s": [0, 1, 0, 1, 0, 2]})
    orders = permute("x", 6000, data, strata="s")["x"].to_numpy().reshape(-1, 6)
    counts = Counter(map(tuple, orders))
    assert len(counts) == 12
    assert (data["s"].to_numpy()[orders] == data["s"].to_numpy()).all()
    assert scipy.stats.chisquare([*counts.values()]).pvalue > 0.01


def test_long_orders_have_no_trace_of_tied_keys():
    # Tied keys left in their first order would make rises more common than falls.
    n = 100_000
    perms = permute("x", 2, {"x": np.arange(n), "y": np.zeros(n)})
    for order in perms["x"].to_numpy().reshape(2, n):
        assert (np.sort(order) == np.arange(n)).all()
        assert np.mean(np.diff(order) > 0) == pytest.approx(0.5, abs=0.004)


def test_a_long_sample_gives_the_same_fits_as_its_rows():
    perms = permute(B=3, data=pl.concat([DATA] * 30), strata="site")
    for verb, what in [(tb.fit_each, "y ~ g"), (tb.map_each, DIFFERENCE)]:
        fast, slow = (verb(p, what)["estimate"] for p in (perms, plain(perms)))
        np.testing.assert_allclose(fast, slow)


def test_columns_move_together_and_clusters_move_whole():
    perms = permute(["x", "z"])
    assert perms.select("x", "z").equals(DATA[perms["shuffled_from"], ["x", "z"]])
    assert perms["y"].equals(DATA["y"][perms["source_row"]])
    perms = permute("arm", data=DATA[1:], cluster="pair")
    clusters = perms.select("resample", "pair", "arm").unique()
    assert (clusters.height, clusters["arm"].sum()) == (40 * 12, 40 * 6)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("strata", [None, "pair"])
def test_p_values_agree_with_scipys_exact_ones(alternative, strata):
    data = DATA.head(12).with_columns(Y.round(1) + 1000)  # Ties, blurred by rounding.
    exact = scipy.stats.permutation_test(
        [data.filter(g=g)["y"].to_numpy().dot(10).round() for g in "ba"],
        lambda b, a, axis: b.mean(axis) - a.mean(axis),
        permutation_type="samples" if strata else "independent",
        alternative=alternative,
    ).pvalue
    perms = permute("g", 20_000, data, strata=strata, lazy=True)
    model = p_value(tb.fit_each(perms, "y ~ g"), alternative=alternative)
    assert model == p_value(tb.map_each(perms, DIFFERENCE), alternative=alternative)
    assert model == pytest.approx(exact, abs=0.02)


def test_promotions_give_fishers_p_value():
    promoted = np.repeat([1, 0, 1, 0], [21, 3, 14, 10])
    data = {"y": promoted, "g": np.repeat(["b", "a"], 24)}
    fits = tb.fit_each(permute("g", 50_000, data, lazy=True), "y ~ g")
    fisher = scipy.stats.fisher_exact([[21, 3], [14, 10]]).pvalue
    assert p_value(fits) == pytest.approx(fisher, abs=0.004)
    assert tb.summarize_terms(fits)["conf_low"].item() is None


@pytest.mark.parametrize("columns", ["g", "y"])
@pytest.mark.parametrize("summary", ["mean", "median", "std", "sum", "count"])
def test_shuffled_groups_from_counts_equal_polars(columns, summary):
    data = DATA.with_columns(g=pl.Series(np.resize(["a", "b", "b", "c", "a"], N)))
    a, b = (getattr(Y.filter(g == G), summary)() for g in "ab")
    perms, statistic = permute(columns, data=data), a / b - Y.filter(G == "c").mean()
    expected = perms.group_by("resample", maintain_order=True).agg(statistic)["y"]
    np.testing.assert_allclose(tb.map_each(perms, statistic)["estimate"], expected)


def test_freedman_lane_ranks_as_the_t_statistics_of_shuffled_residuals():
    perms = permute("x", 30, formula="log(y) ~ x + z")
    table = DATA.to_pandas().assign(v=np.log(DATA["y"]))
    reduced = smf.ols("v ~ z", table).fit()
    t = [
        smf.ols(
            "v ~ x + z", table.assign(v=reduced.fittedvalues + reduced.resid.values[d])
        )
        .fit()
        .tvalues["x"]
        for d in perms["shuffled_from"].to_numpy().reshape(30, N)
    ]
    fits, observed = tb.fit_each(perms), smf.ols("v ~ x + z", table).fit().tvalues["x"]
    np.testing.assert_allclose(fits["statistic"], t)
    assert (np.argsort(fits["estimate"]) == np.argsort(t)).all()
    assert p_value(fits, alternative="less") == (sum(t <= observed) + 1) / 31
    r_squared = tb.fit_each(perms, glance=True).filter(term="r_squared")["estimate"]
    assert (np.argsort(r_squared) == np.argsort(np.abs(t))).all()


@pytest.mark.parametrize(
    ("columns", "formula", "options", "terms"),
    [
        ("g", "y ~ g + z", {}, ["g[T.b]"]),
        ("g:z", "y ~ g * z", {"formula": True}, ["g[T.b]:z"]),
        ("z : C(g)", "y ~ g * z", {"formula": True}, ["g[T.b]:z"]),
        ("y", "y ~ g + C(pair)", {"strata": "pair"}, ["g[T.b]"]),
        (["y", "z"], "y ~ g + z", {}, ["g[T.b]"]),
        ("x", "y ~ x + I(x**2) + z", {"formula": True}, ["x", "I(x ** 2)"]),
        ("g", "y ~ 0 + g", {"formula": True}, ["g[a]", "g[b]"]),
    ],
)
def test_only_tested_terms_are_kept(columns, formula, options, terms):
    options = options | ({"formula": formula} if "formula" in options else {})
    perms = permute(columns, **options)
    for frame in (perms, plain(perms)):
        assert (
            tb.summarize_terms(tb.fit_each(frame, formula))["term"].to_list() == terms
        )


def saved(frame, kind):
    if kind == "pickle":
        return pickle.loads(pickle.dumps(frame))
    frame, file = frame.lazy().collect(), io.BytesIO()
    if kind == "pandas":
        return pd.read_csv(io.StringIO(frame.to_pandas().to_csv()))
    getattr(frame.sample(fraction=1, shuffle=True, seed=1), f"write_{kind}")(file)
    return getattr(pl, f"read_{kind}")(file.getvalue())


@pytest.mark.parametrize("kind", ["parquet", "csv", "pickle", "pandas"])
@pytest.mark.parametrize(
    "options",
    [
        {"lazy": True},
        {"strata": "site"},
        {"cluster": "pair"},
        {"formula": "y ~ arm + z", "lazy": True},
        {"formula": "log(y) ~ arm + z", "cluster": "pair", "strata": "site"},
        {"formula": "y ~ arm + z", "weights": "w", "lazy": True},
        {"formula": "y ~ arm + z | site + g", "lazy": True},
        {"formula": "y ~ arm + z | site + g", "weights": "w", "lazy": True},
    ],
)
def test_saved_permutations_give_the_same_fits(options, kind):
    perms = permute("arm", data=WEIGHTED, **options)
    formula = options.get("formula", "y ~ arm")
    expected, got = (tb.fit_each(p, formula) for p in (perms, saved(perms, kind)))
    lost = "n_strata", "df_design", "seed", "strata_columns", "cluster_columns"
    assert_frame_equal(got.drop(lost), expected.drop(lost))
    assert p_value(saved(got, kind)) == p_value(expected)


def test_a_table_of_counts_gives_fishers_p_value():
    perms = permute(B=9999, data=TABLE, frequency="n", lazy=True)
    exact = scipy.stats.fisher_exact([[12, 6], [7, 13]], alternative="greater").pvalue
    found = p_value(tb.map_each(perms, DIFFERENCE), alternative="less")
    assert found == pytest.approx(exact, abs=0.007)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("bar", ["| site + arm", "+ C(site) + C(arm)"])
def test_an_interaction_has_the_t_statistics_of_weighted_dummies(bar, weights):
    perms = permute("x:z", 5, WEIGHTED, formula=f"y ~ x * z {bar}", weights=weights)
    data, rest = WEIGHTED.to_pandas(), "x + z + C(site) + C(arm)"
    w = data["w"].to_numpy() if weights else np.ones(N)
    reduced, expected = smf.wls(f"y ~ {rest}", data, weights=w).fit(), []
    for donors in perms["shuffled_from"].to_numpy().reshape(5, N):
        data["y"] = reduced.fittedvalues + np.asarray(reduced.wresid)[donors] / w**0.5
        expected.append(
            smf.wls(f"y ~ x:z + {rest}", data, weights=w).fit().tvalues["x:z"]
        )
    assert tb.fit_each(perms)["statistic"].to_list() == pytest.approx(expected)


def test_clusters_swap_residuals_only_if_their_rows_line_up():
    options = {"formula": "y ~ x | pair + g", "cluster": "pair"}
    perms = permute("x", **options)
    assert (DATA["g"].gather(perms["shuffled_from"]) == perms["g"]).all()
    with pytest.raises(tb.InputError, match="varies within clusters"):
        permute("x", data=DATA.sort("y"), **options)


@pytest.mark.parametrize("statistic", [GAP, lambda rows: rows.select(GAP).item()])
@pytest.mark.parametrize("kind", ["pickle", "csv"])
def test_pairs_stay_aligned(statistic, kind):
    data = DATA.sort("g", "pair", descending=True)
    perms = permute(data=data, strata="pair", lazy=True)
    wide = perms.collect().pivot("g", index=["resample", "pair"], values="y")
    gaps = (wide["b"] - wide["a"]).to_numpy().reshape(40, -1)
    for frame in (perms.collect(), saved(perms, kind)):
        fits = tb.map_each(frame, gap=statistic)
        assert fits["estimate"].to_numpy() == pytest.approx(np.median(gaps, axis=1))
        assert fits["original_estimate"][0] == pytest.approx(data.select(GAP).item())


def test_a_statistic_of_a_series_keeps_the_order_of_its_rows():
    perms, step = permute("y", strata="arm"), Y.diff().abs().mean()
    expected = perms.group_by("resample", maintain_order=True).agg(step)["y"]
    assert tb.map_each(perms, step)["estimate"].to_numpy() == pytest.approx(expected)


def test_fits_say_what_is_tested():
    assert fit(permute())["null_hypothesis"][0] == "'g' makes no difference"
    fits = fit(plain(permute("x", formula=LANE)), LANE)
    assert fits["null_hypothesis"][0].startswith("'x' has no effect, allowing")


def test_harmless_edits_are_followed():
    perms = permute(strata="site")
    edited = perms.with_columns(b=(G == "b") * 1, v=2 * Y).filter(site=1)
    expected = tb.fit_each(perms, "y ~ g", by="site").filter(site=1)
    assert p_value(tb.fit_each(edited, "v ~ b", data=DATA)) == p_value(expected)


def test_a_strong_effect_sets_off_no_bootstrap_guard():
    data = DATA.with_columns(y=Y + 100 * pl.col("arm"))
    perms = permute("arm", 999, data, cluster="pair")
    assert p_value(tb.fit_each(perms, "y ~ arm", se="cluster")) < 0.01
    assert p_value(tb.fit_each(permute("arm", 999, data), "y ~ arm")) == 0.002


def fit(perms, formula="y ~ g", **options):
    return tb.fit_each(perms, formula, **options)


def coefficients(rows):
    return dict(
        zip(["g", "Intercept"], np.polyfit(rows["g"] == "b", rows["y"], 1), strict=True)
    )


HOLED = DATA.with_columns(y=pl.when(pl.col("pair") > 0).then(Y))
LANE = "y ~ x + z"
# What the message says, the mistake, and what it advises.
ERRORS = [
    (
        r"formula='y ~ g \* z'",
        lambda: permute("g:z"),
        lambda: permute("g:z", formula="y ~ g * z"),
    ),
    (
        "Choose from 'g', 'z', 'g:z'",
        lambda: permute("g:x", formula="y ~ g * z"),
        lambda: permute("g:z", formula="y ~ g * z"),
    ),
    (
        "only with `formula`",
        lambda: permute(data=WEIGHTED, weights="w"),
        lambda: fit(permute(data=WEIGHTED), "y ~ g + z", weights="w"),
    ),
    (
        "formula and weights",
        lambda: fit(permute("x", data=WEIGHTED, formula=LANE), LANE, weights="w"),
        lambda: fit(
            permute("x", data=WEIGHTED, formula=LANE, weights="w"), LANE, weights="w"
        ),
    ),
    (
        "only as `frequency`",
        lambda: permute("n", data=TABLE, frequency="n"),
        lambda: permute(data=TABLE, frequency="n"),
    ),
    (
        r"varies within clusters.*strata=\['pair'\]",
        lambda: permute(cluster="pair"),
        lambda: permute(strata=["pair"]),
    ),
    (
        "as cluster=",
        lambda: permute("arm", strata="pair"),
        lambda: permute("arm", cluster="pair"),
    ),
    (
        "differ in size.*Leave `formula` out",
        lambda: permute("arm", data=DATA[1:], cluster="pair", formula="y ~ arm"),
        lambda: permute("arm", data=DATA[1:], cluster="pair"),
    ),
    (
        "not a predictor",
        lambda: permute("y", formula=LANE),
        lambda: permute("x", formula=LANE),
    ),
    (
        "not a column of the data",
        lambda: fit(permute(), "y ~ g + Z"),
        lambda: fit(permute(data=DATA.with_columns(Z=Z)), "y ~ g + Z"),
    ),
    (
        "no intervals to draw",
        lambda: tb.plot_predictions(
            tb.summarize_terms(tb.predict_each(permute("x"), "y ~ x", {"x": [1, 2]}))
        ),
        lambda: tb.predict_each(tb.bootstrap(DATA, 9, seed=1), "y ~ x", {"x": [1]}),
    ),
    (
        "`derive` uses 'z'",
        lambda: fit(permute(), "y ~ g + z", derive={"d": pl.col("z") * 2}),
        lambda: fit(permute(), "y ~ g + z", derive={"d": pl.col("g[T.b]").abs()}),
    ),
    ("must name what to shuffle", lambda: tb.permute(DATA, 2000), permute),
    ("also in `strata`", lambda: permute(strata="g"), permute),
    ("every column", lambda: permute(DATA.columns), permute),
    ("tests no term", lambda: fit(permute(["y", "g"])), lambda: fit(permute())),
    (
        "belong together",
        lambda: fit(permute("y"), "y ~ g + offset(z)"),
        lambda: fit(permute(["y", "z"]), "y ~ g + offset(z)"),
    ),
    (
        "valid only for that model",
        lambda: fit(plain(permute("x", formula=LANE)), "y ~ x"),
        lambda: fit(permute("x", formula="y ~ x"), "y ~ x"),
    ),
    (
        "changed after permute",
        lambda: fit(permute("x", formula=LANE).with_columns(pl.col("z") ** 2), LANE),
        lambda: fit(permute("x", data=DATA.with_columns(z=Z**2), formula=LANE), LANE),
    ),
    (
        "dropped or repeated",
        lambda: fit(permute().filter(site=0)),
        lambda: fit(permute(data=DATA.filter(site=0))),
    ),
    (
        "compute it in the formula",
        lambda: fit(permute("x").with_columns(v=pl.col("x") * Y), "z ~ v"),
        lambda: fit(permute("x"), "z ~ I(x * y)"),
    ),
    (
        "Keep every column",
        lambda: fit(permute().drop("shuffled_from")),
        lambda: fit(plain(permute())),
    ),
    (
        "fit each on its own",
        lambda: fit(pl.concat([saved(permute(c), "csv") for c in "gy"])),
        lambda: fit(saved(permute(), "csv")),
    ),
    (
        "not the sample",
        lambda: fit(permute(), data=DATA.reverse()),
        lambda: fit(permute()),
    ),
    (
        "needs bootstrap resamples",
        lambda: tb.predict_each(permute("x"), "y ~ x", {"x": [1]}, kind="observation"),
        lambda: tb.predict_each(permute("x"), "y ~ x", {"x": [1]}),
    ),
    (
        r"tb.permute\(data, columns\)",
        lambda: tb.bootstrap(DATA, method="permutation"),
        permute,
    ),
]
WARNINGS = [
    (
        "frequency='n'",
        lambda: fit(permute(data=TABLE), weights="n"),
        lambda: fit(permute(data=TABLE, frequency="n")),
    ),
    (
        "frequency='n'",
        lambda: tb.map_each(plain(permute(data=TABLE)), DIFFERENCE, weights="n"),
        lambda: tb.map_each(permute(data=WEIGHTED), DIFFERENCE, weights="w"),
    ),
    (
        r"permute\(data, 'g:z', formula='y ~ g \* z'\)",
        lambda: fit(permute(), "y ~ g * z"),
        lambda: tb.fit_each(permute("g:z", formula="y ~ g * z")),
    ),
    (
        "leave the interaction out",
        lambda: tb.fit_each(permute(formula="y ~ g * z")),
        lambda: tb.fit_each(permute(formula="y ~ g + z")),
    ),
    (
        "Sort the data",
        lambda: tb.map_each(permute(data=DATA.sort("y"), strata="pair"), GAP),
        lambda: tb.map_each(
            permute(data=DATA.sort("y").sort("pair"), strata="pair"), GAP
        ),
    ),
    (
        "related to 'z'.*formula='y ~ x . z'",
        lambda: fit(permute("x"), LANE),
        lambda: fit(permute("x", formula=LANE), LANE),
    ),
    (
        "Shuffling the response.*strata=",
        lambda: fit(permute("y"), "y ~ g + site", model="lad"),
        lambda: fit(permute("g", strata="site"), "y ~ g + site", model="lad"),
    ),
    (
        r"strata=\['site'\]",
        lambda: tb.map_each(permute(), DIFFERENCE, by="site"),
        lambda: tb.map_each(permute(strata=["site"]), DIFFERENCE, by="site"),
    ),
    (
        r"fill_nan\(None\).drop_nulls\(\['y'\]\)",
        lambda: tb.map_each(permute(data=HOLED), DIFFERENCE),
        lambda: fit(permute(data=HOLED.fill_nan(None).drop_nulls(["y"]))),
    ),
    (
        r"drop_nulls\(\['y'\]\)",
        lambda: tb.map_each(permute(data=HOLED), lambda r: r.select(DIFFERENCE).item()),
        lambda: fit(permute(data=HOLED.drop_nulls(["y"]))),
    ),
    (
        "Left out 2 of 24",
        lambda: fit(permute("y", data=HOLED)),
        lambda: fit(permute("y", data=HOLED.drop_nulls())),
    ),
    (
        "same in every permutation",
        lambda: tb.map_each(permute(), Y.mean()),
        lambda: tb.map_each(permute(), DIFFERENCE),
    ),
    (
        "every coefficient",
        lambda: tb.map_each(permute(), coefficients),
        lambda: tb.map_each(permute(), lambda rows: coefficients(rows)["g"]),
    ),
    (
        r"tb.permute\(data, columns\)",
        lambda: fit(permute().select("resample", "source_row", "y", "g"), data=DATA),
        lambda: fit(permute()),
    ),
]


@pytest.mark.parametrize(("words", "mistake", "advice"), ERRORS)
def test_errors_give_advice_that_works(words, mistake, advice):
    with pytest.raises(tb.InputError, match=words):
        mistake()
    advice()


@pytest.mark.parametrize(("words", "mistake", "advice"), WARNINGS)
def test_warnings_give_advice_that_works(words, mistake, advice):
    with pytest.warns(tb.TidybootWarning, match=words):
        mistake()
    tb.summarize_terms(advice())


@pytest.mark.parametrize("design", null_rejections.DESIGNS)
@pytest.mark.slow
def test_a_true_null_is_rejected_about_5_percent_of_the_time(design):
    p_values = null_rejections.p_values(design, 60)
    assert (p_values <= 0.05).sum() <= 7
    assert p_values.mean() == pytest.approx(0.525, abs=0.1)


def test_the_plot_shades_the_p_value():
    fits = fit(permute(B=999))
    bins = tb.plot_distribution(fits).data
    area = (bins["in_tail"] * (bins["right"] - bins["left"])).sum()
    assert area == pytest.approx(p_value(fits), abs=0.003)
