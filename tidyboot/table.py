"""A polars frame that prints whole: polars' default hides the middle columns."""

import html
import itertools
import textwrap
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import polars as pl

from tidyboot.errors import listing, term_listing
from tidyboot.frame import Frame, recast

_MOST_ROWS = 80
_ROWS_AT_EACH_END = 10
# Printed once under the table when every row has the same value.
_FOOTNOTES = (
    *("method", "interval", "level", "kind", "n_resamples", "n_datasets"),
    *("n_rows", "n_units", "df_resid", "bp_p_value", "null_value", "alternative"),
    "p_adjustment",
)
# How a result was made. These are never columns of the printed table, and those with a
# form here go under it.
_RECORD = {
    "seed": "seed: {}",
    "seed_source": "seed: {}",
    "strata_columns": "strata: {}",
    "cluster_columns": "clustered by: {}",
    "weight_column": "weighted by: {}",
    "fit_details": "{}",
    **dict.fromkeys(
        ("fit_formula", "fit_model", "null_hypothesis", "tidyboot_version"), ""
    ),
    **dict.fromkeys(("resample_type", "n_tried", "n_strata", "n_inner"), ""),
}
# The values of `interval` that mark a test, and what it tests if no column says.
_NULL_TESTS = {
    "permutation": "that the shuffled columns make no difference",
    "null simulation": "the null hypothesis from which the resamples were drawn",
}
_NOTE_WIDTH = 95
_LABELS = ("method", "interval", "level", "kind")


