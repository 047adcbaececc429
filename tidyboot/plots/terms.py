"""`plot_terms`: each term's bootstrap interval beside its classical one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy.special import stdtrit

from tidyboot.errors import InputError, listing
from tidyboot.habits import explaining_habits
from tidyboot.inference.intervals import NULL_TESTS
from tidyboot.inputs.frames import Data, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.plots import style
from tidyboot.plots.families import split_periods, unstated, without_at
from tidyboot.plots.reading import (
    choose_terms,
    count_distinct,
    key_columns,
    numbers,
    read_frame,
    term_labels,
    texts,
)
from tidyboot.plots.text import (
    categories,
    extent,
    for_display,
    levels,
    percent,
    percents,
    plain,
)
from tidyboot.support.arguments import Columns

if TYPE_CHECKING:
    from plotnine import ggplot

_LIMITS = ("estimate", "conf_low", "conf_high")
_IDENTITY = ("term", "method", "interval", "level", "kind", "alternative")


@explaining_habits
def plot_terms(
    summary: Data,
    *,
    labels: Mapping[str, str] | None = None,
    intercept: bool = False,
    terms: Columns = None,
) -> ggplot:
    """Draw each term's bootstrap interval beside its OLS interval.

    Each term has a panel with its own scale and a dashed line at the null value. The
    axes are logarithmic if every term drawn is exponentiated, and the open end of a
    one-sided interval runs off its panel. Unless `labels` is given, one panel holds an
    effect at all the values of `at`, or all the periods of an event study.

    The OLS interval is `estimate` ± t * `ols_se` at the summary's level. Other models
    get one from `model_se`, labelled "model", with z in place of t when `df_resid` is
    null.

    Parameters
    ----------
    summary : frame
        What `summarize_terms` or `compare_methods` returned, or several stacked.
        Methods, intervals, levels and `by` groups are drawn side by side.
    labels : dict, optional
        Display names for terms.
    intercept : bool, default False
        Draw the intercept too. It is always drawn if it is the only term.
    terms : str or list of str, optional
        Draw only these terms. They keep the model's order.

    Returns
    -------
    plotnine.ggplot
        Its `data` has one row for each interval drawn.

    See Also
    --------
    summarize_terms, compare_methods : Make the tables that this draws.
    plot_distribution : Draw the whole bootstrap distribution.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> summary = tb.summarize_terms(tb.fit_each(boots, "violent ~ poverty"))
    >>> plot = tb.plot_terms(summary, labels={"poverty": "Poverty (%)"})
    >>> plot.data["method"].to_list()
    ['OLS', 'case']
    """
    source = "summarize_terms or compare_methods"
    frame = read_frame(summary, "summary", ("term", *_LIMITS), source)
    shown = choose_terms(frame["term"], labels, intercept, terms)
    if texts(frame, "interval", "").is_in(list(NULL_TESTS)).all():
        raise InputError(
            "A permutation or simulation test has no intervals to draw. Pass its fits "
            "to plot_distribution instead."
        )
    frame = frame.filter(frame["term"].is_in(list(shown)))
    is_ratio = _exponentiated_rows(frame)
    rows, keys = _intervals(frame, is_ratio)
    if not is_ratio.all():
        raised = set(frame["term"].filter(is_ratio))
        shown = {t: name + " (ratio)" * (t in raised) for t, name in shown.items()}
    named = [key.name for key in keys]
    name = term_labels(rows["term"], shown)
    if not labels and is_ratio.n_unique() == 1:
        name, keys = _join_families(name, keys)
    # A key that only describes its term, as new_data's do, belongs in the title.
    described = [k for k in keys if count_distinct(name, k) == count_distinct(name)]
    groups = [k for k in keys if all(k is not key for key in described)]
    titles = unstated(described, name)
    panel = categories([name, *titles], named=named)
    grid = style.Grid.of(panel, "Choose some with terms=[...].")
    series = for_display(_series(rows))
    group = for_display(categories(groups, named=named)) if groups else series
    table = rows.with_columns(panel=grid.titles, series=series, group=group)
    table = table.sort("panel", "group", "series").drop("is_formula")
    return _draw(
        table,
        grid,
        _subtitle(rows, "null_value" in frame.columns),
        is_grouped=bool(groups),
        is_ratio=is_ratio.all(),
    )


def _join_families(
    name: pl.Series, keys: list[pl.Series]
) -> tuple[pl.Series, list[pl.Series]]:
    """Give terms that belong on one axis one name, and keys that tell them apart."""
    terms = name.cast(pl.String)
    stems = without_at(terms, [key.name for key in keys])
    if not stems.has_nulls() and stems.n_unique() < terms.n_unique():
        return stems, keys
    if family := split_periods(terms):
        return family[0], [family[1], *keys]
    return name, keys


def _intervals(
    frame: pl.DataFrame, is_ratio: pl.Series
) -> tuple[pl.DataFrame, list[pl.Series]]:
    """Return a row for each interval to draw, and the columns that name its group.

    The rows are the summary's own, then one classical interval for each distinct fit.
    """
    level = numbers(frame, "level")
    if not (level.drop_nulls().is_between(0, 1, closed="none")).all():
        raise InputError("Column 'level' must lie between 0 and 1, as in 0.95.")
    method, interval = texts(frame, "method", "bootstrap"), texts(frame, "interval", "")
    given = pl.DataFrame(
        [
            frame["term"],
            method,
            interval,
            level,
            texts(frame, "kind", ""),
            texts(frame, "alternative", "two-sided"),
        ]
    ).with_columns(
        *(numbers(frame, name) for name in _LIMITS),
        is_formula=(interval == "t") & numbers(frame, "n_resamples").is_null(),
        # Of the resampling methods, only the jackknife has no Monte Carlo error.
        is_bootstrap=~interval.is_in(["t", "inverted"])
        & numbers(frame, "mc_error").ne_missing(0)
        & ("std_error" not in frame.columns),
        null_value=numbers(frame, "null_value").fill_null(is_ratio.cast(pl.Float64)),
        row=pl.int_range(pl.len()),
    )
    if "method" not in frame.columns and "std_error" in frame.columns:
        given = given.with_columns(method=pl.lit("fit"), is_formula=True)
    classical = [
        _classical(
            given, numbers(frame, se), numbers(frame, "df_resid"), name, is_ratio
        )
        for se, name in zip(("ols_se", "model_se"), style.CLASSICAL, strict=True)
    ]
    rows = pl.concat([given, *classical])
    origins = frame[rows["row"]]
    # The same fit reached by two routes may differ in its last digits.
    fingerprint = rows.select(
        pl.when(pl.col("method").is_in(style.CLASSICAL))
        .then("estimate")
        .otherwise(pl.col("conf_high") - pl.col("conf_low"))
        .round_sig_figs(6)
    )
    identity = pick(rows, _IDENTITY).get_columns()
    keys = pick(origins, key_columns(origins, identity, fingerprint.get_columns()))
    kept = group_codes(pl.DataFrame([*keys, *identity]))[1]
    return rows[kept].drop("row"), [key[kept] for key in keys]


def _classical(
    given: pl.DataFrame, se: pl.Series, df: pl.Series, method: str, is_ratio: pl.Series
) -> pl.DataFrame:
    """Return the intervals estimate ± t * `se`, on the log scale for a ratio."""
    alternative = given["alternative"]
    sides = np.where(alternative == "two-sided", 2, 1)
    upper = 1 - (1 - given["level"].to_numpy()) / sides
    quantile = stdtrit(df.fill_null(np.inf).to_numpy(), upper)
    reach = pl.Series(quantile * se.to_numpy(), nan_to_null=True)
    centre = given["estimate"].log().zip_with(is_ratio, given["estimate"])
    low = (centre - reach).set(alternative == "less", -math.inf)
    high = (centre + reach).set(alternative == "greater", math.inf)
    return given.with_columns(
        method=pl.lit(method),
        interval=pl.Series(np.where(df.is_null(), "z", "t")),
        conf_low=low.exp().zip_with(is_ratio, low),
        conf_high=high.exp().zip_with(is_ratio, high),
        is_formula=True,
        is_bootstrap=False,
    ).drop_nulls(["conf_low", "conf_high"])


def _exponentiated_rows(frame: pl.DataFrame) -> pl.Series:
    is_log = texts(frame, "se_scale", "") == "log"
    if both := {*frame["term"].filter(is_log)} & {*frame["term"].filter(~is_log)}:
        raise InputError(
            f"Some rows for {listing(sorted(both))} are exponentiated and some are "
            "not, so they cannot share an axis. Draw them in separate plots."
        )
    return is_log


def _series(rows: pl.DataFrame) -> pl.Series:
    """Return each row's label: its method, and any other setting that varies."""
    resampled = rows.filter(~pl.col("is_formula"))
    methods = rows["method"].unique(maintain_order=True).to_list()
    methods.sort(key=lambda method: method not in style.CLASSICAL)
    shown = {method: method for method in methods}
    if resampled["method"].n_unique() == 1 and "bootstrap" not in methods:
        only = resampled["method"][0]
        shown[only] = "bootstrap" if resampled["is_bootstrap"].any() else only
    parts = [term_labels(rows["method"], shown)]
    if resampled.filter(pl.col("interval") != "t")["interval"].n_unique() > 1:
        parts.append(rows["interval"].replace(["t", "z"], ""))
    if rows["level"].n_unique() > 1:
        parts.append(pl.Series([percent(v) if v else "" for v in rows["level"]]))
    parts += [rows[n] for n in ("kind", "alternative") if rows[n].n_unique() > 1]
    return categories(parts)


