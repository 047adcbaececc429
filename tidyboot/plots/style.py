"""The look that the plots share: colours, panel grids and the theme."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.plots import text
from tidyboot.plots.reading import count_distinct
from tidyboot.plots.text import extent, levels, plain

# Okabe and Ito's colours, less the yellow, which is too faint on white.
BLUE, VERMILLION, GREEN, BLACK = "#0072B2", "#D55E00", "#009E73", "#000000"
ORANGE, PURPLE, SKY_BLUE = "#E69F00", "#CC79A7", "#56B4E9"
COLORS = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY_BLUE, BLACK)
GREY = "#666666"
CLASSICAL = ("OLS", "model")
_SHAPES = ("o", "^", "s", "D", "v", "P", "X", "*")
_LINETYPES = ("solid", "dashed", "dashdot", "dotted")
_MOST_PANELS = 60
# plotnine refuses to save a figure of more than 25 inches.
_MOST_INCHES = 24.0
_LINE_INCHES = 0.17


def load_plotnine() -> Any:
    """Import plotnine, which is slow to load and only partly typed, on first use."""
    import plotnine

    return plotnine


@dataclass(frozen=True)
class Grid:
    """How panels are laid out. `titles` holds the panel of each row of the data."""

    titles: pl.Series
    columns: int
    panel_width: float

    @classmethod
    def of(cls, panels: pl.Series, advice: str, run: int = 1) -> "Grid":
        """Lay out one panel for each category of `panels`, an Enum.

        Each `run` of neighbouring panels is kept in one row. With too many panels to
        read, the error ends with `advice`.
        """
        count = len(levels(panels))
        if count > _MOST_PANELS:
            raise InputError(
                f"The plot would have {count:,} panels, and at most {_MOST_PANELS} "
                f"can be read. {advice}"
            )
        columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 15 else 4
        if 2 <= run <= 5 and count % run == 0:
            columns = 4 if run == 2 and count > 8 else run
        width = {1: 5.4, 2: 3.4, 3: 2.7}.get(columns, 2.3)
        return cls(text.for_display(panels, width), columns, width)

    @classmethod
    def crossing(
        cls, facets: list[pl.Series], height: int, named: Collection[str], advice: str
    ) -> "Grid":
        """Lay out a panel for each combination of `facets`, columns of `height` rows.

        The last facet varies along a row. Those in `named` are titled "name = value".
        """
        panels = text.categories(facets or [pl.Series([""] * height)], named=named)
        run = count_distinct(facets[-1]) if len(facets) > 1 else 1
        return cls.of(panels, advice, run)

    @property
    def count(self) -> int:
        return len(levels(self.titles))

    @property
    def rows(self) -> int:
        return math.ceil(self.count / self.columns)

    @property
    def width(self) -> float:
        return self.columns * (self.panel_width + 0.2)

    def height(self, panel_height: float) -> float:
        """Return the inches that all the rows of panels take, with their titles."""
        title = 0.15 + _LINE_INCHES * extent(levels(self.titles))[1]
        return self.rows * (panel_height + title)


class Axis(NamedTuple):
    """An x axis, with the left margin and the panel height that it needs, in inches."""

    layers: list[Any]
    is_flipped: bool = False
    margin: float = 0
    length: float = 0


def category_axis(x: pl.Series, grid: Grid, n_series: int) -> Axis:
    """Make a discrete x axis, turned on its side if its labels would collide."""
    names = levels(x)
    inches, lines = extent(names)
    if len(names) * (inches + 0.1) <= grid.panel_width:
        return Axis([load_plotnine().scale_x_discrete(limits=names)])
    slot = 0.04 + max(0.15 * lines, 0.12 * n_series)
    return Axis(on_its_side(names), True, inches, len(names) * slot)


def panel_figure(
    table: pl.DataFrame,
    grid: Grid,
    axis: Axis,
    legend: str | None,
    scales: str = "fixed",
    caption: str | None = None,
) -> Any:
    """Start a plot of the column `x` by `series` and `panel`, sized to fit its parts.

    `legend` is the legend's title, or None if there is none. The caller adds the marks.
    """
    p9, series = load_plotnine(), levels(table["series"])
    width = grid.width + 0.8 + axis.margin
    height = grid.height(max(3.0 if grid.columns == 1 else 2.2, axis.length)) + 1
    height += 0.2 * bool(caption)
    height += 0 if legend is None else legend_height(series, legend, width)
    figure = p9.ggplot(table, p9.aes("x", group="series")) + theme(width, height)
    if grid.count > 1:
        figure += p9.facet_wrap("panel", ncol=grid.columns, scales=scales)
    figure += [*axis.layers, *series_scales(series, legend or "", width)]
    return figure + p9.labs(caption=caption)


def on_its_side(names: list[str]) -> list[Any]:
    """Return layers that flip the axes, so that categories and series read downward."""
    p9 = load_plotnine()
    return [
        p9.aes(group="-series.cat.codes"),
        p9.scale_x_discrete(limits=names[::-1]),
        p9.coord_flip(),
    ]


def panels_with_lines(table: pl.DataFrame, value: str) -> pl.DataFrame:
    """Keep the panels that have points to join; plotnine warns of the others."""
    points = pl.col(value).count().over("panel", "series")
    return table.with_columns(points=points).filter(
        pl.col("points").max().over("panel") > 1
    )


def theme(width: float, height: float) -> Any:
    """Return the theme, for a figure of the given size in inches."""
    p9 = load_plotnine()
    width, height = min(width, _MOST_INCHES), min(height, _MOST_INCHES)
    return p9.theme_bw(base_size=11) + p9.theme(
        figure_size=(round(width, 2), round(height, 2)),
        panel_grid_minor=p9.element_blank(),
        panel_spacing_x=0.18 / width,
        panel_spacing_y=0.1 / width,
        strip_background=p9.element_rect(fill="#F0F0F0"),
        strip_text=p9.element_text(size=9.5, linespacing=1.15),
        axis_title=p9.element_text(size=10),
        legend_position="bottom",
        legend_box_spacing=0.05 / width,
        legend_key=p9.element_blank(),
        legend_title=p9.element_text(size=10),
        plot_subtitle=p9.element_text(size=10, ha="left"),
        plot_caption=p9.element_text(size=9, color=GREY, ha="left"),
    )


def number_axis(inches: float) -> dict[str, Any]:
    """Return the arguments of a continuous scale whose labels do not collide."""
    return {"breaks": text.RoundBreaks(inches), "labels": text.number_labels}


def log_scale(inches: float) -> Any:
    """Return a log scale for y on which 0 lies off the end, as -inf does elsewhere."""
    from mizani.transforms import log10_trans

    trans: Any = log10_trans()
    trans.transform = np.errstate(divide="ignore")(trans.transform)
    ticks = {"breaks": text.RatioBreaks(inches), "labels": text.ratio_labels}
    return load_plotnine().scale_y_continuous(trans=trans, **ticks)


def series_scales(series: Sequence[str], title: str, width: float) -> list[Any]:
    """Tell series apart by colour, shape and linetype, in one legend that fits."""
    p9 = load_plotnine()
    has_classical = any(name in CLASSICAL for name in series[:1])
    colors = (BLACK, *COLORS[:-1]) if has_classical else COLORS
    rows, name = _legend_rows(series, title, width), plain(title, 1.5) or " "
    styles = {"color": colors, "fill": colors, "shape": _SHAPES, "linetype": _LINETYPES}
    return [
        *(
            getattr(p9, f"scale_{aesthetic}_manual")(
                dict(zip(series, cycle(values))), limits=list(series), name=name
            )
            for aesthetic, values in styles.items()
        ),
        legend_in_rows(rows, *styles),
    ]


def legend_in_rows(rows: int, *aesthetics: str) -> Any:
    """Lay out the legend that some aesthetics share."""
    p9 = load_plotnine()
    # plotnine fills a guide in as it draws, so each aesthetic needs its own.
    return p9.guides(**{a: p9.guide_legend(nrow=rows, byrow=True) for a in aesthetics})


def legend_height(series: Sequence[str], title: str, width: float) -> float:
    """Estimate the inches that the legend of `series_scales` takes."""
    row = 0.1 + _LINE_INCHES * extent(series)[1]
    return 0.2 + row * _legend_rows(series, title, width)


def _legend_rows(series: Sequence[str], title: str, width: float) -> int:
    room = width - 0.5 - extent([plain(title, 1.5)])[0]
    return math.ceil(len(series) / max(int(room / (extent(series)[0] + 0.45)), 1))