class Table(Frame):
    """A result frame that prints every column, numbers to four significant digits."""

    # P-values that `p_is_bound` marked before it was dropped; they still print with <.
    _bounds: frozenset[float] = frozenset()
    # What `as_table` was told of how it was made, and prints though no column holds it.
    _made_with: Mapping[str, object] = MappingProxyType({})

    def _passing_on(self, result: pl.DataFrame) -> pl.DataFrame:
        table, bounds = super()._passing_on(result), self._bounds
        names, vars(table)["_made_with"] = table.columns, self._made_with
        if "p_value" in names and "p_is_bound" not in names:
            if (own := self.get_column("p_value", default=None)) is not None:
                bounds = frozenset(own.filter(self._floors(own)))
            vars(table)["_bounds"] = bounds
        return table

    def __str__(self) -> str:
        columns, footnotes = self._for_display()
        padded = []
        for cells, is_numeric in columns:
            width = max(map(len, cells))
            justify = str.rjust if is_numeric else str.ljust
            padded.append(
                [justify(c, width) for c in (cells[0], "-" * width, *cells[1:])]
            )
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        notes = [
            line for note in self._notes() for line in textwrap.wrap(note, _NOTE_WIDTH)
        ]
        return "\n".join(filter(None, [*lines, *footnotes, *notes]))

    def _repr_html_(self, *, _from_series: bool = False) -> str:
        columns, footnotes = self._for_display()
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(zip(*(c for c, _ in columns), strict=True))
            for tag in ["td" if number else "th"]
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "<br>".join(
            map(html.escape, filter(None, [*footnotes, *self._notes()]))
        )
        # MathJax would read a pair of dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table>{body}</table><small>{notes}</small></div>"
        )

    def _for_display(self) -> tuple[list[tuple[list[str], bool]], list[str]]:
        """Return each shown column's cells under its name, and the footnotes."""
        noted = [c for c in self if c.name in _FOOTNOTES and _is_shared(c)]
        if len(noted) == self.width:
            noted = []
        idle, record = self._record()
        idle |= {"n_units"} if self._units_are_rows() else set()
        idle |= {"p_is_bound"} if "p_value" in self.columns else set()
        idle |= {"p_adjusted_is_bound"} if "p_adjusted" in self.columns else set()
        idle |= {"se_scale"} if self._all_have("se_scale", "log") else set()
        idle |= {"interval_note"} if self._has_notes() else set()
        optional = {"df_effective", "df_denominator"}.intersection(self.columns)
        idle |= {name for name in optional if not self[name].count()}
        if any(self._all_have("interval", name) for name in _NULL_TESTS):
            idle |= {"interval", *(c.name for c in self if not c.count())}
        notes = [
            f"{c.name}: {_text(c.max())}"
            for c in noted
            if c.count() and c.name not in idle
        ]
        order = [n for n in self.columns if n not in {*idle, *(c.name for c in noted)}]
        if "term" in order:
            after = order.index("term") + 1
            order[after:] = sorted(order[after:], key=lambda n: n not in _LABELS)
        if self.height > _MOST_ROWS:
            notes.insert(0, f"{self.height:,} rows in all")
        shown = [self.get_column(name) for name in order]
        cells = [(_cells(c, self._floors(c)), c.dtype.is_numeric()) for c in shown]
        return cells, [", ".join(notes), ", ".join(record)]

    def _record(self) -> tuple[set[str], list[str]]:
        """Return the columns that say how the result was made, and their footnote."""
        # A column called `seed` is the user's own, unless it comes just before ours.
        names = self.columns
        ours = [name for name in names if name in _RECORD and name != "seed"]
        if ("seed", "seed_source") in itertools.pairwise(names):
            ours.insert(0, "seed")
        worded = dict.fromkeys(ours if len(ours) < self.width else [], "")
        for name in worded:
            column = self.get_column(name)
            values = column.drop_nulls().unique(maintain_order=True).cast(pl.String)
            if len(values) and _RECORD[name]:
                text = " or ".join(values) if len(values) <= 3 else "several"
                is_partial = column.has_nulls() and not name.startswith("seed")
                worded[name] = _RECORD[name].format(text) + " (some rows)" * is_partial
        given = [
            _RECORD.get(k, "").format(v)
            for k, v in self._made_with.items()
            if v is not None
        ]
        return {*worded}, [*filter(None, [*worded.values(), *given])]

    def _notes(self) -> list[str]:
        """Return the sentences that go under the table."""
        notes = []
        if self._all_have("se_scale", "log"):
            notes.append(
                "The estimate and its limits are exponentiated. Standard errors and "
                "bias are on the log scale."
            )
        elif self.schema.get("se_scale") == pl.String and "log" in self["se_scale"]:
            notes.append(
                "Where se_scale is log, the estimate and its limits are exponentiated, "
                "and standard errors and bias are on the log scale. The other rows "
                "are not exponentiated."
            )
        notes += self._hypotheses()
        is_calibrated = self._all_have("interval", "calibrated") and "p_value" in self
        if is_calibrated and self._floors(self["p_value"]).any():
            notes.append(
                "A calibrated p-value shown with < may be far smaller than that bound. "
                "More inner resamples would lower the bound."
            )
        if self._has_notes():
            rows_with: dict[str, list[int]] = {}
            for row, text in enumerate(self.get_column("interval_note")):
                for note in (text or "").splitlines():
                    rows_with.setdefault(note, []).append(row)
            for note, rows in rows_with.items():
                terms = term_listing(self._names_of(self[rows]))
                notes.append(worded_note(note, terms))
        return notes

    def _hypotheses(self) -> list[str]:
        """Return sentences that say what is tested, if every row tests a null."""
        if {"terms", "null_hypothesis"} <= {*self.columns}:  # A joint test.
            stated = self["null_hypothesis"].drop_nulls().unique(maintain_order=True)
            return [f"The null hypothesis is that {text}." for text in stated]
        if self.width < 2 or self.schema.get("interval") != pl.String:
            return []
        kinds = set(self.get_column("interval"))
        if not kinds or not kinds <= _NULL_TESTS.keys():
            return []
        stated = self.get_column("null_hypothesis", default=[None] * self.height)
        rows_with: dict[str, list[int]] = {}
        for row, (kind, text) in enumerate(zip(self["interval"], stated, strict=True)):
            claim = f"the null hypothesis that {text}" if text else _NULL_TESTS[kind]
            rows_with.setdefault(claim, []).append(row)
        sentences = []
        for claim, rows in rows_with.items():
            whose = ""
            if len(rows_with) > 1 and "term" in self.columns:
                whose = f" of {term_listing(self._names_of(self[rows]))}"
            sentences.append(f"Each p-value{whose} tests {claim}.")
        is_model = "fit_formula" in self.columns and self["fit_formula"].count() > 0
        if "permutation" in kinds and (is_model or not any(stated)):
            sentences.append("A model's other terms are not tested, and are left out.")
        return [" ".join(sentences)]

    def _names_of(self, rows: pl.DataFrame) -> list[str]:
        """Name some rows by their terms, and by their groups unless all are there."""
        keys = self.columns[: self.columns.index("term") + 1]
        named, every = (
            dict.fromkeys(zip(*(frame.get_column(key) for key in keys), strict=True))
            for frame in (rows, self)
        )
        partly = {term for *group, term in every if (*group, term) not in named}
        return [
            f"{term!r} for {listing(group)}" if term in partly else repr(term)
            for *group, term in named
        ]

    def _has_notes(self) -> bool:
        return self.schema.get("interval_note") == pl.String and "term" in self.columns

    def _all_have(self, name: str, text: str) -> bool:
        is_text = self.width > 1 and self.schema.get(name) == pl.String
        return is_text and self.get_column(name).unique().to_list() == [text]

    def _units_are_rows(self) -> bool:
        both = {"n_rows", "n_units"} <= set(self.columns)
        return both and (self["n_rows"] == self["n_units"]).all()

    def _floors(self, column: pl.Series) -> pl.Series:
        """Mark the p-values that are as small as their resamples can show."""
        marks = "p_adjusted_is_bound"
        if column.name == "p_adjusted" and self.schema.get(marks) == pl.Boolean:
            return self[marks]
        if column.name == "p_value" and self.schema.get("p_is_bound") == pl.Boolean:
            return self["p_is_bound"]
        if column.name == "p_value" and column.dtype == pl.Float64 and self._bounds:
            return column.is_in(list(self._bounds))
        if (
            column.name == "p_value"
            and column.dtype.is_float()
            and self.schema.get("n_resamples") == pl.Int64
        ):
            return (column * (self["n_resamples"] + 1) - 2).abs() < 1e-9
        return pl.repeat(False, self.height, eager=True)


