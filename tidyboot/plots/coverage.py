"""`plot_coverage`: how often intervals cover, miss or how wide they are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tidyboot.habits import explaining_habits
from tidyboot.inputs.frames import Data, pick
from tidyboot.plots import style
from tidyboot.plots.reading import (
    column_argument,
    count_distinct,
    key_columns,
    numbers,
    read_frame,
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
    value_texts,
)
from tidyboot.support.arguments import choice

if TYPE_CHECKING:
    from plotnine import ggplot

_AXIS_TITLES = {
    "coverage": "Coverage",
    "miss_low": "Intervals wholly below the truth",
    "miss_high": "Intervals wholly above the truth",
    "misses": "Intervals that miss",
    "median_width": "Median width",
}
_SIDES = {"miss_low": "below the truth", "miss_high": "above the truth"}
_SETTINGS = ("term", "method", "interval", "level")
_RESULTS = (*_AXIS_TITLES, "failures", "n_datasets")
_ERROR_BAR_REACH = 1.96


@explaining_habits
def plot_coverage(
    study: Data, x: str | None = None, *, measure: str = "coverage"
) -> ggplot:
    """Draw a coverage study, with Monte Carlo error bars and the nominal level.

    Methods are colours. Other scenario columns, terms, levels and intervals that vary
    are panels, and baselines such as OLS appear in the panel of every interval.

    Parameters
    ----------
    study : frame
        What `coverage_study` returned, or several stacked.
    x : str, optional
        The column on the axis. The default is the first scenario column that varies,
        or the method if none does.
    measure : str, default "coverage"
        "coverage"; "miss_low" or "miss_high", whose nominal rate is (1 - level) / 2;
        "misses" for both, in separate panels; or "median_width".

    Returns
    -------
    plotnine.ggplot
        In its `data`, `value` is the measure, and `low` and `high` lie 1.96 Monte
        Carlo standard errors from it. Widths have no error bars.

    See Also
    --------
    coverage_study : Makes the table that this draws.

    Examples
    --------
    >>> import tidyboot as tb
    >>> def simulate(rng, n):
    ...     return {"y": rng.exponential(size=n)}
    >>> study = tb.coverage_study(
    ...     simulate,
    ...     {"Intercept": 1},
    ...     "y ~ 1",
    ...     scenarios={"n": [10, 40]},
    ...     n_datasets=20,
    ...     seed=1,
    ... )
    >>> tb.plot_coverage(study).data["nominal"].unique().to_list()
    [0.95]
    """
    choice(measure, "measure", _AXIS_TITLES)
    measures = list(_SIDES) if measure == "misses" else [measure]
    frame = read_frame(study, "study", (*_SETTINGS, *measures), "coverage_study")
    frame = frame.with_columns(
        texts(frame, "method", ""),
        texts(frame, "interval", ""),
        numbers(frame, "level"),
    )
    results = [numbers(frame, name) for name in measures]
    keys = key_columns(frame, pick(frame, _SETTINGS).get_columns(), results, _RESULTS)
    varying = [name for name in keys if count_distinct(frame.get_column(name)) > 1]
    if x is None:
        x = varying[0] if varying else "method"
    column_argument(x, "x", [*keys, *_SETTINGS])
    subtitle = _subtitle(frame)
    rows, interval = _with_baselines_in_each_panel(frame, x)
    table = pl.concat(_measured(frame[rows], name) for name in measures)
    frame = frame[np.tile(rows, len(measures))]
    along = frame.get_column(x)
    shares = [percent(v) + " level" if v else "" for v in frame["level"]]
    facets = [
        *(c for c in pick(frame, varying) if not _renames(c, along)),
        *([] if x == "term" else [frame["term"]]),
        *([] if x == "level" else [pl.Series(shares)]),
        pl.concat([interval] * len(measures)),
        table["measure"].replace(_SIDES),
    ]
    facets = [column for column in facets if count_distinct(column) > 1]
    advice = "Filter the study to fewer scenarios or terms."
    grid = style.Grid.crossing(facets, frame.height, keys, advice)
    series = for_display(categories([frame["method"]]))
    table = table.with_columns(x=along, series=series, panel=grid.titles)
    return _draw(table, grid, x, measure, subtitle)


def _renames(column: pl.Series, x: pl.Series) -> bool:
    """Tell whether a column's values match those of x one to one."""
    return count_distinct(column, x) == count_distinct(x) == count_distinct(column)


def _with_baselines_in_each_panel(
    frame: pl.DataFrame, x: str
) -> tuple[np.ndarray, pl.Series]:
    """Return which rows to draw, and the interval in whose panel each one goes.

    A baseline such as OLS has only a t interval, so its rows go in every panel.
    """
    intervals = frame["interval"].to_list()
    kinds = [kind for kind in dict.fromkeys(intervals) if kind != "t"]
    if x == "interval" or not kinds:
        kinds, intervals = [""], [""] * frame.height
    pairs = [
        (row, kind)
        for row, own in enumerate(intervals)
        for kind in (kinds if own == "t" else [own])
    ]
    rows, shown = zip(*pairs, strict=True)
    return np.array(rows), pl.Series(shown)


