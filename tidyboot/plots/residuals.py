"""`plot_residuals`: least-squares residuals against fitted values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tidyboot.inputs.frames import Data, as_frame
from tidyboot.models.linear.absorbing import linear_fit
from tidyboot.models.linear.ols import linear_problem
from tidyboot.plots import style
from tidyboot.plots.reading import column_argument
from tidyboot.plots.text import extent, plain, value_texts
from tidyboot.studies.from_formula import design_of
from tidyboot.support.public import public_call

if TYPE_CHECKING:
    from plotnine import ggplot

_TAGS = 5
_WIDTH, _HEIGHT = 6.4, 4.4
_POINTS_TO_RASTERIZE = 5000


@public_call
def plot_residuals(
    data: Data, formula: str, *, weights: str | None = None, label: str | None = None
) -> ggplot:
    """Draw a least-squares fit's residuals against its fitted values.

    A spread that changes from left to right is heteroskedasticity, under which OLS
    and bootstrap standard errors part ways.

    Parameters
    ----------
    data : frame
        The sample.
    formula : str
        A model to fit by least squares.
    weights : str, optional
        As for `fit_each`. Each residual is then multiplied by the square root of its
        weight, so that the right weights give an even spread.
    label : str, optional
        A column whose values tag the five largest residuals.

    Returns
    -------
    plotnine.ggplot
        Its `data` has `source_row, fitted, residual` for each row that the fit used.

    See Also
    --------
    breusch_pagan : Test for heteroskedasticity.
    row_influence : Find the rows that move the estimates most.

    Examples
    --------
    >>> import tidyboot as tb
    >>> plot = tb.plot_residuals(tb.load_crime(), "violent ~ poverty", label="state")
    >>> plot.data.shape
    (51, 3)
    """
    p9 = style.load_plotnine()
    frame = as_frame(data)
    if label is not None:
        column_argument(label, "label", frame.columns)
    design = design_of(frame, formula, weights)
    sample = design.sample
    residuals = linear_fit(linear_problem(sample, design.basis)).residuals
    fitted = sample.y - residuals / np.sqrt(sample.weights)
    # Rounding must not spread equal fitted values across the whole axis.
    if np.ptp(fitted) <= 1e-13 * np.abs(sample.y).max():
        fitted = np.full(len(fitted), fitted.mean())
    table = pl.DataFrame(
        {"source_row": design.rows, "fitted": fitted, "residual": residuals}
    )
    crowding = max(table.height / 100, 1)
    plot: ggplot = (
        p9.ggplot(table, p9.aes("fitted", "residual"))
        + p9.geom_point(
            color=style.BLUE,
            size=max(2.6 * crowding**-0.17, 0.8),
            alpha=max(0.8 * crowding**-0.2, 0.2),
            stroke=0,
            raster=table.height > _POINTS_TO_RASTERIZE,
        )
        + p9.geom_hline(yintercept=0, linetype="dashed", color=style.BLACK)
        + p9.scale_x_continuous(**style.number_axis(_WIDTH - 1))
        + p9.scale_y_continuous(**style.number_axis(_WIDTH - 1))
        + p9.labs(
            x="Fitted value",
            y="Residual" if weights is None else "Weighted residual",
            subtitle=plain(formula, _WIDTH - 1),
        )
        + style.theme(_WIDTH, _HEIGHT)
    )
    if label is None:
        return plot
    tags = _tags(table, frame.get_column(label))
    if np.ptp(fitted) == 0:
        plot += p9.expand_limits(x=[fitted[0] - 0.5, fitted[0] + 0.5])
    plot += p9.geom_point(data=tags, color=style.VERMILLION, shape="D", size=1.8)
    plot += p9.geom_text(p9.aes("x", "y", label="label", ha="align"), tags, size=9)
    return plot


def _tags(table: pl.DataFrame, names: pl.Series) -> pl.DataFrame:
    """Put a name beside each of the largest residuals, clear of the other names."""
    fitted, residuals = table["fitted"].to_numpy(), table["residual"].to_numpy()
    tags = table[np.argsort(-np.abs(residuals), kind="stable")[:_TAGS]]
    labels = [
        plain(text) for text in value_texts(names.alias("").gather(tags["source_row"]))
    ]
    inch, line = (np.ptp(fitted) or 1) / (_WIDTH - 1.4), np.ptp(residuals) * 0.05
    middle = (fitted.min() + fitted.max()) / 2
    taken: list[tuple[float, float, float]] = []
    places = []
    for x, y, text in zip(tags["fitted"], tags["residual"], labels, strict=True):
        inward, length = (1 if x <= middle else -1), extent([text])[0] * inch
        start = x + inward * 0.08 * inch
        left, right = sorted((start, start + inward * length))
        step = -line if y > 0 else line
        while any(a <= right and left <= b and abs(y - c) < line for a, b, c in taken):
            y += step / 4
        taken.append((left, right, y))
        places.append((start, y, "left" if inward == 1 else "right", text))
    return tags.hstack(pl.DataFrame(places, ["x", "y", "align", "label"], orient="row"))
