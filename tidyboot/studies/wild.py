"""`wild_test`: the wild bootstrap-t test with the null imposed."""

from __future__ import annotations

import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.estimators.model import model_record
from tidyboot.inference.question import Null, Question, read_alternative, read_nulls
from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.linear.ols import OLS
from tidyboot.resampling.schemes.base import method_label
from tidyboot.resampling.schemes.wild import MULTIPLIERS
from tidyboot.resampling.stream import Seed, as_stream
from tidyboot.resampling.units import find_units
from tidyboot.studies.from_formula import design_of
from tidyboot.studies.wild_analysis import Answer, WildAnalysis
from tidyboot.support.arguments import Columns, choice, names, proportion, whole_number
from tidyboot.support.column_names import run_record, with_record
from tidyboot.support.public import public_call
from tidyboot.support.workers import Workers
from tidyboot.table import as_table

WILD_TEST = "wild_test"


@public_call()
def wild_test(
    data: Data,
    formula: str,
    terms: Columns = None,
    *,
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

    Each term is tested on its own, with the null imposed on the resamples, as in
    Stata's boottest. The interval holds the null values that are not rejected.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        A model to fit by least squares.
    terms : str or list of str, optional
        The terms to test. The default is all of them.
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
    B, level = whole_number(B, "B", 2), proportion(level, "level")
    alternative, workers = read_alternative(alternative), Workers(n_jobs, progress)
    if multipliers is not None:
        choice(multipliers, "multipliers", MULTIPLIERS)
    design = design_of(frame, formula, weights)
    nulls = read_nulls(null, _chosen_terms(terms, design.terms))
    units = find_units(frame[design.rows], [], clusters)
    stream = as_stream(seed)
    analysis = WildAnalysis(design, units, stream, B, multipliers)
    questions = [
        (design.terms.index(term), [Question(level, value, alternative)])
        for term, value in nulls.items()
    ]
    answers = analysis.answer(questions, workers)
    columns = dict(zip(Answer._fields, zip(*answers, strict=True), strict=True))
    is_bound = columns.pop("p_is_bound")
    options = [analysis.multipliers, *["enumerated"] * analysis.is_enumerated]
    table = {
        "term": list(nulls),
        **columns,
        "n_resamples": analysis.B,
        "method": method_label(WILD_TEST, options, False, bool(clusters)),
        "level": level,
        "n_rows": units.rows,
        "n_units": units.count,
        "p_is_bound": is_bound,
    }
    if any(nulls.values()):
        table["null_value"] = list(nulls.values())
    if alternative != "two-sided":
        table["alternative"] = alternative
    counts = pl.col("n_resamples", "n_rows", "n_units").cast(pl.Int64)
    result = pl.DataFrame(table).with_columns(counts).fill_nan(None)
    drawn_with = None if analysis.is_enumerated else stream.given
    record = run_record(drawn_with, (), clusters, model_record(design, OLS()))
    return as_table(with_record(result, record))


def _chosen_terms(terms: object, known: list[str]) -> list[str]:
    if terms is None:
        return known
    if not (chosen := names(terms, "terms")):
        raise InputError("`terms` is empty. Name a term, or leave it out to test all.")
    return [choice(term, "terms", known) for term in chosen]
