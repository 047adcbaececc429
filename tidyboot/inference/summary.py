"""`summarize_terms`: fits in, one row for each term out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import InputError, warn
from tidyboot.habits import explaining_habits
from tidyboot.inference.advice import (
    TOO_NARROW,
    note_on_series,
    note_on_two_way,
    widened_form,
    wider_interval,
)
from tidyboot.inference.intervals import BANDS, INTERVALS, Limits, compute_interval
from tidyboot.inference.maxima import with_family_maxima
from tidyboot.inference.multiplicity import ADJUSTMENTS, RawTest, adjusted_p_values
from tidyboot.inference.problems import IntervalProblems, resamples_used
from tidyboot.inference.question import (
    Null,
    Question,
    read_alternative,
    read_levels,
    read_nulls,
)
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Replicates
from tidyboot.inference.testability import UNTESTABLE, is_untestable
from tidyboot.inputs.frames import (
    Data,
    float_column,
    integer_column,
    pick,
    side_by_side,
)
from tidyboot.support.arguments import choice, flag, names
from tidyboot.support.arrays import Floats
from tidyboot.support.column_names import (
    DF_EFFECTIVE,
    INTERVAL_NOTE,
    N_INNER,
    N_TRIED,
    RECORD,
    RESAMPLE_TYPE,
    SEED,
    free_name,
)
from tidyboot.support.meaning import (
    TermFacts,
)
from tidyboot.table import as_table


@explaining_habits
def summarize_terms(
    fits: Data,
    *,
    interval: str | Sequence[str] = "percentile",
    level: float | Sequence[float] = 0.95,
    null: Null | None = None,
    alternative: str | None = None,
    exponentiate: bool = False,
    adjust: str | None = None,
) -> pl.DataFrame:
    """Put each term's bootstrap standard error and interval beside its OLS one.

    Parameters
    ----------
    fits : frame
        What `fit_each`, `map_each` or `predict_each` returned. It may have been
        filtered, stacked with `pl.concat`, or saved and read back.
    interval : str or list of str, default "percentile"
        One or more of "percentile", "widened", "basic", "normal", "se", "expanded",
        "bc", "bca", "studentized", "simultaneous", "simultaneous-widened" and
        "calibrated". "widened" allows for a small or uneven sample, and a note under
        the table says when it is needed. "se" is centred on the estimate,
        and "normal" on `estimate - bias`, as in R's `boot.ci`. Simultaneous intervals
        hold for all the terms or predictions at once, in every `by` group and label
        that has the same resamples. "calibrated" is the
        double bootstrap, for fits made with `inner`. In place of the default, a
        jackknife or replicate weights get a t interval, and the fits to `permute` or
        `simulate_null` get a p-value and no limits.
    level : float or list of float, default 0.95
        The confidence levels.
    null : float, list or dict, optional
        The value that `p_value` tests, for all terms or for each. The default is 0, or
        1 for a ratio from `marginal_each`. It is on the model's scale, so with
        `exponentiate` the default tests a ratio of 1. A bootstrap gives no p-value for
        a null that the term cannot cross, such as 0 for an SD.
    alternative : {"two-sided", "greater", "less"}, optional
        Where the term lies if the null is false. A one-sided test gets a one-sided
        interval. The default is two-sided, except that null resamples test a term such
        as R² or chi-square in the one tail that counts against the null.
    exponentiate : bool, default False
        Exponentiate the estimate and its limits, for odds ratios or rate ratios. The
        standard errors and bias stay on the log scale. A term that is known not to be a
        log, such as a variance, is left alone, and its `se_scale` is null.
    adjust : {"max-t", "holm", "fdr"}, optional
        Allow for the number of tests, over all the rows that have one method, interval
        and level. This adds `p_adjusted`, `p_adjusted_is_bound` and `p_adjustment`.
        "holm" and "max-t" limit the chance of any false rejection, and "max-t" gains
        power when the tests are correlated. "fdr" limits the false discovery rate.

    Returns
    -------
    polars.DataFrame
        One row for each group, term, method, interval and level: `term, estimate,
        ols_se, boot_se, se_ratio, conf_low, conf_high, p_value, bias, mc_error,
        n_resamples, method, interval, level, n_rows, n_units, df_resid, p_is_bound`.
        Any `by` or `new_data` columns come first. `estimate` is the fit to the original
        data, `boot_se` the SD of the resampled estimates, and `mc_error` the Monte
        Carlo error of that. `p_value` inverts the interval. When the null lies beyond
        the resamples it is only an upper bound, which `p_is_bound` marks and the table
        prints as `<`. The last three arguments add `null_value`, `alternative` and
        `se_scale` unless every row has 0, two sides and no exponent. Other models
        have `model_se` in place of `ols_se`, and a statistic has neither. A model also
        has `df_effective`, the effective degrees of freedom of a least-squares term.
        `interval_note` holds a row's notes, one on each line, such as that its interval
        is probably too narrow; the table prints them below itself. Last come `seed` and
        the other columns that say how the fits were made.

    See Also
    --------
    fit_each, map_each, predict_each : Make the fits.
    format_terms, methods_text : Write it up for a paper.
    plot_terms : Draw the intervals.
    plot_distribution : Draw the resampled estimates.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap*. Chapman
    & Hall.

    Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American
    Statistical Association 82, 171-185.

    Hesterberg, T. C. (2015). What teachers should know about the bootstrap: resampling
    in the undergraduate statistics curriculum. The American Statistician 69, 371-386.

    McCarthy, D., Zhang, K., Brown, L. D., Berk, R., Buja, A., George, E. I. and Zhao,
    L. (2018). Calibrated percentile double bootstrap for robust linear regression
    inference. Statistica Sinica 28, 2565-2589.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(boots, "violent ~ poverty"))
    >>> summary["estimate"].round(1).to_list()
    [-86.2, 49.0]
    """
    kinds, levels = interval_names(interval), read_levels(level)
    chosen = None if alternative is None else read_alternative(alternative)
    adjust = None if adjust is None else choice(adjust, "adjust", ADJUSTMENTS)
    if adjust and BANDS.intersection(kinds):
        raise InputError(
            "The p-values of simultaneous intervals already allow for the number of "
            "tests. Leave out `adjust`, or choose another interval."
        )
    by_term = FitsByTerm.read(fits)
    heads, terms = by_term.heads, by_term.heads["term"].to_list()
    stated = read_nulls(null, list(dict.fromkeys(terms)))
    every = list(by_term.replicates())
    nulls = [
        stated.get(t, own.default_null) for t, own in zip(terms, every, strict=True)
    ]
    if BANDS.intersection(kinds):
        every = with_family_maxima(
            by_term, every, Question(alternative=chosen or "two-sided")
        )
    rows, tests, problems = [], [], IntervalProblems()
    for group, (term, replicates) in enumerate(zip(terms, every, strict=True)):
        is_observation = "kind" in heads and heads["kind"][group] == "observation"
        problems.note_test(term, replicates, nulls[group], chosen is not None)
        for kind, own_level in itertools.product(kinds, levels):
            asked = Question(own_level, nulls[group], replicates.tail_to_test(chosen))
            name = _applicable(kind, replicates, asked, is_observation)
            limits = compute_interval(name, replicates, asked)
            problems.note(name, term, limits, replicates, asked.null)
            is_advised = widened_form(name) not in kinds
            rows.append(row := _row(group, name, limits, replicates, asked, is_advised))
            tests.append(RawTest(group, name, asked, row.p_value, row.p_is_bound))
    problems.warn(max(levels))
    summary = _summary_frame(by_term, rows)
    if adjust:
        adjusted, is_bound = adjusted_p_values(adjust, by_term, tests)
        after = summary.columns.index("p_value") + 1
        summary.insert_column(after, float_column("p_adjusted", adjusted))
        summary = summary.with_columns(
            p_adjusted_is_bound=pl.Series(is_bound), p_adjustment=pl.lit(adjust)
        )
    null_values = [nulls[row.group] for row in rows]
    tails = [row.alternative for row in rows]
    raised = rows_to_exponentiate(exponentiate, [every[r.group].facts for r in rows])
    summary = with_options(summary, null_values, tails, raised)
    record = [
        n for n in (SEED, *RECORD) if n in heads.columns and n not in by_term.keys
    ]
    groups = [row.group for row in rows]
    made = side_by_side([*pick(heads, record), *_design_columns(by_term)])
    return as_table(summary.hstack(made[groups]))


def _design_columns(by_term: FitsByTerm) -> list[pl.Series]:
    """Return what `methods_text` needs of each group, beyond the fits' own record."""
    types = [meaning.resample_type for meaning in by_term.meanings]
    return [
        pl.Series(RESAMPLE_TYPE, types),
        pl.Series(N_TRIED, [len(rows) for rows in by_term.rows], pl.Int64),
        *(integer_column(n, by_term.constant(n)) for n in ("n_strata", N_INNER)),
    ]


