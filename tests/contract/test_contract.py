"""Every scheme, estimator, design option, route and interval, against brute force.

Each combination gives its twin's answer, or is refused as `REFUSALS` says. The cases
are chosen so that, with each estimator, every two options meet at least once.
"""

import itertools
import re
import warnings
from functools import cache
from types import SimpleNamespace

import brute_force as twin
import numpy as np
import polars as pl
import pytest
from combinations import (
    AXES,
    CAN_BE_NESTED,
    DOUBTS,
    ESTIMATORS,
    FIXED_X,
    METHOD_OPTIONS,
    NULLS,
    SAMPLING,
    Case,
    can_be_written,
    cases_of,
    refusals,
)
from helpers import plain
from scipy.special import stdtr

import tidyboot as tb
from tidyboot.inference.intervals import INTERVALS

B = 32  # a plain frame shows its strata from 30 resamples on
NULL_B = 12  # each of these is fitted by brute force
N, BLOCKS = 48, 12  # default blocks have 4 rows


@cache
def data(gaps):
    """24 clusters of 1 to 3 rows in two strata, and groups that cut across both."""
    rng = np.random.default_rng(1)
    school = np.repeat(np.arange(24), np.resize([1, 2, 3], 24))
    x, y = rng.normal(size=N), (school >= 12) + rng.exponential(size=N)
    frame = pl.DataFrame(
        {
            "x": x,
            # Estimates near 0 keep the p-values off their floor.
            "y": y - np.polyval(np.polyfit(x, y, 1), x) + 0.03 * (1 + x),
            "count": rng.poisson(9, N) * 1.0,
            "w": rng.uniform(0.5, 2, N),
            "g": np.resize(["b", "a"], N),
            "z": x + np.sin(np.arange(N)) / 4,
            "shift": np.resize([0, 0, 1, 1], N),
            "school": school,
            "year": np.arange(N) % 23,
            "region": school // 12,
        }
    )
    # Hits alternate along x, so that none of these seeds' resamples is separated.
    frame = frame.with_columns(hit=pl.col("x").rank().over("g") % 2)
    is_kept = ~pl.int_range(N).is_in([0, 4, 31] if gaps else [])  # row 0 is a cluster
    return frame.with_columns(pl.when(is_kept).then(pl.col("y", "hit", "count")))


def given(case, *names):
    return {name: getattr(case, name) for name in names if getattr(case, name)}


def sample(case):
    return case.null.prepare(case, data(case.gaps)) if case.null else data(case.gaps)


def draw(case):
    options = given(case, "strata", "cluster") | {"lazy": case.route == "lazy"}
    table = sample(case)
    if case.route == "frequency":  # counts of 1, with counts of 0 in between
        table = table[np.repeat(np.arange(N), 2)].with_columns(n=np.tile([0, 1], N))
        options["frequency"] = "n"
    if case.null:
        options |= case.null.arguments(case)
        return case.null.verb(table, B=NULL_B, seed=3, **options)
    if case.scheme == "jackknife":
        return tb.jackknife(table, **options)
    if case.scheme == "replicates":
        factors = np.random.default_rng(3).choice([0.5, 1.5], (B, N))
        table = table.with_columns(
            (pl.col("w") * f).alias(f"rep{k}") for k, f in enumerate(factors)
        )
        return tb.replicate_weights(
            table, "^rep", weights="w", method="fay", rho=0.5, **options
        )
    if case.scheme in FIXED_X:
        options["formula"] = case.formula
    if case.scheme == "two-way" and case.cluster:
        options["cluster"] = [case.cluster, "year"]
    method = METHOD_OPTIONS.get(case.scheme, case.scheme)
    if (case.scheme, case.estimator) == ("smoothed", "instruments"):
        method = tb.Smoothed(columns=["x", "y", "z"])
    return tb.bootstrap(table, B, method=method, seed=3, **options)