def _measured(frame: pl.DataFrame, measure: str) -> pl.DataFrame:
    """Return one measure's values, with error bars and the nominal rate for a share."""
    value, level = numbers(frame, measure), frame["level"]
    count = numbers(frame, "n_datasets") - numbers(frame, "failures").fill_null(0)
    error = (value * (1 - value) / count).sqrt().fill_nan(None)
    if measure == "coverage":
        error = numbers(frame, "mc_error").fill_null(error)
    table = pick(frame, _SETTINGS).with_columns(
        measure=pl.lit(measure),
        value=value,
        low=(value - _ERROR_BAR_REACH * error).clip(0, 1),
        high=(value + _ERROR_BAR_REACH * error).clip(0, 1),
        nominal=level if measure == "coverage" else (1 - level) / 2,
    )
    return table.drop("low", "high", "nominal") if measure == "median_width" else table


def _subtitle(frame: pl.DataFrame) -> str:
    shares = percents(frame["level"])
    kinds = frame["interval"].unique(maintain_order=True).to_list()
    baselines = frame.filter(frame["interval"] == "t")["method"]
    text = f"{shares} {', '.join([k for k in kinds if k != 't'] or kinds)} intervals"
    if frame["term"].n_unique() == 1:
        text += f" for {frame['term'][0]}"
    if len(baselines) and len(kinds) > 1:
        text += f" (t for {', '.join(baselines.unique(maintain_order=True))})"
    return text


def _numeric_axis(x: pl.Series, inches: float) -> tuple[Any, float]:
    """Return an x scale, and the least distance between two scenarios on it.

    The scale is logarithmic if that spaces the scenarios much more evenly.
    """
    p9 = style.load_plotnine()
    distinct = x.unique().sort()
    values = distinct.cast(pl.Float64).to_numpy()

    def evenness(places: np.ndarray) -> float:
        return float(np.diff(places).min() / np.ptp(places))

    is_log = values[0] > 0 and evenness(np.log(values)) > 1.5 * evenness(values)
    places = np.log10(values) if is_log else values
    scale = p9.scale_x_log10 if is_log else p9.scale_x_continuous
    labels, gap = value_texts(distinct), float(np.diff(places).min())
    at = (places - places[0]) / np.ptp(places) * inches * 0.85
    kept = [0]
    for i in range(1, len(values)):
        needed = (extent([labels[i]])[0] + extent([labels[kept[-1]]])[0]) / 2 + 0.04
        if at[i] - at[kept[-1]] >= needed:
            kept.append(i)
    if len(kept) < len(values) and not is_log:
        return scale(**style.number_axis(inches)), gap
    return scale(breaks=values[kept].tolist(), labels=[labels[i] for i in kept]), gap


def _percent_labels(breaks: Any) -> list[str]:
    return [percent(round(share, 10) + 0.0) for share in breaks]


def _draw(
    table: pl.DataFrame, grid: style.Grid, x_name: str, measure: str, subtitle: str
) -> ggplot:
    p9 = style.load_plotnine()
    x, n_series = table["x"], len(levels(table["series"]))
    is_share, has_legend = measure != "median_width", x_name != "method"
    is_numeric = x.dtype.is_numeric() and x.n_unique() > 1 and not x.has_nulls()
    is_numeric = is_numeric and bool(x.cast(pl.Float64).is_finite().all())
    if is_numeric:
        scale, gap = _numeric_axis(x, grid.panel_width)
        table, axis = table.with_columns(numbers(table, "x")), style.Axis([scale])
        gap *= min(0.1 * n_series * x.n_unique() ** 0.3, 0.6)
    else:
        table, gap = table.with_columns(x=for_display(categories([x]))), 0.6
        axis = style.category_axis(table["x"], grid, n_series if has_legend else 1)
    y_axis = style.number_axis(grid.panel_width - 0.8 if axis.is_flipped else 5)
    scales, caption = "fixed", None
    if is_share:
        y_axis["labels"] = _percent_labels
        caption = "Bars: ±1.96 Monte Carlo standard errors. Dashed line: nominal rate."
    elif table["term"].n_unique() > 1:
        scales = "free_x" if axis.is_flipped else "free_y"
    legend = "method" if has_legend else None
    plot: ggplot = style.panel_figure(table, grid, axis, legend, scales, caption)
    plot += p9.aes(y="value", color="series")
    dodge = p9.position_dodge(width=gap)
    shared = {"position": dodge, "na_rm": True, "show_legend": has_legend}
    if is_share:
        nominal = table.select("panel", "nominal").drop_nulls()
        nominal = nominal.unique(maintain_order=True)
        dashed = {"linetype": "dashed", "color": style.GREY}
        plot += p9.geom_hline(p9.aes(yintercept="nominal"), nominal, **dashed)
        plot += p9.geom_linerange(p9.aes(ymin="low", ymax="high"), size=0.6, **shared)
    if is_numeric and (joined := style.panels_with_lines(table, "value")).height:
        plot += p9.geom_line(data=joined, size=0.6, **shared)
    plot += p9.geom_point(p9.aes(shape="series"), size=1.9, **shared)
    plot += p9.scale_y_continuous(**y_axis)
    subtitle = plain(subtitle, grid.width - 0.2)
    plot += p9.labs(x=plain(x_name, 3), y=_AXIS_TITLES[measure], subtitle=subtitle)
    return plot
