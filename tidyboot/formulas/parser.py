"""Parse a formula such as "y ~ x + [educ ~ z] | unit" into terms of known columns.

Each column is first replaced by a placeholder, so any name works, and a column never
hides a function of the same name. The instruments in square brackets and the absorbed
effects after the bar are then cut off. formulaic expands what is left, by the rules of
Wilkinson and Rogers (1973), Applied Statistics 22, 392-399.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from tidyboot.errors import InputError, InputTypeError, in_both, suggestion, warn
from tidyboot.formulas.expansion import expand, require_few_terms
from tidyboot.inputs.frames import is_row_label
from tidyboot.lazy import formulaic

_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>['"])(?P<called>.*?)(?P=quote)\s*\)
    | `(?P<backticked>[^`]*)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<opens>(?=\s*(\(|=(?!=))))?
    | (?P<caret>\^)""",
    re.VERBOSE,
)
# R's `%in%` is rewritten as this, which Python can parse, and which binds as tightly.
IS_IN = " ** _in_ ** "
_PIECE = re.compile(r""""[^"]*"|'[^']*'|\s*%in%\s*|.""", re.DOTALL)
_AS_FACTOR = re.compile(r"(?:C|factor)\(\s*([\w.]+)\s*\)")
HOW_TO_INSTRUMENT = "Instruments go in square brackets, as in 'y ~ x + [educ ~ z]'"
PLACEHOLDER = re.compile(r"_column(\d+)_")
_ALL_OTHER_COLUMNS = re.compile(r"""(?<![\w.)\]'"])\.(?![\w.'"])""")
_INNERMOST_CALL = re.compile(r"(?<=\w)\([^()]*\)|(?<=\w\()([^()]*)\([^()]*\)")
_POWER_OF_ONE_VARIABLE = re.compile(r"(?:(\w+)|\(\s*(\w+)\s*\))\s*\*\*\s*(\d+)")
# Python cannot compile much deeper code, once its arithmetic is made to act as R's.
_DEEPEST = 150


@dataclass(frozen=True)
class Factor:
    """One operand of a term: a column, or a Python expression over placeholders."""

    label: str
    code: str
    columns: tuple[tuple[str, str], ...]

    @property
    def is_column(self) -> bool:
        return PLACEHOLDER.fullmatch(self.code) is not None


_Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The intercept is the term with no factors.

    `instruments` are all the terms of a first stage, the exogenous ones too. Each of
    the absorbed `effects` is a tuple of the columns that together give its levels.
    """

    text: str
    response: Factor
    terms: tuple[_Term, ...]
    offsets: tuple[Factor, ...]
    cautions: tuple[str, ...]
    instruments: tuple[_Term, ...] = ()
    effects: tuple[tuple[str, ...], ...] = ()

    @property
    def predictors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def factors(self) -> list[Factor]:
        inputs = [*self.predictors, *(f for term in self.instruments for f in term)]
        return [self.response, *dict.fromkeys(inputs), *self.offsets]

    @property
    def effect_columns(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.effects for name in names))

    @property
    def counts_trials(self) -> bool:
        """Whether the response is `cbind(successes, failures)`."""
        return self.response.code.startswith("cbind(")

    @property
    def columns(self) -> list[str]:
        in_factors = [name for f in self.factors for _, name in f.columns]
        return list(dict.fromkeys([*in_factors, *self.effect_columns]))


def require_text(formula: object) -> str:
    """Return `formula`, if it is text."""
    if not isinstance(formula, str):
        raise InputTypeError(
            f"`formula` must be text such as 'y ~ x', not a {type(formula).__name__}. "
            "For a function or a polars expression, use tb.map_each."
        )
    return formula


def with_offset(formula: object, column: str | None) -> str:
    """Return the formula's text, with `column` as an offset if there is one."""
    text = require_text(formula)
    return f"{text} + offset(`{column}`)" if column else text


def parse_formula(
    text: object, columns: Iterable[str], not_predictors: Iterable[str] = ()
) -> Formula:
    """Parse `text` against `columns`; a `.` never stands for `not_predictors`."""
    formula = _parse(require_text(text), tuple(columns), frozenset(not_predictors))
    for caution in formula.cautions:
        warn(caution)
    return formula