def fit(case, boots, **more):
    how, options = case.how, given(case, "weights", "by", "se", "inner") | more
    if case.derive:
        options["derive"] = {"exp_x": pl.col("x").exp()}
    if case.route == "n_jobs=2":
        options["n_jobs"] = 2
    if case.route == "plain":
        boots = plain(boots)
        if case.scheme in {"smoothed", "parametric", *FIXED_X}:  # not copies
            options["data"] = data(case.gaps)
        if case.scheme == "two-way":  # too few resamples to rebuild the sample
            options["data"] = data(case.gaps)
    what = case.formula
    if how.statistic:
        what = how.statistic(
            ["resample_weight"]
            if case.has_fixed_weights
            else ["resample_weight"] * (case.scheme == "bayesian")
            + ["w"] * bool(case.weights)
        )
    return how.verb(boots, what, **how.options, **options)


def records(case, frame):
    """Lay rows out for a twin."""
    if case.scheme == "replicates" and "resample_weight" in frame:
        frame = frame.with_columns(pl.col("resample_weight") / pl.col("w"))
    return frame.with_columns(
        w=case.weights or 1.0,
        share="resample_weight" if "resample_weight" in frame else 1.0,
        draw="cluster_draw" if "cluster_draw" in frame else "school",
    ).to_numpy(structured=True)


def answer(case, rows, claimed=None, se=None):
    rows = rows[~np.isnan(rows["y"])]
    rows["share"] /= rows["share"].mean()
    if case.derive and claimed is not None:
        claimed = claimed[:-1]
    found = case.how.twin(rows, se or case.se or "classical", claimed)
    return twin.with_exp_of_slope(*found) if case.derive else found


def groups(case):
    return ["a", "b"] if case.by else [None]


def in_group(rows, group):
    return rows[rows["g"] == group] if group else rows


@cache
def inner_resamples(case):
    """Return each resample's own resamples, as a user's function is given them."""
    seen = []

    def look(rows):
        seen.append(rows)
        return len(seen)

    tb.map_each(draw(case), look, inner=case.inner, jackknife=False, n_jobs=1)
    seen = seen[-B * case.inner :]
    return [seen[k : k + case.inner] for k in range(0, len(seen), case.inner)]


def inner_estimates(case, k, outer, group):
    """Fit the twin to the resamples of resample k, whose rows are `outer`."""
    design = given(case, "strata", "cluster", "gaps", "inner")
    estimates = []
    for frame in inner_resamples(Case(case.scheme, "function", **design))[k - 1]:
        rows = records(case, frame)
        assert np.isin(rows["x"], outer["x"]).all(), "not drawn from its own resample"
        estimates.append(answer(case, in_group(rows, group), se="classical")[0])
    return np.array(estimates)


def is_missing(se):
    return se is not None and np.isnan(se).all()


def original_rows(case, group):
    """Return the original sample, each row's unit, and each row's stratum."""
    rows = records(case, data(case.gaps))
    units = rows["school"] if case.cluster else np.arange(N)
    if case.scheme == "block":
        units = units * BLOCKS // N
    # Rows that are all there once do not show their strata.
    is_hidden = case.route == "plain" and case.scheme in {"bayesian", *FIXED_X}
    strata = rows["region"] * bool(case.strata and not is_hidden)
    kept = rows["g"] == group if case.by else np.ones(N, bool)
    if not case.how.statistic or (case.scheme in FIXED_X and case.route != "plain"):
        kept &= ~np.isnan(rows["y"])
    return rows[kept], units[kept], strata[kept]


def jackknife_facts(case, group):
    """Return the number of units and the acceleration; NaN if they are not given."""
    if case.scheme == "parametric" or (case.scheme, case.route) == ("block", "plain"):
        return np.nan, np.nan
    if case.scheme == "replicates" or (
        case.has_fixed_weights and case.route == "plain"
    ):
        return np.nan, np.nan
    rows, units, strata = original_rows(case, group)
    seen = units[~np.isnan(rows["y"])]
    if case.scheme == "two-way":
        return min(len(set(seen)), len(set(rows["year"][~np.isnan(rows["y"])]))), np.nan
    if case.scheme == "jackknife" or case.how.is_search:
        return len(set(seen)), np.nan if case.scheme == "jackknife" else None
    each, first = np.unique(units, return_index=True)
    left_out = [answer(case, rows[units != u], se="classical")[0] for u in each]
    return len(set(seen)), twin.acceleration(np.array(left_out), strata[first])


