"""`plot_predictions`: predictions and their intervals along a column of new data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.habits import explaining_habits
from tidyboot.inference.intervals import NULL_TESTS
from tidyboot.inputs.frames import Data, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.plots import style
from tidyboot.plots.families import without_at
from tidyboot.plots.reading import (
    column_argument,
    count_distinct,
    key_columns,
    numbers,
    read_frame,
    texts,
)
from tidyboot.plots.text import categories, for_display, levels, percents, plain

if TYPE_CHECKING:
    from plotnine import ggplot

_LIMITS = ("estimate", "conf_low", "conf_high")
_SETTINGS = ("method", "interval", "level", "kind")
_FEWEST_FOR_A_LINE = 4
_MOST_COLORS = 14
_KINDS = {"mean": "the mean", "observation": "a new observation"}


@explaining_habits
def plot_predictions(
    summary: Data, x: str | None = None, *, color: str | None = None
) -> ggplot:
    """Draw predictions as a line in a band, against a column of the new data.

    Whatever else varies (other columns, `by` groups, methods, intervals and kinds)
    becomes colours and panels. Points with ranges replace the line when `x` is
    categorical or has under four values, or when other columns change from row to row.

    For `marginal_each` it draws average predictions or effects against a column of
    `at`. Each effect has its own panel and scale, with a dashed line at the null value.

    Parameters
    ----------
    summary : frame
        What `summarize_terms` returned for `predict_each` fits, or for `marginal_each`
        fits with `at`, or several stacked.
    x : str, optional
        The column on the axis. The default is the numeric one with the most values.
    color : str, optional
        The column to tell apart by colour. The default is the first other one that
        varies, among those with at most seven values.

    Returns
    -------
    plotnine.ggplot
        Its `data` has `term, x, estimate, conf_low, conf_high, series, panel`.

    See Also
    --------
    predict_each, marginal_each : Make the predictions.
    summarize_terms : Makes the table that this draws.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> fits = tb.predict_each(boots, "violent ~ poverty", {"poverty": range(8, 27)})
    >>> tb.plot_predictions(tb.summarize_terms(fits)).labels.x
    'poverty'
    """
    source = "summarize_terms(predict_each(...))"
    frame = read_frame(summary, "summary", ("term", *_LIMITS), source)
    settings = [name for name in _SETTINGS if name in frame.columns]
    limits = [numbers(frame, name) for name in _LIMITS]
    is_prediction = "kind" in settings or frame["term"].str.contains(r"^row \d+$").all()
    keys = key_columns(frame, pick(frame, ["term", *settings]).get_columns(), limits)
    averaged = without_at(frame["term"], keys)
    if averaged.count():
        # A derived term belongs to no value of `at`.
        frame, averaged = frame.filter(averaged.is_not_null()), averaged.drop_nulls()
        limits = [numbers(frame, name) for name in _LIMITS]
    elif not (keys and is_prediction):
        raise InputError(
            f"`summary` holds no predictions with their new data. Pass {source}, or "
            "give marginal_each values to predict at, as in at={'age': [20, 40, 60]}. "
            "Draw coefficients and single effects with plot_terms."
        )
    is_effect = bool((averaged != "mean").any())
    if texts(frame, "interval", "").is_in(list(NULL_TESTS)).all():
        raise InputError(
            "A permutation or simulation test has no intervals to draw. Pass its fits "
            "to plot_distribution, or predict from tb.bootstrap resamples."
        )
    options = [*keys, *settings]
    along = frame.get_column(
        _default_x(frame, keys) if x is None else column_argument(x, "x", options)
    )
    others = [c for c in pick(frame, options) if c.name != along.name]
    others = [column for column in others if count_distinct(column) > 1]
    loose = [c for c in others if c.name in keys and _is_loose(c, along)]
    splits = [c for c in others if c.name not in {each.name for each in loose}]
    hue = _color_column(frame, color, options, splits)
    facets = [c for c in splits if hue is None or not _follows(c, hue)]
    facets = [averaged, *facets] if averaged.n_unique() > 1 else facets
    advice = "Predict for fewer values of the other columns."
    grid = style.Grid.crossing(facets, frame.height, [*keys, "level"], advice)
    series = categories([pl.Series([""] * frame.height) if hue is None else hue])
    table = pl.DataFrame([frame["term"], along.alias("x"), *limits])
    table = table.with_columns(series=for_display(series), panel=grid.titles)
    is_scattered = not all(_moves_with(column, along) for column in loose)
    subtitle = _subtitle(frame)
    if is_scattered:
        subtitle += ". Other columns differ from point to point."
    legend = None if hue is None else hue.name
    plot = _draw(table, grid, along.name, legend, subtitle, is_scattered=is_scattered)
    plot += style.load_plotnine().labs(y=_y_title(frame, averaged))
    if is_effect:
        plot += _effect_layers(frame, grid, plot, averaged.n_unique())
    return plot


def _y_title(frame: pl.DataFrame, averaged: pl.Series) -> str:
    names = averaged.drop_nulls().unique().to_list()
    if names in ([], ["mean"]):
        return "Average prediction" if names else "Prediction"
    is_ratio = texts(frame, "fit_details", "").str.contains("ratios of average").all()
    is_ratio = is_ratio or (texts(frame, "se_scale", "") == "log").all()
    title = "Ratio" if is_ratio else "Average effect"
    return plain(f"{title} for {names[0]}", 3) if len(names) == 1 else title


def _effect_layers(
    frame: pl.DataFrame, grid: style.Grid, plot: ggplot, n_effects: int
) -> list[Any]:
    """Mark the null value, and give effects in different units their own scales."""
    p9 = style.load_plotnine()
    is_raised = (texts(frame, "se_scale", "") == "log").cast(pl.Float64)
    null = numbers(frame, "null_value").fill_null(is_raised)
    nulls = pl.DataFrame({"panel": grid.titles, "null": null}).unique(
        maintain_order=True
    )
    line = p9.aes(yintercept="null")
    layers = [p9.geom_hline(line, nulls, linetype="dashed", color=style.GREY)]
    if n_effects > 1:
        is_flipped = isinstance(plot.coordinates, p9.coord_flip)
        scales = "free_x" if is_flipped else "free_y"
        layers.append(p9.facet_wrap("panel", ncol=grid.columns, scales=scales))
    return layers


def _is_continuous(column: pl.Series) -> bool:
    return column.dtype.is_numeric() or column.dtype in (pl.Date, pl.Datetime)


def _follows(column: pl.Series, leader: pl.Series) -> bool:
    """Tell whether each value of `leader` goes with just one value of `column`."""
    return count_distinct(leader, column) == count_distinct(leader)


def _default_x(frame: pl.DataFrame, keys: list[str]) -> str:
    def merit(column: pl.Series) -> tuple[bool, bool, bool, int]:
        # A term is a row of new_data, so it fixes those columns but not the `by` ones.
        count, is_new = count_distinct(column), _follows(column, frame["term"])
        return count > 1, is_new, _is_continuous(column), count

    return max(pick(frame, keys), key=merit).name


def _is_loose(column: pl.Series, x: pl.Series) -> bool:
    """Tell whether a column has too few rows for each value to make a line of each.

    Such a column gets no colours or panels. One that is crossed with `x` always does.
    """
    values, pairs = count_distinct(column), count_distinct(column, x)
    if pairs == values * count_distinct(x):
        return False
    return pairs == values or (values > len(style.COLORS) and pairs < 3 * values)


def _moves_with(column: pl.Series, x: pl.Series) -> bool:
    """Tell whether a column is a function of x, as its square is, so a line is fair.

    Along a continuous x it must also rise or fall throughout, or turn just once.
    """
    if not (_follows(column, x) and _is_continuous(x)):
        return _follows(column, x)
    if not _is_continuous(column):
        return False
    pairs = pl.DataFrame({"x": x, "y": column.cast(pl.Float64)}).unique().sort("x")
    signs = np.sign(np.diff(pairs["y"].to_numpy()))
    turns = int(np.count_nonzero(np.diff(signs[signs != 0])))
    return turns <= (1 if pairs.height > 8 else 0)


def _color_column(
    frame: pl.DataFrame, color: object, options: list[str], splits: list[pl.Series]
) -> pl.Series | None:
    if color is None:
        return next((c for c in splits if count_distinct(c) <= len(style.COLORS)), None)
    column = frame.get_column(column_argument(color, "color", options))
    if (count := count_distinct(column)) > _MOST_COLORS:
        raise InputError(
            f"`color` names {color!r}, which has {count:,} values, and at most "
            f"{_MOST_COLORS} can be told apart. Predict for fewer, or leave it out."
        )
    return column


def _subtitle(frame: pl.DataFrame) -> str:
    def distinct(name: str) -> list[str]:
        return [t for t in texts(frame, name, "").unique(maintain_order=True) if t]

    shares = percents(numbers(frame, "level"))
    text = f"{shares} {', '.join(distinct('interval'))} intervals".strip()
    if kinds := distinct("kind"):
        text += " for " + " and ".join(_KINDS.get(kind, kind) for kind in kinds)
    methods = distinct("method")
    return text + (f" ({methods[0]})" if len(methods) == 1 else "")


def _draw(
    table: pl.DataFrame,
    grid: style.Grid,
    x_name: str,
    legend: str | None,
    subtitle: str,
    *,
    is_scattered: bool,
) -> ggplot:
    p9 = style.load_plotnine()
    x = table["x"]
    if not _is_continuous(x) or x.n_unique() < _FEWEST_FOR_A_LINE:
        table = table.with_columns(x=for_display(categories([x])))
        axis = style.category_axis(table["x"], grid, len(levels(table["series"])))
        marks = _ranges(p9.position_dodge(width=0.6), legend)
    else:
        if x.dtype.is_numeric():
            table = table.with_columns(numbers(table, "x"))
            ticks = p9.scale_x_continuous(**style.number_axis(grid.panel_width))
        else:
            ticks = p9.theme(axis_text_x=p9.element_text(rotation=30, ha="right"))
        axis = style.Axis([ticks])
        table = table.drop_nulls("x").sort("panel", "series", "x")
        sizes = np.bincount(group_codes(table.select("panel", "series"))[0])
        if is_scattered or sizes.min() < 2 or sizes.max() < _FEWEST_FOR_A_LINE:
            marks = _ranges(p9.position_identity(), legend)
        else:
            marks = _bands(table, legend)
    plot: ggplot = style.panel_figure(table, grid, axis, legend) + p9.aes(y="estimate")
    plot += marks
    plot += p9.scale_y_continuous(**style.number_axis(max(grid.panel_width, 3)))
    subtitle = plain(subtitle, grid.width + 0.2)
    plot += p9.labs(x=plain(x_name, 3), subtitle=subtitle)
    return plot


def _bands(table: pl.DataFrame, legend: str | None) -> list[Any]:
    p9 = style.load_plotnine()
    shown = {"na_rm": True, "show_legend": legend is not None}
    band = p9.aes(ymin="conf_low", ymax="conf_high", fill="series")
    line = p9.aes(color="series", linetype="series")
    layers: list[Any] = [p9.geom_ribbon(band, alpha=0.2, **shown)]
    if (joined := style.panels_with_lines(table, "estimate")).height:
        layers.append(p9.geom_line(line, joined, size=0.9, **shown))
    return layers


def _ranges(position: object, legend: str | None) -> list[Any]:
    p9 = style.load_plotnine()
    # Two layers, as geom_pointrange drops a row that lacks any one of its numbers.
    shared = {"position": position, "na_rm": True, "show_legend": legend is not None}
    limits = p9.aes(ymin="conf_low", ymax="conf_high", color="series")
    return [
        p9.geom_linerange(limits, size=0.8, **shared),
        p9.geom_point(p9.aes(color="series", shape="series"), size=2.4, **shared),
    ]