class _Placeholders:
    """Swaps column names for placeholders, and back for display."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.columns = columns
        self.names: list[str] = []
        self.spellings: list[str] = []

    def of(self, name: str, spelling: str) -> str:
        if name not in self.names:
            self.names.append(name)
            self.spellings.append(spelling)
        return f"_column{self.names.index(name)}_"

    def insert(self, token: re.Match[str]) -> str:
        if token["caret"]:
            return "**"
        quoted = token["backticked"] if token["called"] is None else token["called"]
        if quoted is not None:
            return self.of(quoted, token[0])
        word = token["word"]
        if word is None:
            return token[0]
        if word in self.columns and token["opens"] is None:
            return self.of(word, word)
        owner, dot, attribute = word.partition(".")
        if dot and owner in self.columns and owner != "np":
            return f"{self.of(owner, owner)}.{attribute}"
        return word.removeprefix("as.")

    def display(self, code: str) -> str:
        code = code.replace(IS_IN, " %in% ")
        return PLACEHOLDER.sub(lambda found: self.spellings[int(found[1])], code)

    def name(self, word: str) -> str:
        """Give the column that a placeholder stands for; another word stays itself."""
        found = PLACEHOLDER.fullmatch(word)
        return self.names[int(found[1])] if found else word

    def factor(self, code: str) -> Factor:
        found = {m[0]: self.names[int(m[1])] for m in PLACEHOLDER.finditer(code)}
        label = self.display(code)
        if code in found and not label.startswith("Q("):
            label = "`Intercept`" if found[code] == "Intercept" else found[code]
        return Factor(label, code, tuple(found.items()))


@lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], excluded: frozenset[str]) -> Formula:
    placeholders = _Placeholders(columns)
    coded = _TOKEN.sub(placeholders.insert, text)
    if any(depth > _DEEPEST for _, depth, _ in _pieces(coded)):
        raise _too_deep()
    left, tilde, right = coded.partition("~")
    if not (tilde and left.strip() and right.strip()):
        raise InputError(
            f"The formula {text!r} needs a response, a `~` and predictors, as in "
            "'y ~ x'. For a mean, write 'y ~ 1'."
        )
    parts = _split_right_side(_with_membership(right, everywhere=False), text)
    effects = tuple(tuple(map(placeholders.name, words)) for words in parts.effects)
    try:
        left = _with_membership(left, everywhere=True)
        response = placeholders.factor(_response_code(left, text))
        right, first_stage = parts.terms, parts.exogenous
        if _ALL_OTHER_COLUMNS.search(right):
            bracket = placeholders.factor(parts.endogenous + parts.instruments)
            used = {*excluded, *(n for _, n in (*response.columns, *bracket.columns))}
            others = _other_columns(placeholders, used.union(*effects))
            right = _ALL_OTHER_COLUMNS.sub(others, right)
            first_stage = _ALL_OTHER_COLUMNS.sub(others, first_stage)
        terms = _terms(right, text, placeholders)
        instruments, endogenous = (
            _terms(code, text, placeholders) if parts.instruments else []
            for code in (first_stage, parts.endogenous)
        )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise _unreadable(text, columns, placeholders.display(str(error))) from None
    except (RecursionError, MemoryError):  # How Python's parser refuses deep code.
        raise _too_deep() from None
    _check_removals(right, terms, placeholders)
    offsets = [t for t in terms if len(t) == 1 and t[0].code.startswith("offset(")]

    def in_design(own: list[_Term]) -> tuple[_Term, ...]:
        # Effects stand in for the intercept, so factors are coded as if beside one.
        own = [(), *own] if effects and own and () not in own else own
        return tuple(term for term in own if term not in offsets)

    formula = Formula(
        text,
        response,
        in_design(terms),
        tuple(term[0] for term in offsets),
        _power_cautions(f"{right} + {parts.instruments}", placeholders),
        in_design(instruments),
        tuple(dict.fromkeys(effects)),
    )
    _check_sides(formula, endogenous)
    for factor in formula.factors:
        _check_depth(factor.code)
    return formula


class _RightSide(NamedTuple):
    """The text of each part of a right side. `terms` includes the endogenous ones.

    `exogenous` is the first stage: the same terms, with instruments in their place.
    """

    terms: str
    exogenous: str
    endogenous: str
    instruments: str
    effects: list[list[str]]


def _split_right_side(right: str, text: str) -> _RightSide:
    """Split `x + [educ ~ z] | unit`; `text` is the whole formula, for messages."""
    terms, *after_bars = _split(right, "|")
    if len(after_bars) > 1 or len(_split(right, "~")) > 1:
        raise InputError(
            f"The formula {text!r} has a second `~` or `|`. {HOW_TO_INSTRUMENT}, and "
            "fixed effects after one bar, as in 'y ~ x + [educ ~ z] | unit + year'. "
            "Pass clusters as cluster=."
        )
    summands = [summand.strip() for summand in _split(terms, "+")]
    brackets = [s for s in summands if s.startswith("[")]
    effects = [_effect(s, text) for bar in after_bars for s in _split(bar, "+")]
    if not brackets:
        return _RightSide(terms, terms, "", "", effects)
    inside, *rest = _split(brackets[0], "-")
    sides = _split(inside.strip()[1:-1], "~")
    is_whole = inside.strip().endswith("]") and all(side.strip() for side in sides)
    if len(brackets) > 1 or len(sides) != 2 or not is_whole:
        raise InputError(
            f"The square brackets in {text!r} cannot be read. Use one pair, with all "
            "the endogenous terms and then all the instruments, as in "
            "'y ~ x + [educ + exper ~ z1 + z2]'."
        )

    def replaced(by: str) -> str:
        new = "-".join([by, *rest])
        return " + ".join(new if s == brackets[0] else s for s in summands)

    terms, exogenous = (replaced(f"({side})") for side in sides)
    return _RightSide(terms, exogenous, sides[0], sides[1], effects)


def _with_membership(code: str, *, everywhere: bool) -> str:
    """Rewrite `%in%` within calls; between terms it is an interaction, as in R."""
    code = "".join(
        IS_IN if piece.strip() == "%in%" and (is_in_call or everywhere) else piece
        for piece, _, is_in_call in _pieces(code)
    )
    if re.search(r"%in%\s*(c\(|\[)", code):
        raise InputError(
            "In a formula, put a test of membership inside I(), as in "
            "I(region %in% c('north', 'south'))."
        )
    return code.replace("%in%", ":")


def _effect(summand: str, text: str) -> list[str]:
    names = [name.strip() for name in re.split(r":|\*\*", summand)]
    names = [found[1] if (found := _AS_FACTOR.fullmatch(n)) else n for n in names]
    if not all(re.fullmatch(r"[^\W\d][\w.]*", name) for name in names):
        raise InputError(
            f"After the bar, {text!r} must name the columns whose effects are "
            "absorbed, as in 'y ~ x | unit + year' or 'y ~ x | unit + region:year'. "
            "Compute anything else as a column first."
        )
    return names


def _split(code: str, operator: str) -> list[str]:
    """Split at an operator, where it stands outside all brackets and quotes."""
    parts = [""]
    for piece, depth, _ in _pieces(code):
        if piece == operator and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _pieces(code: str) -> Iterator[tuple[str, int, bool]]:
    """Yield each character or string, its depth in brackets, and if it is in a call."""
    are_calls: list[bool] = []
    previous = " "
    for piece in _PIECE.findall(code):
        if piece in "([{":
            are_calls.append(piece == "{" or previous.isalnum() or previous == "_")
        yield piece, len(are_calls), any(are_calls)
        if piece in ")]}" and are_calls:
            are_calls.pop()
        previous = piece


def _response_code(left: str, text: str) -> str:
    tree = ast.parse(left.strip(), mode="eval").body
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
        raise InputError(
            f"The formula {text!r} has several responses. Fit one at a time, or wrap "
            "a sum in I(...)."
        )
    return ast.unparse(tree)


def _other_columns(placeholders: _Placeholders, used: set[str]) -> str:
    others = [name for name in placeholders.columns if name not in used]
    for name in filter(is_row_label, others):
        raise InputError(
            f"The `.` in the formula would take in column {name!r}, which has no "
            "header and probably holds row names. Drop it with "
            f"{in_both(f'data.drop({name!r})', f'data.drop(columns={name!r})')}."
        )
    listed = " + ".join(placeholders.of(name, f"`{name}`") for name in others)
    return f"({listed or 1})"


def _terms(right: str, text: str, placeholders: _Placeholders) -> list[_Term]:
    outside = _outside_calls(re.sub(r"\"[^\"]*\"|'[^']*'|\{[^}]*\}", "_", right))
    if set("|~").intersection(outside):
        raise InputError(
            f"The formula {text!r} has a `|` or `~` inside brackets. For fixed effects "
            f"write 'y ~ x + C(group)'. {HOW_TO_INSTRUMENT}. For random effects, pass "
            "statsmodels' mixedlm as `model`, or pass the groups as cluster=."
        )
    require_few_terms(outside.count("+"))  # Before the slow work of expanding them.
    terms = []
    for term in expand(" ".join(right.splitlines())):
        codes = [factor.expr for factor in term.factors if factor.expr != "1"]
        if any(code[0].isdigit() for code in codes):
            raise InputError(
                f"The formula {text!r} has a number or a name that starts with a "
                "digit as a term. Put arithmetic inside I(...) and such names in "
                "backticks."
            )
        terms.append(tuple(placeholders.factor(code) for code in codes))
    return terms


def _check_removals(
    right: str, terms: list[_Term], placeholders: _Placeholders
) -> None:
    """Refuse `- name` for a name that is no column, which would remove nothing."""
    kept = {factor.code for term in terms for factor in term}
    code = _outside_calls(re.sub(r"[\w.]+\(", "_call_(", right))
    for word in set(re.findall(r"(?<![\w.])[^\W\d][\w.]*", code)) - kept - {"_call_"}:
        name = placeholders.name(word)
        if name not in placeholders.columns and "{" not in right:
            raise InputError(
                f"The formula removes {name!r}, which is not a column."
                + suggestion(name, placeholders.columns)
            )


def _check_sides(formula: Formula, endogenous: list[_Term]) -> None:
    if not formula.terms:
        raise InputError(
            f"The formula {formula.text!r} has no terms. For a mean, write 'y ~ 1'."
        )
    if formula.effects and not formula.predictors:
        raise InputError(
            f"The formula {formula.text!r} has no terms before the bar, and absorbed "
            "effects are not reported. To estimate them, write 'y ~ C(group)'."
        )
    for term in set(filter(None, endogenous)).intersection(formula.instruments):
        raise InputError(
            f"In {formula.text!r}, {':'.join(f.label for f in term)!r} would be its "
            "own instrument. Write it only before the `~` in the square brackets."
        )
    if (formula.response,) in (*formula.terms, *formula.instruments):
        raise InputError(
            f"{formula.response.label!r} is on both sides of {formula.text!r}. "
            "Remove it from the right."
        )


def _check_depth(code: str) -> None:
    """Refuse Python code whose operations are nested too deeply to be evaluated."""
    try:
        level: list[ast.AST] = [ast.parse(code, mode="eval").body]
    except SyntaxError:  # It is taken for the name of a column, and refused as that.
        return
    for _ in range(_DEEPEST + 2):  # The last two levels are a name and its use.
        level = [part for node in level for part in ast.iter_child_nodes(node)]
    if level:
        raise _too_deep()


def _too_deep() -> InputError:
    return InputError(
        f"The formula is nested more than {_DEEPEST} deep. Each bracket or call is a "
        "level, and so is each operator of a chain such as I(a + b + c). Compute that "
        "term as a column first; pl.sum_horizontal(...) adds many columns."
    )


def _outside_calls(code: str) -> str:
    """Drop the arguments of every call, leaving the formula's own operators."""
    shorter = _INNERMOST_CALL.sub(lambda found: found[1] or "", code)
    return code if shorter == code else _outside_calls(shorter)


def _power_cautions(right: str, placeholders: _Placeholders) -> tuple[str, ...]:
    cautions = []
    for bare, bracketed, power in _POWER_OF_ONE_VARIABLE.findall(_outside_calls(right)):
        base = bare or bracketed
        name = placeholders.display(base) + "(...)" * (not PLACEHOLDER.match(base))
        cautions.append(
            f"In a formula, {name}^{power} means {name} crossed with itself, which is "
            f"just {name}. For the power, write I({name}**{power})."
        )
    return tuple(cautions)


def _unreadable(text: str, columns: tuple[str, ...], reason: str) -> InputError:
    awkward = [
        name
        for name in columns
        if name.strip() and not name.isidentifier() and name in text
        if f"`{name}`" not in text
    ]
    advice = (
        f"Put the name in backticks: `{max(awkward, key=len)}`."
        if awkward
        else "Join terms with +, : or *, close every bracket, and put names with "
        "spaces or symbols in backticks."
    )
    if "Boundary.knots" in text:
        advice = "Write boundary_knots in place of Boundary.knots."
    first_line = reason.splitlines()[0].split(" (<unknown>")[0].rstrip(".")
    return InputError(f"The formula {text!r} cannot be read ({first_line}). {advice}")
