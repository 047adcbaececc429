"""What the user said about a file, and what we have to tell them in return.

Each step of reading gets the same `Options`, and guesses only what they leave open. It
records each guess in `Notes`, which become one warning at the end.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from tidyboot.errors import InputError, listing, suggestion

# Kinds of file that `read_data` leaves to pandas.
OTHER_READERS = {".json": "pd.read_json"}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_data`. None, or nothing listed, asks for a guess."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    quoted: bool = True
    header: int | None = None
    first_row: int | None = None
    last_row: int | None = None
    names: Sequence[str] = ()
    decimal: str | None = None
    missing: list[str] | dict[str, list[str]] | None = None
    text: Sequence[str] = ()
    numbers: Sequence[str] = ()
    dates: Mapping[str, str] = field(default_factory=dict)
    labels: bool = True

    def missing_in(self, column: str) -> list[str] | None:
        """Return the spellings of a missing value given for a column, if any were."""
        if isinstance(self.missing, dict):
            return self.missing.get(column)
        return self.missing

    def refuse_all_but(self, allowed: Collection[str], kind: str) -> None:
        """Raise for a keyword that means nothing for this kind of file."""
        for name, default in vars(Options()).items():
            value = getattr(self, name)
            if name not in allowed and value != default:
                raise InputError(f"`{name}` does not apply to {kind}. Leave it out.")

    def check_columns(self, columns: Sequence[str]) -> None:
        """Raise for a column that is absent, or that is given two types."""
        typed = [*self.text, *self.numbers, *self.dates]
        for name in [*typed, *(self.missing if isinstance(self.missing, dict) else ())]:
            if name not in columns:
                raise InputError(
                    f"The file has no column {name!r}.{suggestion(name, columns)} "
                    f"Its columns are {listing(columns, 15)}."
                )
            if typed.count(name) > 1:
                raise InputError(
                    f"Name {name!r} in only one of `text`, `numbers` and `dates`."
                )


class Notes:
    """What was set aside, changed or guessed, to be said once."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = defaultdict(list)

    def add(self, note: str, *columns: str) -> None:
        """Keep a note. Its "<columns>" will list all the columns that it is about."""
        self._columns[note].extend(columns)

    def lines(self) -> list[str]:
        """Write each note out."""
        return [
            note.replace("<columns>", listing(columns))
            for note, columns in self._columns.items()
        ]
