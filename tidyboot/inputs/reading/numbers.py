"""Choose the decimal mark of a column of numbers, and convert the column.

"1,200" is 1200 or 1.2, and a wrong guess is out by a factor of a thousand. So both
marks are tried on every value. If both suit, the file's other columns decide. If they
cannot, the user is asked, except that points in a comma-separated file are normally
decimal.
"""

import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs import notation
from tidyboot.inputs.reading.options import Notes


class Numbers:
    """A column of text that may hold numbers.

    `stored` flags the cells that a spreadsheet holds as numbers, and `allowed` has the
    decimal marks to try. `marks` lists those with which every value can be read.
    """

    def __init__(
        self, name: str, text: pl.Series, stored: pl.Series | None, allowed: str
    ) -> None:
        self.name, self.text = name, text
        # The cells that were typed as text, with no units, and null for the others.
        self.bare = notation.bare_numbers(
            text if stored is None else text.set(stored, None)
        )
        self._readable = {
            mark: notation.readable_with(self.bare, mark) for mark in allowed
        }
        self.marks = [mark for mark in allowed if self._readable[mark].all()]

    def misfits(self) -> list[str]:
        """Return the values that cannot be read with the best-fitting mark."""
        suits = max(self._readable.values(), key=lambda readable: readable.sum())
        return self.text.filter(~suits).unique(maintain_order=True).to_list()

    def has_mixed_units(self) -> bool:
        """Tell whether it mixes currencies, or percentages and plain numbers."""
        units = self.text.drop_nulls().str.extract(f"([{notation.UNITS}])")
        return notation.are_mixed(set(units.fill_null("").unique()))

    def read(
        self, file_marks: set[str], has_commas: bool, is_given: bool, notes: Notes
    ) -> pl.Series:
        """Convert the column, and note an example of any change.

        `file_marks` are the decimal marks that other columns are known to use.
        `has_commas` says that commas separate the cells, and `is_given` that the user
        chose the mark.
        """
        mark = self._mark(file_marks, has_commas)
        is_typed = self.bare.is_not_null()
        plain = notation.plain_numbers(self.bare, mark).zip_with(is_typed, self.text)
        values = plain.cast(pl.Int64, strict=False)
        if values.null_count() > plain.null_count():
            values = plain.cast(pl.Float64)
        changed, advice = self.bare != self.text, "To keep the signs, pass text=."
        if not changed.any() and not is_given:
            changed, advice = plain != self.bare, "To choose, pass decimal= or text=."
        if changed.any():
            i = int(changed.arg_true()[0])
            notes.add(
                f"Read {self.text[i]!r} as {values[i]} in {self.name!r}, and the rest "
                f"alike. {advice}"
            )
        return values

    def _mark(self, file_marks: set[str], has_commas: bool) -> str:
        """Return the column's decimal mark, or raise if it could be either."""
        marked = self.bare.filter(self.bare.str.contains("[.,]"))
        if len(self.marks) == 1 or marked.is_empty():
            return self.marks[0]
        # Between commas, one column of "1,2" is too little to make 2.848 thousands.
        is_doubtful = has_commas and file_marks == {","} and "." in marked[0]
        if len(file_marks) == 1 and not is_doubtful:
            return next(iter(file_marks))
        # A program that writes 1.200 with its zeros would write 950 as 950.000.
        is_grouped = marked.str.ends_with("0").any() and len(marked) < self.bare.count()
        is_usual = has_commas and not file_marks and not is_grouped
        if is_usual and not marked.str.contains(",").any():
            return "."
        point, comma = (
            float(notation.plain_numbers(marked[:1], mark)[0]) for mark in ".,"
        )
        raise InputError(
            f"Column {self.name!r} has values such as {listing(marked[:1])}, which can "
            f"be read in two ways. Pass decimal='.' if that is {point:g}, or "
            f"decimal=',' if it is {comma:g}."
        )
