"""Permutations with every estimator, design option and route, against brute force."""

import itertools
import warnings

import numpy as np
import polars as pl
import pytest
from combinations import AXES, Case, can_be_written, covering, refusals
from helpers import plain
from test_contract import answer, assert_columns, check_all, data, fit, records

import tidyboot as tb

B = 12
ROUTES = ["eager", "lazy", "plain", "n_jobs=2"]
SHUFFLES = ["predictor", "response", "freedman-lane"]


def sample(case):
    frame = data(False)
    if case.cluster:  # Of one size, and with one value of x.
        frame = frame.with_columns(school=pl.int_range(pl.len()) // 2)
        frame = frame.with_columns(pl.col("x").first().over("school"))
    return frame


def check(case, shuffle):
    frame, response = sample(case), case.how.response
    columns = [response, "w"] if shuffle == "response" else ["x"]
    formula = f"{response} ~ x" if shuffle == "freedman-lane" else None
    strata = [case.strata, case.by if not case.cluster else None]
    perms = tb.permute(
        frame,
        columns,
        B,
        seed=3,
        strata=[name for name in strata if name],
        cluster=case.cluster,
        formula=formula,
        lazy=case.route == "lazy",
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        if formula and case._replace(scheme="residual").misuses_fixed_x:
            with pytest.raises(tb.InputError, match="`model`, `weights` or `by`"):
                fit(case, perms)
            return
        fits = fit(case, perms)
    for warning in caught:
        is_idle = case.how.statistic and "same in every perm" in str(warning.message)
        assert is_idle or (case.by and case.cluster), warning.message
    assert fits["resample_type"].str.ends_with("permutation").all()
    tested = slice(1, None) if case.how.verb is tb.fit_each else slice(None)
    own, long = fits.filter(g="a") if case.by else fits, records(case, plain(perms))
    expected = {k: long[long["resample"] == k] for k in (1, B)}
    for k, rows in [*expected.items(), (0, records(case, frame))]:
        rows = rows[rows["g"] == "a"] if case.by else rows
        got, name = own.filter(resample=k or 1), "original_" * (not k) + "estimate"
        estimate, se, _ = answer(case, rows)
        estimate = np.asarray(estimate)[tested]
        if case.estimator == "lad":  # Its twin needs a whole line to judge.
            model = case.how.options | {"weights": case.weights}
            table = pl.DataFrame({n: rows[n] for n in ("x", "y", "w")})
            estimate, se = tb.tidy_fit(table, "y ~ x", **model)["estimate"][1:], None
        assert_columns(got, **{name: np.asarray(estimate)})
        if k and se is not None:
            assert_columns(got, std_error=se[tested] if np.ndim(se) else se)


@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_permutation_fits_equal_brute_force_or_are_refused(shuffle):
    axes = AXES | {"scheme": ["case"], "gaps": [False], "route": ROUTES}
    every = [
        case
        for case in itertools.starmap(Case, itertools.product(*axes.values()))
        if can_be_written(case) and not refusals(case) and case.how.right_side == "x"
        # The response varies within clusters, and a search may end elsewhere.
        if not (shuffle == "response" and case.cluster) and not case.how.is_search
    ]
    quick = [case for case in every if case.how.is_least_squares]
    cases = [*covering(every, 1), *covering(quick, 2)]
    check_all(lambda case: check(case, shuffle), cases)
