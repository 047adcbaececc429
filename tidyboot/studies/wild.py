"""`wild_test`: the wild bootstrap-t test with the null imposed."""

from __future__ import annotations

import math
from typing import Any

import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.estimators.model_words import model_record
from tidyboot.inference.question import Null, Question, read_alternative, read_nulls
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.linear.ols import OLS
from tidyboot.resampling.schemes.base import method_label
from tidyboot.resampling.schemes.wild import MULTIPLIERS
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.units import find_units
from tidyboot.studies.from_formula import design_of
from tidyboot.studies.wild_analysis import WildAnalysis
from tidyboot.studies.wild_terms import chosen_terms, instrumented_terms
from tidyboot.support.arguments import (
    Columns,
    choice,
    flag,
    names,
    proportion,
)
from tidyboot.support.arrays import Floats
from tidyboot.support.column_names import NULL_HYPOTHESIS, run_record, with_record
from tidyboot.support.limits import resample_count
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers
from tidyboot.table import as_table

WILD_TEST = "wild_test"


@public_call
def wild_test(
    data: Data,
    formula: str,
    terms: Columns = None,
    *,
    joint: bool = False,
    cluster: Columns = None,
    weights: str | None = None,
    null: Null = 0,
    alternative: str = "two-sided",
    B: int = 9999,
    level: float = 0.95,
    multipliers: str | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """Test least-squares coefficients by the wild (cluster) bootstrap-t.

    The null is imposed on the resamples, as in Stata's boottest, and the interval holds
    the null values that are not rejected. With instruments, the test is that of
    Anderson and Rubin, which holds however weak they are.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        A model to fit by least squares.
    terms : str or list of str, optional
        The terms to test, or sums of them such as "a + b" or "a - 2*b". The default is
        all of them. With instruments, only the instrumented terms can be tested, and
        several are always tested jointly.
    joint : bool, default False
        Whether to test all the `terms` at once, with a Wald F. They may then name a
        factor or interaction as the formula does, and default to all but the intercept.
    cluster : str or list of str, optional
        The columns that together define one set of clusters. Without it, each row
        has its own multiplier.
    weights : str, optional
        A column of weights, as for `fit_each`.
    null : float, list or dict, default 0
        The value to test, for all terms or by term. A term not in the dict gets 0.
    alternative : {"two-sided", "greater", "less"}
        Where the term lies if the null is false. A one-sided test gets a one-sided
        interval.
    B : int, default 9999
        How many resamples to draw. With Rademacher multipliers and G clusters, each
        of the 2^G patterns of signs is used once instead, if that is no more than B.
    level : float, default 0.95
        The confidence level.
    multipliers : {"rademacher", "webb", "mammen"}, optional
        As for `Wild`. The default is Webb's for fewer than 12 clusters, and otherwise
        Rademacher's.
    seed, n_jobs, progress
        As for `bootstrap` and `fit_each`.

    Returns
    -------
    polars.DataFrame
        One row for each term: `term, estimate, std_error, statistic, p_value,
        conf_low, conf_high, n_resamples, method, level, n_rows, n_units, p_is_bound`,
        then `null_value` and `alternative` if they are not the defaults. `std_error`
        is the cluster-robust SE, or HC1 without clusters, and `statistic` is its t.
        A limit is infinite if no value on that side is rejected. `p_is_bound` marks a
        t that is more extreme than that of every resample.

        A joint test has one row, with the F as `statistic` and the number of
        restrictions as `df`, and no estimate or interval. With one instrumented term,
        there is a row for each piece of its confidence set, and `conf_set` says whether
        that is an interval, two rays, the whole line or empty. `estimate` is then that
        of two-stage least squares, and there is no `std_error`.

    See Also
    --------
    Wild : The wild bootstrap around the estimates, with no null imposed.
    tidy_fit : The same t statistics, with p-values from the t distribution.
    coverage_study : Check the test on a design like yours, with "wild_test".

    References
    ----------
    Roodman, MacKinnon, Nielsen and Webb (2019). Fast and wild: bootstrap inference in
    Stata using boottest. Stata Journal 19(1), 4-60.

    Examples
    --------
    >>> import tidyboot as tb
    >>> data = tb.load_vietnam().head(400)
    >>> test = tb.wild_test(data, "lnrlfood ~ lntotal + age", "age", cluster="commune")
    >>> test.select("n_units", "n_resamples").row(0)
    (13, 8192)
    >>> round(test["p_value"][0], 3)
    0.218
    """
    frame, clusters = as_frame(data), names(cluster, "cluster")
    B, level = resample_count(B), proportion(level, "level")
    alternative, workers = read_alternative(alternative), Workers(n_jobs, progress)
    if multipliers is not None:
        choice(multipliers, "multipliers", MULTIPLIERS)
    design = design_of(frame, formula, weights)
    has_instruments = design.sample.instruments is not None
    joint = flag(joint, "joint")
    if (joint or has_instruments) and alternative != "two-sided":
        raise InputError(
            "A joint test, or a test with instruments, uses an F statistic, which has "
            "no direction. Leave `alternative` out."
        )
    sums: dict[str, Floats] = {}
    if has_instruments:
        chosen = instrumented_terms(terms, design)
        joint |= len(chosen) > 1
    else:
        chosen, sums = chosen_terms(terms, design, joint)
    nulls = dict.fromkeys(chosen, 0.0) | read_nulls(null, chosen)
    units = find_units(frame[design.rows], [], clusters)
    stream = as_stream(seed)
    analysis = WildAnalysis(design, units, stream, B, multipliers, sums=sums)
    by_position = {analysis.terms.index(term): value for term, value in nulls.items()}
    claims = [_claim(term, value, alternative) for term, value in nulls.items()]
    if joint or has_instruments:
        rows = _f_test(analysis, by_position, None if joint else level, workers)
        claims = [" and ".join(claims)]
    else:
        asked = [(j, [Question(level, b, alternative)]) for j, b in by_position.items()]
        answers = zip(nulls, analysis.answer(asked, workers), strict=True)
        rows = [{"term": term, **answer._asdict()} for term, answer in answers]
    table: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    options = [analysis.multipliers, *["enumerated"] * analysis.is_enumerated]
    options = ["Anderson-Rubin"] * has_instruments + options
    table |= {
        "n_resamples": analysis.B,
        "method": method_label(WILD_TEST, options, False, bool(clusters)),
        **({} if joint else {"level": level}),
        "n_rows": units.rows,
        "n_units": units.count,
    }
    table["p_is_bound"] = table.pop("p_is_bound")
    if any(nulls.values()) and not joint:
        table["null_value"] = list(nulls.values()) * (len(rows) // len(nulls))
    if alternative != "two-sided":
        table["alternative"] = alternative
    counts = pl.col("n_resamples", "n_rows", "n_units").cast(pl.Int64)
    result = pl.DataFrame(table).with_columns(counts).fill_nan(None)
    drawn_with = None if analysis.is_enumerated else stream.given
    record = run_record(drawn_with, (), clusters, model_record(design, OLS()))
    tested = pl.Series(NULL_HYPOTHESIS, claims * (len(rows) // len(claims)))
    return as_table(with_record(result, record).with_columns(tested))


def _claim(term: str, value: float, alternative: str) -> str:
    """Word a null hypothesis so that it can follow "that"."""
    verb = {"greater": "is at most", "less": "is at least"}.get(alternative, "is")
    return f"the true value of {term} {verb} {value:.12g}"


def _f_test(
    analysis: WildAnalysis,
    nulls: dict[int, float],
    level: float | None,
    workers: Workers,
) -> list[dict[str, Any]]:
    """Return the row of an F test, or with a `level`, one for each piece of a set."""
    test = analysis.answer_jointly(nulls, workers, level)._asdict()
    pieces, terms = test.pop("pieces"), [analysis.terms[j] for j in nulls]
    if level is None:
        if any(nulls.values()):
            terms = [f"{analysis.terms[j]} = {b:g}" for j, b in nulls.items()]
        return [{"term": ", ".join(terms), **test}]
    shape, note = _describe(pieces)
    shared = {"term": terms[0], "estimate": analysis.estimates[min(nulls)], **test}
    notes = {"interval_note": note} if note else {}
    return [
        {**shared, "conf_low": low, "conf_high": high, "conf_set": shape, **notes}
        for low, high in pieces or [(math.nan, math.nan)]
    ]


def _describe(pieces: list[tuple[float, float]]) -> tuple[str, str]:
    """Return a name for the shape of a confidence set, and a note if it is unusual."""
    opening = "The confidence set of this term"
    weak = "The instruments are too weak to rule out very large effects."
    if not pieces:
        return "empty", (
            f"{opening} is empty: every value is rejected. The instruments disagree "
            "with one another, so at least one may be invalid, and a small p-value is "
            "no evidence of an effect."
        )
    is_open = [math.isinf(pieces[0][0]), math.isinf(pieces[-1][1])]
    if len(pieces) == 1 and all(is_open):
        return "whole line", f"{opening} holds every value. {weak}"
    if len(pieces) == 1:
        return "interval", ""
    if len(pieces) == 2 and all(is_open):
        return "two rays", (
            f"{opening} is two rays, one in each row: it holds every value except "
            f"those between {pieces[0][1]:.4g} and {pieces[1][0]:.4g}. {weak}"
        )
    return f"{len(pieces)} pieces", (
        f"{opening} is not one interval. It holds the values in all of its rows."
    )
