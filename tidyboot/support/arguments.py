"""Checks for the scalar arguments that public functions share."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np

from tidyboot.errors import InputError, InputTypeError, listing, suggestion

Columns = str | Sequence[str] | None


def whole_number(value: object, name: str, minimum: int) -> int:
    """Return `value` as an int, if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(
            f"`{name}` must be an integer, not {value!r}. "
            f"Pass a whole number of at least {minimum}, without a decimal point."
        )
    if int(value) < minimum:
        raise InputError(f"`{name}` is {value}, but it must be at least {minimum}.")
    return int(value)


def proportion(value: object, name: str) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(
            f"`{name}` must be a number between 0 and 1, not {value!r}."
        )
    number = float(value)
    if not 0 < number < 1:
        fix = f" For {value}%, pass {name}={number / 100:.12g}." * (1 < number < 100)
        raise InputError(f"`{name}` must lie between 0 and 1, not {value}.{fix}")
    return number


def flag(value: object, name: str) -> bool:
    """Return `value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def choice(value: object, name: str, options: Collection[str], other: str = "") -> str:
    """Return `value`, if it is one of `options`; `other` names what else would do."""
    if isinstance(value, str) and value in options:
        return value
    kind = InputError if isinstance(value, str) else InputTypeError
    raise kind(
        f"`{name}` cannot be {value!r}. Choose from {listing(options, 20)}{other}."
        + suggestion(str(value), options)
    )


def names(value: object, name: str) -> list[str]:
    """Return no name, one name or several as a list without repeats."""
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if isinstance(value, list | tuple) and all(isinstance(v, str) for v in value):
        return list(dict.fromkeys(value))
    raise InputTypeError(
        f"`{name}` must be a name or a list of names, not a {type(value).__name__}. "
        "To use computed values, add them to the data as a column and pass its name."
    )
