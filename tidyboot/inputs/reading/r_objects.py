"""Parse a file saved by R into plain vectors with attributes.

Only the parser of `rdata` is used. Its conversion to pandas drops the classes that make
numbers into dates, and its expansion of compact vectors shortens `5:1` and turns the NA
of `as.character(x)` into text.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from tidyboot.errors import InputError
from tidyboot.inputs.reading.kinds import damaged
from tidyboot.inputs.reading.labelled import optional_library

# The flags by which R marks the encoding of one string.
_LATIN1, _UTF8 = 4, 8


class RObject:
    """One of R's objects. Its parts are decoded only when they are asked for."""

    def __init__(self, node: Any, encoding: str) -> None:
        self._node, self._encoding = node.referenced_object or node, encoding

    def attribute(self, name: str) -> "RObject | None":
        """Return an attribute, or None if the object has none of that name."""
        node = self._node
        pairs = node.value[2] if node.info.type.name == "ALTREP" else node.attributes
        return dict(self._child(pairs).pairs()).get(name) if pairs else None

    def listed(self, name: str) -> list[Any]:
        """Return the values of an attribute as a list, with None for NA."""
        found = self.attribute(name)
        values = None if found is None else found.values()
        return values.tolist() if isinstance(values, np.ndarray) else values or []

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """Yield the names and objects of a pairlist, such as a saved workspace."""
        node = self._node
        while node.info.type.name == "LIST":
            name = self._text(self._child(node.tag)._node.value) if node.tag else ""
            yield name or "", self._child(node.value[0])
            node = node.value[1]

    def items(self) -> list["RObject"]:
        """Return the elements of a list, or nothing for any other object."""
        node = self._node
        if node.info.type.name == "ALTREP" and self._compact_kind() == "wrap_list":
            return self._child(node.value[1].value[0]).items()
        return (
            list(map(self._child, node.value)) if node.info.type.name == "VEC" else []
        )

    def values(self) -> Any:
        """Return an array of numbers or Booleans, a list of strings, or else None."""
        kind, value = self._node.info.type.name, self._node.value
        if kind == "ALTREP":
            return self._expanded(self._compact_kind(), value[1])
        if kind == "STR":
            return [self._text(each) for each in value]
        return value if kind in ("LGL", "INT", "REAL") else None

    def _child(self, node: Any) -> "RObject":
        return RObject(node, self._encoding)

    def _compact_kind(self) -> str | None:
        return self._text(self._child(self._node.value[0].value[0])._node.value)

    def _expanded(self, kind: str | None, state: Any) -> Any:
        """Return the values of a vector that R stored as a recipe."""
        if kind in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value
            values = start + step * np.arange(length)
            return values.astype(int) if kind == "compact_intseq" else values
        if kind == "deferred_string":
            numbers, penalty = (self._child(each).values() for each in state.value)
            return [_as_character(each, penalty[0]) for each in numbers.tolist()]
        if kind and kind.startswith("wrap_"):
            return self._child(state.value[0]).values()
        return None

    def _text(self, node: Any) -> str | None:
        marks = node.info.gp
        marked = "utf-8" if marks & _UTF8 else "cp1252" if marks & _LATIN1 else None
        try:
            encoding = marked or self._encoding
            return None if node.value is None else str(node.value, encoding)
        except (UnicodeError, LookupError):
            if marked:
                return str(node.value, "latin-1")
            raise InputError(
                f"The file is from R, but its text cannot be read as {encoding!r}. "
                "Pass the encoding that it was written in, such as encoding='cp1252'."
            ) from None


def _as_character(number: float | None, penalty: int) -> str | None:
    """Write a number as R does: in 15 digits, with an exponent if that is shorter."""
    if number is None or number != number:
        return None
    if isinstance(number, int):
        return str(number)
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-").replace("inf", "Inf")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed


def parse(content: bytes, encoding: str | None) -> RObject:
    """Return the object of an .rds file, or the pairlist of an .RData file."""
    parser = optional_library("rdata", "R").parser
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = parser.parse_data(content, expand_altrep=False)
        except MemoryError:
            raise
        except Exception as error:
            if isinstance(error, RecursionError) or "RObjectType" in str(error):
                raise InputError(
                    "The file has objects that only R can read. In R, save the data "
                    "frame alone with saveRDS(), without any columns of lists."
                ) from None
            raise damaged("an R file") from None
    native = parsed.extra.encoding
    # R in the C locale declares ASCII, whatever bytes its strings hold.
    is_vague = native in (None, "ANSI_X3.4-1968", "US-ASCII", "ASCII")
    return RObject(parsed.object, encoding or ("utf-8" if is_vague else native))