class _Row(NamedTuple):
    group: int
    interval: str
    alternative: str
    note: str | None
    level: float
    boot_se: float
    bias: float
    mc_error: float
    n_resamples: int
    conf_low: float
    conf_high: float
    p_value: float
    p_is_bound: bool


def _row(
    group: int,
    name: str,
    limits: Limits,
    replicates: Replicates,
    asked: Question,
    is_advised: bool,
) -> _Row:
    """Return one row of the summary, without the numbers that would mislead."""
    notes = [replicates.facts.fit_note, *note_on_series(replicates)]
    if is_advised and (better := wider_interval(name, limits, replicates, asked)):
        notes.append(TOO_NARROW.format(better))
    else:
        notes += note_on_two_way(replicates)
    if is_untestable(replicates, asked.null):
        limits = limits._replace(p_value=math.nan, p_is_bound=False)
        notes.append(UNTESTABLE)
    spread = asked.level, replicates.std_error, replicates.bias, replicates.mc_error
    if replicates.meaning.is_null:  # Its spread is the null's, not the term's.
        spread = (math.nan,) * 4
    note, used = "\n".join(filter(None, notes)), resamples_used(limits, replicates)
    return _Row(
        group, name, asked.alternative, note or None, *spread, used, *limits.numbers
    )


