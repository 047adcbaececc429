"""The class of the fits frame, which changes nothing but how it prints."""

import html
import re
import textwrap

import polars as pl

from tidyboot.frame import Frame
from tidyboot.support.column_names import PER_RESAMPLE, PER_TERM, SEED

# With more columns than this, polars hides the middle ones.
_MOST_COLUMNS = 8
_MOST_NAMED, _NOTE_WIDTH = 8, 80
_WIDTH_IN_SHAPE = re.compile(r"(shape: \(.*?, )\d+\)")


class FitsFrame(Frame):
    """Fits that print their first six columns and labels. Named in users' pickles."""

    def __str__(self) -> str:
        shown, note = self._for_display()
        text = self._with_true_shape(str(shown))
        return "\n".join([text, *textwrap.wrap(note, _NOTE_WIDTH)])

    def _repr_html_(self, *, _from_series: bool = False) -> str:
        shown, note = self._for_display()
        table = self._with_true_shape(shown._repr_html_())
        return f"{table}<small>{html.escape(note)}</small>" if note else table

    def _for_display(self) -> tuple[pl.DataFrame, str]:
        """Return the columns to print, and a note that names the others."""
        names, first = self.columns, len(PER_RESAMPLE)
        is_configured = "POLARS_FMT_MAX_COLS" in pl.Config.state(if_set=True)
        if len(names) <= _MOST_COLUMNS or is_configured:
            return self._only(names), ""
        added = [name for name in names[first:] if name not in (*PER_TERM, SEED)]
        shown = [*names[:first], *added][:_MOST_COLUMNS]
        others = [name for name in names if name not in shown]
        if len(others) > _MOST_NAMED:
            others[_MOST_NAMED:] = [f"and {len(others) - _MOST_NAMED} more"]
        return self._only(shown), f"Not shown: {', '.join(others)}"

    def _only(self, names: list[str]) -> pl.DataFrame:
        return pl.DataFrame({name: self.get_column(name) for name in names})

    def _with_true_shape(self, text: str) -> str:
        return _WIDTH_IN_SHAPE.sub(rf"\g<1>{self.width})", text, count=1)
