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
    DOUBTS,
    ESTIMATORS,
    FIXED_X,
    METHOD_OPTIONS,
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
            "region": school // 12,
        }
    )
    # Hits alternate along x, so that none of these seeds' resamples is separated.
    frame = frame.with_columns(hit=pl.col("x").rank().over("g") % 2)
    is_kept = ~pl.int_range(N).is_in([0, 4, 31] if gaps else [])  # row 0 is a cluster
    return frame.with_columns(pl.when(is_kept).then(pl.col("y", "hit", "count")))


def given(case, *names):
    return {name: getattr(case, name) for name in names if getattr(case, name)}


def draw(case):
    options = given(case, "strata", "cluster") | {"lazy": case.route == "lazy"}
    table = data(case.gaps)
    if case.route == "frequency":  # counts of 1, with counts of 0 in between
        table = table[np.repeat(np.arange(N), 2)].with_columns(n=np.tile([0, 1], N))
        options["frequency"] = "n"
    if case.scheme == "jackknife":
        return tb.jackknife(table, **options)
    if case.scheme in FIXED_X:
        options["formula"] = f"{case.how.response} ~ {case.how.right_side}"
    method = METHOD_OPTIONS.get(case.scheme, case.scheme)
    if (case.scheme, case.estimator) == ("smoothed", "instruments"):
        method = tb.Smoothed(columns=["x", "y", "z"])
    return tb.bootstrap(table, B, method=method, seed=3, **options)


def fit(case, boots, **more):
    how, options = case.how, given(case, "weights", "by", "se") | more
    if case.route == "n_jobs=2":
        options["n_jobs"] = 2
    if case.route == "plain":
        boots = plain(boots)
        if case.scheme in {"smoothed", "parametric", *FIXED_X}:  # not copies
            options["data"] = data(case.gaps)
    what = f"{how.response} ~ {how.right_side}"
    if how.statistic:
        what = how.statistic(
            ["resample_weight"] * (case.scheme == "bayesian")
            + ["w"] * bool(case.weights)
        )
    return how.verb(boots, what, **how.options, **options)


def records(case, frame):
    """Lay rows out for a twin."""
    return frame.with_columns(
        w=case.weights or 1.0,
        share="resample_weight" if "resample_weight" in frame else 1.0,
        draw="cluster_draw" if "cluster_draw" in frame else "school",
    ).to_numpy(structured=True)


def answer(case, rows, claimed=None, se=None):
    rows = rows[~np.isnan(rows["y"])]
    rows["share"] /= rows["share"].mean()
    return case.how.twin(rows, se or case.se or "classical", claimed)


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
    rows, units, strata = original_rows(case, group)
    seen = units[~np.isnan(rows["y"])]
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


def check_fits(case, boots, fits):
    long = records(case, plain(boots))
    last = long["resample"].max()
    assert fits["resample"].unique().sort().to_list() == [*range(1, last + 1)]
    assert fits["estimate"].null_count() == 0
    for group in ["a", "b"] if case.by else [None]:
        own = fits.filter(g=group) if group else fits
        for k in (1, last // 2, last):
            got, rows = own.filter(resample=k), long[long["resample"] == k]
            rows = rows[rows["g"] == group] if group else rows
            estimate, se, df = answer(case, rows, got["estimate"].to_numpy())
            assert_columns(got, estimate=estimate, std_error=se)
            if se is not None:
                t = np.divide(estimate, se)
                assert_columns(got, statistic=t, p_value=2 * stdtr(df, -abs(t)))
        rows, claimed = original_rows(case, group)[0], got["original_estimate"]
        estimate, se, _ = answer(case, rows, claimed.to_numpy())
        n_units, a = jackknife_facts(case, group)
        assert_columns(got, original_estimate=estimate, original_se=se)
        assert_columns(got, n_units=n_units, acceleration=a)
        if not case.how.statistic:
            _, se, df = answer(case, rows, claimed.to_numpy(), "classical")
            name = "ols_se" if case.how.is_least_squares else "model_se"
            df = df if df < np.inf else np.nan
            assert_columns(got, **{name: se}, n_rows=len(rows), df_resid=df)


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
    if case.scheme in FIXED_X and case.by:  # a statistic of groups that the model lacks
        said = [
            message for message in said if "These resamples come from" not in message
        ]
    assert all(case.gaps and "missing values" in message for message in said), said
    assert said or not case.gaps or case.how.statistic, "rows were dropped in silence"
    check_fits(case, boots, fits)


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
    check_all(check, cases_of(estimator))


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
    single = double = fits.filter(term=fits["term"][-1])
    if case.scheme in {"case", "jackboot", "block"} and case.route != "plain":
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
@pytest.mark.parametrize("scheme", AXES["scheme"])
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
    check_all(
        check_intervals, [c for c in cases if can_be_written(c) if not refusals(c)]
    )
