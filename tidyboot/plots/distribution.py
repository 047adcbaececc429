"""`plot_distribution`: histograms of the resampled estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted
from tidyboot.inference.intervals import NULL_TESTS
from tidyboot.inference.question import Null, read_alternative
from tidyboot.inference.reader import FitsByTerm
from tidyboot.inference.replicates import Replicates
from tidyboot.inference.summary import summarize_terms
from tidyboot.inputs.frames import Data, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.plots import style
from tidyboot.plots.families import unstated
from tidyboot.plots.reading import choose_terms, numbers, read_frame, term_labels, texts
from tidyboot.plots.text import categories, extent, percent, plain
from tidyboot.support.arguments import Columns
from tidyboot.support.arrays import Floats
from tidyboot.support.partition import members
from tidyboot.support.public import public_call

if TYPE_CHECKING:
    from plotnine import ggplot

_ORIGINAL, _OBSERVED, _NULL = "original estimate", "observed value", "null value"
_CURVE_REACH = 3.5


@public_call
def plot_distribution(
    fits: Data,
    *,
    interval: str | Sequence[str] = "percentile",
    level: float | Sequence[float] = 0.95,
    null: Null | None = None,
    alternative: str | None = None,
    labels: Mapping[str, str] | None = None,
    intercept: bool = False,
    terms: Columns = None,
) -> ggplot:
    """Draw each term's bootstrap distribution, with its estimate and interval.

    Where the fits have `ols_se` or `model_se`, a curve shows the normal distribution
    with that standard error. Each term, group and method has a panel, and a term's
    methods share their bins. Estimates so far out that they would squeeze the rest
    into a few bins are left off the plot, not the interval; a caption counts them.

    For fits to `permute` or `simulate_null` it marks the observed value, and shades
    the tails that make the p-value.

    Parameters
    ----------
    fits : frame
        What `fit_each`, `map_each` or `predict_each` returned for bootstrap resamples.
    interval, level, null, alternative
        As for `summarize_terms`.
    labels, intercept, terms
        As for `plot_terms`.

    Returns
    -------
    plotnine.ggplot
        Its `data` has one row for each bin: `term, method, panel, left, right, count,
        density`, and `in_tail`, the part of the density that is shaded.

    See Also
    --------
    plot_terms : Draw only the estimates and intervals.
    summarize_terms : The same intervals, as a table.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
    >>> plot = tb.plot_distribution(tb.fit_each(boots, "violent ~ poverty"))
    >>> plot.data["count"].sum()
    1000
    """
    source = "fit_each, map_each or predict_each"
    frame = read_frame(fits, "fits", ("resample", "term", "estimate"), source)
    shown = choose_terms(frame["term"], labels, intercept, terms)
    frame = frame.filter(frame["term"].is_in(list(shown)))
    by_term = FitsByTerm.read(frame)
    if not all(meaning.is_random for meaning in by_term.meanings):
        raise InputError(
            "Jackknife fits and those of replicate weights are not a sampling "
            "distribution, since they may vary far less than the estimate does. "
            "Draw fits to tb.bootstrap "
            "resamples instead, or pass these to summarize_terms and plot_terms."
        )
    method = texts(by_term.heads, "method", "bootstrap")
    keys = pick(by_term.heads, by_term.keys).get_columns()
    name = term_labels(by_term.heads["term"], shown)
    titles = [name, *unstated(keys, name)]
    titles += [method] * (method.n_unique() > 1)
    panel = categories(titles, named=by_term.keys)
    advice = "Choose some with terms=[...], or filter the fits."
    grid = style.Grid.of(panel, advice, run=len(panel) // len(shown))
    heads = pl.DataFrame([by_term.heads["term"], method, grid.titles.alias("panel")])
    summary = summarize_terms(
        frame, interval=interval, level=level, null=null, alternative=alternative
    )
    every = list(by_term.replicates())
    is_test = all(replicates.meaning.is_null for replicates in every)
    marks = _marks(heads, summary, _OBSERVED if is_test else _ORIGINAL)
    samples = [replicates.values for replicates in every]
    chosen = None if alternative is None else read_alternative(alternative)
    tails = [_tails(own, own.tail_to_test(chosen)) for own in every]
    if not any(map(len, samples)):
        raise InputError(
            f"Every resampled estimate of {', '.join(map(repr, shown))} is null, so "
            "there is nothing to draw. See the warning that came with the fits."
        )
    bins = _histograms(heads, keys, samples, tails, marks)
    off_scale = sum(map(len, samples)) - int(bins["count"].sum())
    kinds = {replicates.meaning.name for replicates in every}
    subtitle = "Null" if is_test else "Bootstrap"
    subtitle = "Permutation" if kinds == {"permutation"} else subtitle
    subtitle += " distribution" + "s" * (len(heads) > 1)
    if method.n_unique() == 1 and method[0] not in ("bootstrap", *NULL_TESTS):
        details = method[0].removeprefix(f"{every[0].meaning.name} " * is_test)
        subtitle += f" {details}" if details.startswith("(") else f" ({details})"
    subtitle += f", {counted(max(map(len, samples)), 'resample')}"
    if is_test:
        p_value = f" = {summary['p_value'][0]:.3g}" if len(heads) == 1 else ""
        subtitle += f". The shaded area is p{p_value}"
    caption = f"Not shown: {counted(off_scale, 'estimate')} far out in the tails"
    infinite = sum(int(np.isinf(sample).sum()) for sample in samples)
    caption += f", {infinite:,} of them infinite." if infinite else "."
    curves = _normal_curves(heads, by_term.heads).filter(not is_test)
    axis = "Value under the null hypothesis" if is_test else "Resampled estimate"
    return _draw(
        bins, marks, curves, grid, axis, subtitle, caption if off_scale else ""
    )


def _marks(heads: pl.DataFrame, summary: pl.DataFrame, estimate: str) -> pl.DataFrame:
    """List the vertical lines; each panel has as many rows of the summary."""
    panel = heads["panel"].gather(
        np.arange(summary.height) // (summary.height // len(heads))
    )
    levels = pl.Series([percent(level or 0) for level in summary["level"]])
    name = levels + " " + summary["interval"] + " interval"
    names = {
        "estimate": estimate,
        "conf_low": name,
        "conf_high": name,
        "null_value": _NULL,
    }
    marks = pl.concat(
        pl.DataFrame({"panel": panel, "mark": mark, "value": numbers(summary, column)})
        for column, mark in names.items()
    )
    return marks.filter(pl.col("value").is_finite()).unique(maintain_order=True)


def _tails(replicates: Replicates, alternative: str) -> Floats:
    """Return the null values that make the p-value; for two sides, twice a tail."""
    if not replicates.meaning.is_null:
        return np.empty(0)
    ordered = replicates.distribution.values
    below, above = (int(flags.sum()) for flags in replicates.as_extreme)
    low, high = {"less": (below, 0), "greater": (0, above)}.get(
        alternative, (min(below, above),) * 2
    )
    places = np.arange(len(ordered))
    return ordered[(places < low) | (places >= len(ordered) - high)]


def _histograms(
    heads: pl.DataFrame,
    keys: list[pl.Series],
    samples: list[Floats],
    tails: list[Floats],
    marks: pl.DataFrame,
) -> pl.DataFrame:
    codes, first_rows = group_codes(pl.DataFrame([*keys, heads["term"]]))
    pieces = []
    for methods in members(codes, len(first_rows)):
        own = marks.filter(pl.col("panel").is_in(heads["panel"][methods].to_list()))
        edges = _bin_edges([samples[i] for i in methods], own["value"].to_numpy())
        for i in methods:
            count = np.histogram(samples[i], edges)[0]
            area = np.diff(edges) * max(len(samples[i]), 1)
            density, in_tail = count / area, np.histogram(tails[i], edges)[0] / area
            pieces.append(
                heads[np.full(len(count), i)].with_columns(
                    left=edges[:-1],
                    right=edges[1:],
                    count=count,
                    density=density,
                    in_tail=in_tail,
                )
            )
    return pl.concat(pieces).sort("panel", maintain_order=True)


def _bin_edges(samples: list[Floats], marks: Floats) -> Floats:
    """Choose equal bins that skip outliers and line up with evenly spaced values."""
    values = np.sort(np.concatenate(samples))
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return np.asarray(np.array([-0.5, 0.5]) + (marks[0] if len(marks) else 0))
    inner = np.quantile(values, [0.025, 0.975])
    reach = 1.5 * (inner[1] - inner[0]) or math.inf
    fences = np.concatenate([marks, [inner[0] - reach, inner[1] + reach]])
    values = values[(fences.min() <= values) & (values <= fences.max())]
    low, high = values[0], values[-1]
    rounding = 1e-11 * max(abs(low), abs(high))
    if high - low <= rounding:
        # Empty bins on both sides make a constant a spike, not a slab.
        return np.asarray(low + (abs(low) or 1) * np.linspace(-0.1, 0.1, 22))
    count = int(np.clip(3.2 * max(map(len, samples)) ** (1 / 3), 8, 70))
    gaps = np.diff(values)
    gaps = gaps[gaps > rounding]
    step = gaps.min(initial=high - low)
    multiples = gaps / step
    if high - low < 2000 * step and np.allclose(multiples, multiples.round(), 0, 1e-3):
        width = step * math.ceil((high - low) / count / step)
        count = math.ceil((high - low + step / 2) / width)
        return np.asarray(low - step / 2 + width * np.arange(count + 1))
    return np.linspace(low, high, count + 1)


def _normal_curves(heads: pl.DataFrame, originals: pl.DataFrame) -> pl.DataFrame:
    ols_se = numbers(originals, "ols_se")
    centre = numbers(originals, "original_estimate")
    se = ols_se.fill_null(numbers(originals, "model_se"))
    source = "the model" if se.count() > ols_se.count() else "OLS"
    z = pl.DataFrame({"z": np.linspace(-_CURVE_REACH, _CURVE_REACH, 101)})
    return (
        heads.with_columns(centre=centre, se=se)
        # An exact fit has a standard error that is all rounding.
        .filter(pl.col("se").is_finite(), pl.col("se") > 1e-12 * pl.col("centre").abs())
        .join(z, how="cross")
        .select(
            "panel",
            curve=pl.lit(f"normal curve implied by {source}"),
            value=pl.col("centre") + pl.col("z") * pl.col("se"),
            density=(-(pl.col("z") ** 2) / 2).exp() / pl.col("se") / math.tau**0.5,
        )
    )


def _draw(
    bins: pl.DataFrame,
    marks: pl.DataFrame,
    curves: pl.DataFrame,
    grid: style.Grid,
    axis: str,
    subtitle: str,
    caption: str,
) -> ggplot:
    p9 = style.load_plotnine()
    # The legend is one row, and the curve's name is the longest thing in it.
    width = max(grid.width + 0.4, 6.6, 4.9 + extent(["", *curves["curve"][:1]])[0])
    height = grid.height(2.8 if grid.count == 1 else 1.75)
    plot = p9.ggplot(bins) + p9.geom_rect(
        p9.aes(xmin="left", xmax="right", ymin=0, ymax="density"), fill="#BFBFBF"
    )
    if (shaded := bins.filter(pl.col("in_tail") > 0)).height:
        tail = p9.aes(xmin="left", xmax="right", ymin=0, ymax="in_tail")
        plot += p9.geom_rect(tail, shaded, fill=style.VERMILLION)
    if curves.height:
        # The curve has a scale to itself, so that its legend key is a level line.
        plot += p9.geom_line(
            p9.aes("value", "density", size="curve"), curves, color=style.BLUE
        )
        plot += p9.scale_size_manual(values=[0.8], name=" ")
    if marks.height:
        names = marks["mark"].unique(maintain_order=True).to_list()
        kinds = [name for name in names if name not in (_ORIGINAL, _OBSERVED)]
        colors = dict(zip(kinds, cycle(style.COLORS[1:-1])))
        lines = dict(zip(kinds, cycle(["dashed", "dotted", "dashdot"])))
        rows = math.ceil(len(names) / 2)
        height += 0.25 * (rows - 1)
        plot += [
            p9.geom_vline(
                p9.aes(xintercept="value", color="mark", linetype="mark"),
                marks,
                size=0.8,
            ),
            p9.scale_color_manual(
                dict.fromkeys(names, style.BLACK) | colors, limits=names
            ),
            p9.scale_linetype_manual(
                dict.fromkeys(names, "solid") | lines, limits=names
            ),
            style.legend_in_rows(rows, "color", "linetype"),
            p9.labs(color=" ", linetype=" "),
        ]
    figure: ggplot = (
        plot
        + p9.facet_wrap("panel", ncol=grid.columns, scales="free")
        + p9.scale_x_continuous(**style.number_axis(grid.panel_width))
        + p9.scale_y_continuous(breaks=[], expand=(0, 0, 0.05, 0))
        + p9.labs(
            x=axis,
            y="Density",
            subtitle=plain(subtitle, width - 0.5),
            caption=caption or None,
        )
        + style.theme(width, height + 1.3 + 0.2 * bool(caption))
        + p9.theme(legend_box="horizontal", panel_grid_major=p9.element_blank())
    )
    return figure