def assert_columns(frame, **expected):
    for name, values in expected.items():
        if values is not None:
            got = frame[name].cast(pl.Float64).to_numpy()
            same = np.allclose(got, values, rtol=1e-6, atol=1e-8, equal_nan=True)
            assert same, f"{name} is {got}, not {values}"


def redrawn_rows(case):
    """Stack the rows that are drawn round each group's own weighted fit."""
    table = data(case.gaps).drop_nulls("y")
    options = given(case, "strata", "cluster", "weights")
    formula = case.formula
    if case.by:  # One model that gives each group its own parameters.
        formula = "y ~ x * g" + " + C(shift) * g" * (case.estimator == "effects")
        if case.strata or case.scheme == "residual":
            table = table.with_columns(
                cell=pl.concat_str("g", case.strata or pl.lit(""))
            )
            options["strata"] = "cell"
    with warnings.catch_warnings(action="ignore"):
        if case.scheme == "wild" and case.by and case.strata and case.cluster:
            # Clusters cut across these cells, so the multipliers are read off instead.
            return wild_by_hand(table, formula, options)
        return tb.bootstrap(
            table, B, method=case.scheme, formula=formula, seed=3, **options
        )


def wild_by_hand(table, formula, options):
    """Centre the residuals of unstratified wild resamples within cells."""
    options = {name: value for name, value in options.items() if name != "strata"}
    rows = tb.bootstrap(table, B, method="wild", formula=formula, seed=3, **options)
    y, w = pl.col("y"), pl.col("w") if "weights" in options else pl.col("w") ** 0
    fitted = ((y.max() + y.min()) / 2).over("source_row")
    rows = plain(rows).with_columns(fitted=fitted, seen=np.tile(table["y"], B))
    e = pl.col("seen") - pl.col("fitted")
    centred = e - ((w * e).sum() / w.sum()).over("cell")
    return rows.with_columns(y=fitted + ((y - fitted) / e).sign() * centred)


def with_rows_of_no_weight(outer, long):
    """Put back the rows that a resample leaves out, which still count towards n."""
    each = long[np.unique(long["source_row"], return_index=True)[1]]
    absent = each[~np.isin(each["source_row"], outer["source_row"])]
    absent["share"] = 0
    return np.concatenate([outer, absent])