def _subtitle(rows: pl.DataFrame, has_null: bool) -> str:
    shares = percents(rows["level"])
    kinds_of: dict[str, list[str]] = {}
    pairs = rows.select("method", "interval").unique(maintain_order=True)
    for method, interval in pairs.filter(pl.col("interval") != "").iter_rows():
        kinds_of.setdefault(method, []).append(interval)
    methods_of: dict[str, list[str]] = {}
    is_alone = rows.filter(~pl.col("is_formula"))["method"].n_unique() == 1
    for method, kinds in kinds_of.items():
        is_bootstrap = rows.filter(method=method)["is_bootstrap"].any()
        suffix = is_alone and is_bootstrap and "boot" not in method
        methods_of.setdefault(", ".join(kinds), []).append(
            method + " bootstrap" * suffix
        )
    details = "; ".join(f"{k} ({', '.join(m)})" for k, m in methods_of.items())
    noun = "one-sided " * (rows["alternative"] != "two-sided").all() + "intervals"
    heading = f"{shares} {noun}" if shares else noun.capitalize()
    text = f"{heading}: {details}" if details else heading
    return text + ". Dashed line: the null value" * has_null


def _draw(
    table: pl.DataFrame,
    grid: style.Grid,
    subtitle: str,
    *,
    is_grouped: bool,
    is_ratio: bool,
) -> ggplot:
    p9 = style.load_plotnine()
    series, groups = levels(table["series"]), levels(table["group"])
    label_width, label_lines = extent(groups)
    width = grid.width + label_width + 0.2
    slot = max(0.1 + 0.15 * len(series) * is_grouped, 0.1 + 0.15 * label_lines)
    panel_height = max(slot * len(groups) + 0.1, 1.3 if grid.rows == 1 else 0.8)
    subtitle = plain(subtitle, grid.width - 0.3)
    height = grid.height(panel_height + 0.3) + 0.7
    has_legend = is_grouped and len(series) > 1
    height += 0.17 * subtitle.count("\n")
    height += style.legend_height(series, "", width) * has_legend
    dodge = p9.position_dodge(width=0.7) if is_grouped else p9.position_identity()
    nulls = table.select("panel", "null_value").unique(maintain_order=True)
    shared = {"position": dodge, "na_rm": True}
    figure: ggplot = (
        p9.ggplot(table, p9.aes("group", "estimate", color="series"))
        + p9.geom_hline(
            p9.aes(yintercept="null_value"), nulls, linetype="dashed", color=style.GREY
        )
        + p9.geom_errorbar(
            p9.aes(ymin="conf_low", ymax="conf_high"),
            width=0.3 if len(groups) > 1 else 0.15,
            size=0.8,
            show_legend=False,
            **shared,
        )
        + p9.geom_point(
            p9.aes(shape="series"), size=2.4, show_legend=has_legend, **shared
        )
        + p9.facet_wrap("panel", ncol=grid.columns, scales="free_x")
        + style.on_its_side(groups)
        + (
            style.log_scale(grid.panel_width)
            if is_ratio
            else p9.scale_y_continuous(**style.number_axis(grid.panel_width))
        )
        + style.series_scales(series, "", width)
        + p9.labs(
            x="", y="Ratio (log scale)" if is_ratio else "Estimate", subtitle=subtitle
        )
        + style.theme(width, height)
        + p9.theme(panel_grid_major_y=p9.element_blank())
    )
    return figure
