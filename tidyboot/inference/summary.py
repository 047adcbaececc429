"""`summarize_terms`: fits in, one row for each term out."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.inference.intervals import INTERVALS, compute_interval
from tidyboot.inference.problems import IntervalProblems, resamples_used
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Replicates
from tidyboot.inputs.frames import Data, float_column, integer_column, pick
from tidyboot.support.arguments import choice, names, proportion
from tidyboot.support.arrays import Floats, Ints
from tidyboot.table import as_table


def summarize_terms(
    fits: Data,
    *,
    interval: str | Sequence[str] = "percentile",
    level: float = 0.95,
) -> pl.DataFrame:
    """Put each term's bootstrap standard error and interval beside its OLS one.

    Parameters
    ----------
    fits : frame
        What `fit_each`, `map_each` or `predict_each` returned. It may have been
        filtered, stacked with `pl.concat`, or saved and read back.
    interval : str or list of str, default "percentile"
        One or more of "percentile", "basic", "normal", "expanded", "bca" and
        "studentized". As in R's `boot.ci`, "normal" is centred on `estimate - bias`.
        Jackknife fits get a t interval in place of the default.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    polars.DataFrame
        One row for each group, term, method and interval: `term, estimate, ols_se,
        boot_se, se_ratio, conf_low, conf_high, p_value, bias, mc_error, n_resamples,
        method, interval, level, n_rows, n_units, df_resid, p_is_bound`. Any `by` or
        `new_data` columns come first.
        `estimate` is the fit to the original data, `boot_se` the
        SD of the resampled estimates, and `mc_error` the Monte Carlo error of that.
        `p_value` tests 0 by inverting the interval. When 0 lies beyond the resamples
        it is only an upper bound, which `p_is_bound` marks and the table prints as `<`.
        `n_units` counts the clusters or blocks, or else the rows.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(boots, "violent ~ poverty"))
    >>> summary["estimate"].round(1).to_list()
    [-86.2, 49.0]
    """
    kinds, level = interval_names(interval), proportion(level, "level")
    by_term = FitsByTerm.read(fits)
    heads, groups, rows, used = by_term.heads, [], [], []
    problems = IntervalProblems()
    for group, replicates in enumerate(by_term.replicates()):
        is_observation = "kind" in heads and heads["kind"][group] == "observation"
        measures = replicates.std_error, replicates.bias, replicates.mc_error
        for kind in kinds:
            name = _applicable(kind, replicates, is_observation)
            limits = compute_interval(name, replicates, level)
            problems.note(name, heads["term"][group], limits, replicates)
            groups.append(group)
            ends = limits.low, limits.high, limits.p_value, limits.p_is_bound
            rows.append((*ends, *measures, resamples_used(limits, replicates)))
            used.append(name)
    problems.warn(level)
    return as_table(
        _summary_frame(by_term, np.array(groups), np.array(rows), used, level)
    )


def interval_names(interval: object, others: Collection[str] = ()) -> list[str]:
    """Check an `interval=` argument, and return it as a list."""
    kinds = [kind.lower() for kind in names(interval, "interval")] or [""]
    return [choice(kind, "interval", [*INTERVALS, *others]) for kind in kinds]


def _applicable(kind: str, replicates: Replicates, is_observation: bool) -> str:
    if is_observation and kind not in ("percentile", "expanded"):
        raise InputError(
            f"The {kind} interval is for an estimate, not for a new observation. Use "
            "interval='percentile', or predict with kind='mean'."
        )
    if not replicates.is_jackknife or kind == "normal":
        return kind
    if kind != "percentile":
        raise InputError(
            f"The {kind} interval needs bootstrap resamples, but these fits are from a "
            "jackknife. Leave `interval` out for a t interval, or pass 'normal'."
        )
    return "t"


def _summary_frame(
    by_term: FitsByTerm, groups: Ints, numbers: Floats, kinds: list[str], level: float
) -> pl.DataFrame:
    heads = by_term.heads[groups]
    low, high, p_value, is_bound, boot_se, bias, mc_error, n_resamples = numbers.T

    def carried(*columns: str) -> dict[str, Floats]:
        return {n: by_term.constant(n)[groups] for n in columns if n in heads.columns}

    own_ses, ratio = carried("ols_se", "model_se"), {}
    if own_ses:
        own = np.fmax.reduce(list(own_ses.values()))
        ratio["se_ratio"] = boot_se / np.where(own > 0, own, np.nan)
    measures = {
        "estimate": by_term.constant("original_estimate")[groups],
        **own_ses,
        "boot_se": boot_se,
        **ratio,
        "conf_low": low,
        "conf_high": high,
        "p_value": p_value,
        "bias": bias,
        "mc_error": mc_error,
    }
    counts = carried("n_rows", "n_units", "df_resid")
    return pl.DataFrame(
        [
            *pick(heads, [*by_term.keys, "term"]),
            *(float_column(name, values) for name, values in measures.items()),
            integer_column("n_resamples", n_resamples),
            heads.get_column("method"),
            pl.Series("interval", kinds),
            pl.Series("level", [level] * len(kinds)),
            *(integer_column(name, values) for name, values in counts.items()),
            pl.Series("p_is_bound", is_bound == 1),
            *pick(heads, {"kind"}.intersection(heads.columns)),
        ]
    )
