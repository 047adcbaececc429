"""Read a column of numbers in any notation, or say why that cannot be done."""

from dataclasses import dataclass

import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.reading.cells import UNIT, bare_numbers, fits, plain_numbers
from tidyboot.inputs.reading.options import Notes


@dataclass(frozen=True)
class Numbers:
    """A column that holds numbers, with the decimal marks that suit all of them."""

    name: str
    text: pl.Series
    # The cells that were typed as text, with no units, and null for the others.
    bare: pl.Series
    marks: list[str]

    @classmethod
    def of(
        cls, name: str, text: pl.Series, stored: pl.Series | None, allowed: str
    ) -> "Numbers":
        """Try each of the allowed decimal marks."""
        bare = bare_numbers(text if stored is None else text.set(stored, None))
        return cls(name, text, bare, [m for m in allowed if fits(bare, m).all()])

    def misfits(self, allowed: str) -> list[str]:
        """Return the values that are not numbers in the notation that suits most."""
        suits = max((fits(self.bare, m) for m in allowed), key=lambda s: s.sum())
        return self.text.filter(~suits).unique(maintain_order=True).to_list()

    def has_mixed_units(self) -> bool:
        """Tell dollars among euros, or percentages among plain numbers."""
        units = set(self.text.drop_nulls().str.extract(f"({UNIT})").unique())
        return len(units - {None}) > 1 or units == {None, "%"}

    def read(
        self, file_marks: set[str], has_commas: bool, is_given: bool, notes: Notes
    ) -> pl.Series:
        """Convert the column, by the file's decimal mark if its own is unclear."""
        mark = self._mark(file_marks, has_commas)
        plain = plain_numbers(self.bare, mark).zip_with(
            self.bare.is_not_null(), self.text
        )
        values = plain.cast(pl.Int64, strict=False)
        if values.null_count() > plain.null_count():
            values = plain.cast(pl.Float64)
        for changed, how in [
            (self.bare != self.text, "To keep the signs, pass text=."),
            (
                (plain != self.bare) & (not is_given),
                "To choose, pass decimal= or text=.",
            ),
        ]:
            if changed.any():
                i = int(changed.arg_true()[0])
                notes.add(
                    f"Read {self.text[i]!r} as {values[i]} in {self.name!r}, and the "
                    f"rest alike. {how}"
                )
                break
        return values

    def _mark(self, file_marks: set[str], has_commas: bool) -> str:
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
        point, comma = (float(plain_numbers(marked[:1], mark)[0]) for mark in ".,")
        raise InputError(
            f"Column {self.name!r} has values such as {listing(marked[:1])}, which can "
            f"be read in two ways. Pass decimal='.' if that is {point:g}, or "
            f"decimal=',' if it is {comma:g}."
        )