def with_options(
    table: pl.DataFrame,
    nulls: Sequence[float] = (),
    alternative: str | Sequence[str] = "two-sided",
    raised: Sequence[bool] = (),
) -> pl.DataFrame:
    """Record the options that are not the defaults, and exponentiate `raised` rows."""
    added = {"null_value": pl.Series(nulls, dtype=pl.Float64)} if any(nulls) else {}
    tails = (
        [alternative] * table.height if isinstance(alternative, str) else alternative
    )
    if any(tail != "two-sided" for tail in tails):
        added["alternative"] = pl.Series(tails)
    if raised:
        scales = ["log" if is_raised else None for is_raised in raised]
        added["se_scale"] = pl.Series(scales, dtype=pl.String)
    if not added:
        return table
    table = table.rename({n: free_name(n, table.columns, added) for n in table.columns})
    table = table.with_columns(**added)
    if raised:
        own = pl.col("estimate", "conf_low", "conf_high", *{"null_value"} & {*added})
        is_raised = pl.col("se_scale") == "log"
        table = table.with_columns(pl.when(is_raised).then(own.exp()).otherwise(own))
    return table


def rows_to_exponentiate(exponentiate: bool, facts: Sequence[TermFacts]) -> list[bool]:
    """Mark each row unless it is known not to be a log; empty if none is asked for."""
    if not flag(exponentiate, "exponentiate"):
        return []
    raised = [own.is_log_scale is not False for own in facts]
    if not any(raised):
        warn(
            "exponentiate=True changed nothing, because none of these terms is on a "
            "log scale. Leave it out."
        )
    return raised


def interval_names(interval: object, others: Collection[str] = ()) -> list[str]:
    """Check an `interval=` argument, and return it as a list."""
    kinds = [kind.lower() for kind in names(interval, "interval")] or [""]
    return [choice(kind, "interval", [*INTERVALS, *others]) for kind in kinds]


def _applicable(
    kind: str, replicates: Replicates, asked: Question, is_observation: bool
) -> str:
    if is_observation and kind not in ("percentile", "expanded", "widened"):
        raise InputError(
            f"The {kind} interval is for an estimate, not for a new observation. Use "
            "interval='percentile', or predict with kind='mean'."
        )
    if replicates.meaning.is_null:
        if kind != "percentile" or asked.null != 0 or asked.level != Question.level:
            raise InputError(
                "Fits to tb.permute or tb.simulate_null test the null hypothesis that "
                "made their resamples, and give no confidence interval. Leave out "
                "`interval`, `level` and `null`, or use tb.bootstrap."
            )
        return replicates.meaning.name
    meaning = replicates.meaning
    if meaning.is_random or kind == "se" or (kind == "normal" and meaning.shows_bias):
        return kind
    if kind != "percentile":
        raise InputError(
            f"The {kind} interval needs bootstrap resamples, but these fits are from "
            f"{'a ' * meaning.shows_bias}{meaning.name}. Leave `interval` out for a t "
            "interval, or pass 'se' for one with a normal quantile."
        )
    return "t"


def _summary_frame(by_term: FitsByTerm, rows: list[_Row]) -> pl.DataFrame:
    columns = dict(
        zip(_Row._fields, map(np.array, zip(*rows, strict=True)), strict=True)
    )
    groups, boot_se = columns["group"], columns["boot_se"]
    heads = by_term.heads[groups]

    def carried(*wanted: str) -> dict[str, Floats]:
        return {n: by_term.constant(n)[groups] for n in wanted if n in heads.columns}

    own_ses, ratio = carried("ols_se", "model_se"), {}
    if own_ses:
        own = np.fmax.reduce(list(own_ses.values()))
        ratio["se_ratio"] = boot_se / np.where(own > 0, own, np.nan)
    measures = {
        "estimate": by_term.constant("original_estimate")[groups],
        **own_ses,
        "boot_se": boot_se,
        **ratio,
        **{
            n: columns[n]
            for n in ("conf_low", "conf_high", "p_value", "bias", "mc_error")
        },
    }
    counts = carried("n_rows", "n_units", "df_resid")
    return pl.DataFrame(
        [
            *pick(heads, [*by_term.keys, "term"]),
            *(float_column(name, values) for name, values in measures.items()),
            pl.Series("n_resamples", columns["n_resamples"], pl.Int64),
            heads.get_column("method"),
            pl.Series("interval", [row.interval for row in rows]),
            float_column("level", columns["level"]),
            *(integer_column(name, values) for name, values in counts.items()),
            pl.Series("p_is_bound", columns["p_is_bound"]),
            *(float_column(n, values) for n, values in carried(DF_EFFECTIVE).items()),
            pl.Series(INTERVAL_NOTE, [row.note for row in rows], pl.String),
            *pick(heads, {"kind"}.intersection(heads.columns)),
        ]
    )
