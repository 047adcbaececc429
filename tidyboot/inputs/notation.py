"""The grammar of numbers: which text is a number, and which marks a missing value.

A number is written as a sign and a currency, then its digits, then an exponent and a
percent sign or currency. Accountants show a negative one by brackets or a final minus.
The digits have a point or a comma as their decimal mark, and may be grouped in
thousands by the other mark, a space or an apostrophe.

There are two kinds of question. The loose ones ask whether text was meant as a number,
and serve to find a header or to notice a misread column. The strict ones ask whether it
can be read with a given decimal mark, and every conversion rests on those.
"""

import re

import polars as pl

MISSING_MARKERS = {"", ".", "..", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"} | {
    *("na", "n/a", "n.a.", "nan", "null", "<na>"),
    *("#n/a", "#div/0!", "#value!", "#null!", "#num!", "#ref!", "#name?"),
}
_CURRENCIES = "$€£¥"
UNITS = f"{_CURRENCIES}%"
_SPACES = "\N{NO-BREAK SPACE}\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}"
_SPACERS = f" '\N{RIGHT SINGLE QUOTATION MARK}{_SPACES}"
# What replaces each character that is not a digit, a comma, a point or a plain sign.
SYMBOLS = dict.fromkeys(f"{UNITS}){_SPACERS}", "") | {"(": "-", "\N{MINUS SIGN}": "-"}
# For each decimal mark, the replacements that leave only a decimal point.
TO_DECIMAL_POINT = {".": {",": ""}, ",": {".": "", ",": "."}}

_SIGN = "[-+\N{MINUS SIGN}]?"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_ANY_DIGITS = rf"[.,]?\d[\d.,{_SPACERS}\s]*{_EXPONENT}"
# For each decimal mark, an unsigned number. Pairs of digits are Indian: 12,34,567.
_UNSIGNED = {
    mark: rf"(?:(?:[1-9]\d{{0,2}}(?:{groups}|(?:[ ']\d{{3}})+)|\d+)(?:[{mark}]\d*)?"
    rf"|[{mark}]\d+){_EXPONENT}"
    for mark, groups in {".": r"(?:,\d{2,3})*,\d{3}", ",": r"(?:\.\d{3})+"}.items()
}
_SPACED_WRONGLY = re.compile(rf"\d[{_SPACERS}]+(?!\d{{3}}(?!\d))\d")
_DIGITS_AND_MARKS = re.compile(rf"[-+]?([.,]?\d[\d.,]*){_EXPONENT}")
_LOOKS_NUMERIC = re.compile(
    rf"[-+(<>\u2212\u2013\s{_CURRENCIES}]*{_ANY_DIGITS}[-)\s{UNITS}]*"
)
# As above, but with one sign at either end, since it is grounds to refuse a factor.
NUMBER_AS_TEXT = re.compile(
    rf"[(<>']?\s*{_SIGN}[{_CURRENCIES}]?\s*{_SIGN}{_ANY_DIGITS}\s*[-{UNITS}]?\)?"
)
# A number that Python's `float` reads as it stands.
PLAIN_NUMBER = re.compile(rf"[-+]?(\d+\.?\d*|\.\d+){_EXPONENT}")
# A number as a program writes it, with no plus sign and no zeros in front.
MACHINE_WRITTEN = re.compile(rf"-?(0|[1-9]\d*)(\.\d+)?{_EXPONENT}")
# No thousands mark can be followed by other than three digits, or come after a zero.
SURELY_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))")


def is_missing_marker(text: str) -> bool:
    """Tell whether `text` is a usual way to write a missing value, such as "NA"."""
    return text.strip().casefold() in MISSING_MARKERS


def looks_numeric(text: str) -> bool:
    """Tell whether `text` seems meant as a number, as "$1,200" and "<5" do."""
    return _LOOKS_NUMERIC.fullmatch(text) is not None


def is_word(text: str) -> bool:
    """Tell whether `text` is neither a number nor a missing value."""
    return not looks_numeric(text) and not is_missing_marker(text)


def digits_of(text: str) -> str | None:
    """Return a number's digits, commas and points, or None if `text` is no number."""
    found = _DIGITS_AND_MARKS.fullmatch(text.strip().translate(str.maketrans(SYMBOLS)))
    is_broken = text.count("(") != text.count(")") or _SPACED_WRONGLY.search(text)
    return found[1] if found and not is_broken else None


def decimal_marks(digits: list[str]) -> list[str]:
    """List the decimal marks with which all these unsigned numbers can be read."""
    return [m for m in ".," if all(re.fullmatch(_UNSIGNED[m], d) for d in digits)]


def are_mixed(units: set[str]) -> bool:
    """Tell whether units clash, as "$" and "€" do, or "%" and "", which is no unit."""
    return len(units - {""}) > 1 or units == {"", "%"}


def bare_numbers(text: pl.Series) -> pl.Series:
    """Take off currency and percent signs, and write each minus as a leading "-"."""
    # Full normalization would turn the superscript of a footnote into a digit.
    wide = {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789.,-+%"}
    typeset = {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\u2019": "'"}
    return (
        text.str.replace_many(typeset | wide | dict.fromkeys(_SPACES, " "))
        .str.replace(rf"^([-+(]?) *[{_CURRENCIES}] *", "${1}")
        .str.replace(rf" *[{UNITS}](\)?)$", "${1}")
        .str.replace(r"^\((.+)\)$", "-${1}")
        .str.replace(r"^(.+)-$", "-${1}")
    )


def readable_with(bare: pl.Series, mark: str) -> pl.Series:
    """Mark the results of `bare_numbers` that are numbers with this decimal mark."""
    # (?-u) keeps to the digits 0 to 9, as polars can convert no others.
    return bare.str.contains(
        rf"^[-+]?(?:(?-u:{_UNSIGNED[mark]})|(?i:inf(inity)?|nan))$"
    )


def plain_numbers(bare: pl.Series, mark: str) -> pl.Series:
    """Rewrite the results of `bare_numbers` with a decimal point and no grouping."""
    return bare.str.replace_many({" ": "", "'": ""} | TO_DECIMAL_POINT[mark])