def as_table(frame: pl.DataFrame, **made_with: object) -> pl.DataFrame:
    """Return the same data as a `Table`, which prints `made_with` under itself."""
    table = recast(frame, Table)
    vars(table)["_made_with"] = made_with
    return table


def worded_note(note: str, terms: str) -> str:
    """Write a row's note as a sentence that names the terms which have it."""
    if "this term" in note:
        return "Note: " + note.replace("this term", terms)
    return f"Note on {terms}: {note}"


def _is_shared(column: pl.Series) -> bool:
    # A baseline beside the bootstraps has no count of resamples or units.
    counts = column.name in ("n_resamples", "n_units") and column.count() > 0
    return (column.drop_nulls() if counts else column).n_unique() == 1


def _cells(column: pl.Series, at_floor: pl.Series) -> list[str]:
    values, floors = _visible(column), _visible(at_floor)
    # A column of settings, such as 0.5 or 0.95, needs no trailing zeros.
    padded = any(isinstance(v, float) and float(f"{v:.3g}") != v for v in values)
    texts = [
        f"<{value:.2g}" if floor is True else _text(value, padded)
        for value, floor in zip(values, floors, strict=True)
    ]
    return [column.name, *texts]


def _visible(column: pl.Series) -> list[Any]:
    if len(column) <= _MOST_ROWS:
        return column.to_list()
    return [*column.head(_ROWS_AT_EACH_END), "...", *column.tail(_ROWS_AT_EACH_END)]


def _text(value: object, padded: bool = False) -> str:
    if not isinstance(value, float):
        return "null" if value is None else str(value)
    if 999.95 <= abs(value) < 1e15:
        return f"{value:.0f}"
    if 0 < abs(value) < 1e-4:
        return f"{value:.2e}"
    return f"{value:#.4g}" if padded and value else f"{value:.4g}"