def check_fits(case, boots, fits):
    long = records(case, plain(redrawn_rows(case) if case.is_redrawn else boots))
    last = long["resample"].max()
    assert fits["resample"].unique().sort().to_list() == [*range(1, last + 1)]
    assert fits["estimate"].null_count() == 0
    for group in groups(case):
        own = fits.filter(g=group) if group else fits
        claimed = own.filter(resample=1)["original_estimate"]
        rows = original_rows(case, group)[0]
        original, original_se, _ = answer(case, rows, claimed.to_numpy())
        for k in (1, last // 2, last):
            got, outer = own.filter(resample=k), long[long["resample"] == k]
            claim = got["estimate"].to_numpy()
            if case.has_fixed_weights and case.estimator == "huber":
                outer = with_rows_of_no_weight(outer, long)
            estimate, se, df = answer(case, in_group(outer, group), claim)
            if case.inner and case.how.is_search:  # inner fits make no claim to confirm
                assert (got["std_error"] > 0).all()
                assert got["inner_rank"].is_between(0, 1, closed="none").all()
                se = None
            elif case.inner:
                inner = inner_estimates(case, k, outer, group)
                ranks = [*map(twin.inner_rank, inner.T, original)]
                assert_columns(got, inner_rank=ranks, n_inner=case.inner)
                se = inner.std(axis=0, ddof=1) if is_missing(se) else se
            if case.scheme == "jackknife" and case.strata:
                se = None  # Its rows of weight 0 still count in the degrees of freedom.
            assert_columns(got, estimate=estimate, std_error=se)
            if se is not None:
                t = np.divide(estimate, se)
                assert_columns(got, statistic=t, p_value=2 * stdtr(df, -abs(t)))
        if case.inner and is_missing(original_se):
            stars = own["estimate"].to_numpy().reshape(last, -1)
            original_se = stars.std(axis=0, ddof=1)
        n_units, a = jackknife_facts(case, group)
        assert_columns(got, original_estimate=original, original_se=original_se)
        assert_columns(got, n_units=n_units, acceleration=a)
        if not case.how.statistic:
            _, se, df = answer(case, rows, claimed.to_numpy(), "classical")
            name = "ols_se" if case.how.is_least_squares else "model_se"
            df = df if df < np.inf else np.nan
            if case.derive and is_missing(se):  # the delta method has nothing to go on
                df = [df, df, np.nan]
            assert_columns(got, **{name: se}, n_rows=len(rows), df_resid=df)


def null_answer(case, rows, claimed):
    """Return the estimates and standard errors of the terms that the null tests."""
    estimate, se, _ = answer(case, rows, claimed.to_numpy())
    is_line = case.how.verb is tb.fit_each and not case.how.has_effects
    tested = case.null.tested if is_line else slice(None)
    return np.asarray(estimate)[tested], se[tested] if np.ndim(se) else se


def check_null_fits(case, resamples, fits):
    long, whole = records(case, plain(resamples)), records(case, sample(case))
    assert fits["resample"].unique().sort().to_list() == [*range(1, NULL_B + 1)]
    for group in groups(case):
        own, stars = fits.filter(g=group) if group else fits, []
        for (k,), got in own.partition_by("resample", as_dict=True).items():
            rows = in_group(long[long["resample"] == k], group)
            estimate, se = null_answer(case, rows, got["estimate"])
            assert_columns(got, estimate=estimate, std_error=se)
            stars.append(estimate)
        rows = in_group(whole, group)
        observed, se = null_answer(case, rows, got["original_estimate"])
        assert_columns(got, original_estimate=observed, original_se=se)
        for alternative, p in twin.null_p_values(np.array(stars), observed).items():
            table = tb.summarize_terms(own, alternative=alternative)
            assert_columns(table, estimate=observed, p_value=p)
            assert_columns(table, boot_se=np.nan, conf_low=np.nan, conf_high=np.nan)


def unexpected(case, caught):
    """Return the warnings that the case gives no cause for."""
    causes = {
        "missing values": lambda c: c.gaps,
        # A statistic of groups that the model lacks.
        "These resamples come from": lambda c: c.scheme in FIXED_X and c.by,
        # The weights of these data are not inverse variances.
        "inverse variances": lambda c: c.scheme == "residual" and c.weights,
    } | (case.null.warnings if case.null else {})
    allowed = [words for words, applies in causes.items() if applies(case)]
    said = [str(warning.message) for warning in caught]
    return [text for text in said if not any(words in text for words in allowed)]


def check(case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            boots = draw(case)
            fits, error = fit(case, boots), ""
        except tb.TidybootError as refusal:
            error = str(refusal)
    said = [str(warning.message) for warning in caught]
    if rule := refusals(case):
        heard = [error, *said] if rule[0] in DOUBTS else [error]
        assert re.search(rule[0], "\n".join(heard)), f"wanted {rule[0]!r}: {heard}"
        return
    assert not error, f"refused by no rule: {error}"
    assert not unexpected(case, caught), said
    assert said or not case.gaps or case.how.statistic, "rows were dropped in silence"
    with warnings.catch_warnings(record=True, action="always") as caught:
        (check_null_fits if case.null else check_fits)(case, boots, fits)
    assert not unexpected(case, caught), unexpected(case, caught)


def check_all(check, cases):
    failures = []
    for case in cases:
        try:
            check(case)
        except (Exception, pytest.fail.Exception) as error:
            failures.append(f"{case}\n    {error!r:.400}")
    if failures:
        pytest.fail("\n".join([f"{len(failures)} failed", *failures[:10]]), False)


@pytest.mark.parametrize("estimator", AXES["estimator"])
def test_fits_equal_brute_force_or_are_refused(estimator):
    assert estimator in ESTIMATORS, f"Give {estimator!r} a twin in ESTIMATORS."
    check_all(check, cases_of(estimator, SAMPLING))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_nulls_give_the_brute_force_p_value_or_are_refused(estimator):
    check_all(check, cases_of(estimator, [*NULLS]))


def check_intervals(case):
    boots = draw(case)
    fits, long = fit(case, boots), records(case, plain(boots))
    resamples = [long[long["resample"] == k] for k in np.unique(long["resample"])]
    stars, star_ses, _ = zip(*(answer(case, rows) for rows in resamples), strict=True)
    estimate, se, _ = answer(case, original_rows(case, None)[0])
    n_units, a = jackknife_facts(case, None)
    term = SimpleNamespace(
        stars=np.array(stars)[:, -1],
        star_ses=np.reshape(star_ses, (len(stars), -1))[:, -1],
        estimate=estimate[-1],
        std_error=np.ravel(se)[-1],
        n_units=n_units,
        n_strata=len(set(original_rows(case, None)[2])),
        is_corrected=case.scheme in {"jackboot", "smoothed"} and case.route != "plain",
        acceleration=np.ravel(a)[-1],
        is_jackknife=case.scheme == "jackknife",
    )
    term.keeps_rows = case.scheme in {"bayesian", *FIXED_X}
    if case.scheme == "two-way":
        term.jackknife_se = term.jackknife_df = np.inf
    elif not (np.isnan(n_units) or term.is_jackknife):
        rows, units, strata = original_rows(case, None)
        each, first = np.unique(units, return_index=True)
        left_out = [answer(case, rows[units != u], se="classical")[0][-1] for u in each]
        found = twin.jackknife_se_and_df(np.array(left_out), strata[first])
        term.jackknife_se, term.jackknife_df = found
    single = double = fits.filter(term=fits["term"][-1])
    if case.scheme in CAN_BE_NESTED and case.route != "plain":
        double = fit(case, boots, inner=20).filter(term=fits["term"][-1])
        term.ranks = double["inner_rank"].to_numpy()
    for name in INTERVALS:
        fits = double if name == "calibrated" else single
        options = {"interval": name, "level": 0.5}
        if term.is_jackknife and name not in {"percentile", "normal", "se"}:
            with pytest.raises(tb.TidybootError, match=f"{name}.*`interval`"):
                tb.summarize_terms(fits, **options)
        elif (
            (np.isnan(n_units) and name in {"bca", "expanded"})
            or (case.scheme == "two-way" and name == "bca")
            or (np.isnan(term.std_error) and name == "studentized")
            or (double is single and name == "calibrated")
        ):
            with pytest.warns(tb.TidybootWarning, match=f"{name} interval is null"):
                row = tb.summarize_terms(fits, **options)
            assert_columns(row, conf_low=np.nan, conf_high=np.nan, p_value=np.nan)
        else:
            row = tb.summarize_terms(fits, **options)
            used = "t" if term.is_jackknife and name == "percentile" else name
            assert row["interval"].item() == used
            low, high = twin.LIMITS[used](term, np.array([0.25, 0.75]))
            spread, bias = twin.spread_and_bias(term)
            assert_columns(row, conf_low=low, conf_high=high, boot_se=spread, bias=bias)
            tail = row["p_value"].item() / 2
            at_p = twin.LIMITS[used](term, np.array([tail, 1 - tail]))
            is_at_ceiling = 2 * tail >= B / (B + 1)
            assert is_at_ceiling or abs(at_p).min() < 1e-6, (
                f"no {name} limit is 0 at level 1 - p"
            )


@pytest.mark.filterwarnings("ignore:.* resamples are too few")
@pytest.mark.parametrize("scheme", [name for name in SAMPLING if name != "replicates"])
def test_intervals_equal_their_formulas_or_are_refused(scheme):
    assert not (new := {*INTERVALS} - {*twin.LIMITS}), f"Give {new} a twin in LIMITS."
    cases = [
        Case(scheme, estimator, strata, cluster, se=se, route=route)
        for strata, cluster in itertools.product(AXES["strata"], AXES["cluster"])
        for estimator, se, route in [
            ("ols", None, "plain"),
            ("ols", "cluster" if cluster else "HC3", "eager"),
            ("expression", None, "lazy"),
        ]
    ]
    # Fixed sets of weights have only the t interval, which is checked against R.
    cases = [c for c in cases if can_be_written(c) and not c.has_fixed_weights]
    check_all(check_intervals, [case for case in cases if not refusals(case)])
