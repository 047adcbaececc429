"""Evaluate a formula's factors, such as `log(x)`, on the columns of a frame.

A factor is Python code, which gets each column as a pandas Series. Any other name in it
is looked up once, among the user's variables and then among our functions. The code is
first rewritten to act as in R: True and False add up as 1 and 0, and `%in%` tests
membership. Functions such as `scale` and `bs` remember what they learnt from the
original rows, so that a term means the same on any others.
"""

import ast
import builtins
import copy
import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from tidyboot.errors import InputError, caller, in_both, suggestion
from tidyboot.formulas.functions import as_number, formula_functions
from tidyboot.formulas.parser import PLACEHOLDER, Factor
from tidyboot.formulas.snapshots import Snapshots
from tidyboot.inputs.frames import (
    floats,
    is_category,
    missing_column,
    pick,
    require_scalars,
)
from tidyboot.inputs.misreads import (
    check_category,
    refuse_misread_text,
    times_as_numbers,
)
from tidyboot.lazy import formulaic, pd
from tidyboot.support.arrays import Ints

# A column handed straight to one of these keeps its dtype, so that 2 prints as 2.
_FACTOR_ARGUMENT = re.compile(r"\b((?:C|factor|relevel)\(_column\d+_)(?=[,)])")
# Without a method, an index or one of these names, our functions act row by row.
_MAY_POOL_ROWS = re.compile(r"\.\s*[A-Za-z_]|[\w)]\[|@|\b(mean|_in_)\b")
_MOST_ROWS_IN_A_PROBE = 2000
_TYPES = {"float": float, "int": int, "str": str}
_SHIFTS = {
    "lag": "shift(1)",
    "shift": "shift(1)",
    "lead": "shift(-1)",
    "diff": "diff()",
}


class _Program(NamedTuple):
    source: str
    variables: frozenset[str]
    functions: frozenset[str]


class Expression:
    """Evaluates one factor, remembering the knots and means of the first rows."""

    def __init__(
        self, factor: Factor, frame: pl.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        self.factor = factor
        self.label = factor.label
        self.columns = dict(factor.columns)
        self.outside_columns: list[pl.Series] = []
        self.callers_names: dict[str, Any] = {}
        # Kept by name alone, because formulaic's splines cannot be pickled.
        self._provided: list[str] = []
        self._state: dict[str, Any] = {}
        self._uses_other_rows: bool | None = None
        if not factor.is_column:
            self._resolve_names(frame, namespace)

    @property
    def bare_column(self) -> str | None:
        """The column's name, if the factor is a column as it stands or in `C()`."""
        code = self.factor.code
        is_bare = self.factor.is_column or _FACTOR_ARGUMENT.match(code)
        return self.factor.columns[0][1] if is_bare else None

    def is_self_contained(self, namespace: Mapping[str, Any]) -> bool:
        """Tell whether it uses only built-in functions, none hidden by `namespace`."""
        return not (self.callers_names or self.outside_columns) and all(
            namespace.get(name, _provided(name)) is _provided(name)
            for name in self._provided
        )

    def detached(self, snapshots: Snapshots) -> "Expression":
        """Return a copy that later changes to the caller's names do not reach."""
        twin = copy.copy(self)
        twin.callers_names = {k: snapshots.of(v) for k, v in self.callers_names.items()}
        twin._state = copy.deepcopy(self._state)
        return twin

    def afresh(self) -> "Expression":
        """Return a copy that will learn its knots and means from the next rows."""
        twin = copy.copy(self)
        twin._state = {}
        return twin

    @property
    def standardizes(self) -> bool:
        """Whether it has learnt the centres or scales of some values, and no knots."""
        learnt = [state for state in self._state.values() if state]
        return bool(learnt) and all({"center", "scale"} <= {*own} for own in learnt)

    def with_other_means(self, frame: pl.DataFrame) -> "Expression":
        """Return a copy whose centres and scales come from slightly different rows."""
        twin, columns = self.afresh(), pick(frame, self.columns.values())
        numbers = [floats(column) for column in columns if column.dtype.is_numeric()]
        extremes = [0, *(int(values.argmax()) for values in numbers)]
        repeated = np.repeat(extremes, frame.height // 10 + 1)
        twin.evaluate(columns[np.append(np.arange(frame.height), repeated)])
        return twin

    def evaluate(self, frame: pl.DataFrame) -> Any:
        """Compute the factor on complete rows; the first call fixes knots and means."""
        if self.factor.is_column:
            column = frame.get_column(self.columns[self.factor.code])
            if column.dtype.is_numeric():
                return floats(column)
            return _as_pandas(_as_enum(column))
        scope = {name: _provided(name) for name in self._provided}
        scope |= {**self.callers_names, "_number_": as_number}
        for placeholder, name in self.columns.items():
            column = frame.get_column(name)
            scope[placeholder] = scope[placeholder + "raw"] = _as_pandas(column)
            if column.dtype.is_numeric():
                scope[placeholder] = pd.Series(floats(column), copy=True)
        try:
            with np.errstate(all="ignore"):
                source = _compile(self.factor.code).source
                evaluate = formulaic.utils.stateful_transforms.stateful_eval
                return evaluate(source, scope, None, self._state, None)
        except Exception as error:
            for column in filter(is_category, self._read_as_numbers(frame)):
                refuse_misread_text(column)
            raise InputError(
                f"The term {self.label} could not be computed "
                f"({type(error).__name__}: {error}). It is Python code that gets each "
                "column as a pandas Series; check its arguments and the columns' types."
            ) from error

    def refuse_misread_columns(
        self, frame: pl.DataFrame, could_be_factor: bool
    ) -> None:
        """Raise or warn if a column that is used as numbers holds them as text."""
        for name in self.columns.values():
            require_scalars(frame.get_column(name))
        is_column = self.factor.is_column
        for column in self._read_as_numbers(frame):
            is_response = is_column and not could_be_factor
            if column.dtype == pl.String or (is_category(column) and is_response):
                refuse_misread_text(column, could_be_factor=could_be_factor)
            elif is_category(column):
                check_category(column, allow_few_codes=is_column)
            elif is_column and column.dtype.is_temporal():
                raise times_as_numbers(column, could_be_factor=could_be_factor)

    def uses_other_rows(self, frame: pl.DataFrame) -> bool:
        """Tell whether a row's value depends on the other rows, as in `x - x.mean()`.

        The test is to evaluate the factor again on a few subsets of `frame`. What
        `scale` or a spline remembers of the original rows does not count.
        """
        if self._uses_other_rows is None:
            is_ours = not self.callers_names and {*self._provided} <= {
                *formula_functions()
            }
            is_plain = is_ours and not _MAY_POOL_ROWS.search(self.factor.code)
            self._uses_other_rows = not is_plain and self._differs_on_subsets(frame)
        return self._uses_other_rows

    def _differs_on_subsets(self, frame: pl.DataFrame) -> bool:
        columns = pick(frame, self.columns.values())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A fit to two rows may well complain.
            whole = _comparable(self.evaluate(frame))
            try:
                return not all(
                    _agree(whole[rows], _comparable(self.evaluate(frame[rows])))
                    for rows in _probes(columns)
                )
            except InputError:  # It needs rows that the subset lacks.
                return True

    def _read_as_numbers(self, frame: pl.DataFrame) -> list[pl.Series]:
        """List the columns that the code does not plainly treat as labels."""
        as_text = r"\b(C|factor|relevel|numeric)\({0}|{0}(\.| [=!]= '| \*\* _in_)"
        return [
            frame.get_column(name)
            for placeholder, name in self.columns.items()
            if not re.search(as_text.format(placeholder), self.factor.code)
        ]

    def _resolve_names(self, frame: pl.DataFrame, namespace: Mapping[str, Any]) -> None:
        """Find what each name that is not a column of the frame refers to."""
        try:
            program = _compile(self.factor.code)
        except SyntaxError:
            raise missing_column(frame, self.label, "The formula") from None
        for name in sorted(program.functions):
            self._keep(name, _function(name, namespace))
        for name in sorted(program.variables - program.functions):
            if name in namespace and is_column_like(namespace[name], frame.height):
                self.columns[name] = name
                self.outside_columns.append(pl.Series(name, np.array(namespace[name])))
                continue
            homes = [namespace, formula_functions(), _TYPES]
            home = next((home for home in homes if name in home), None)
            # A term needs a value for each row, so a lone name must be a column.
            if home is None or name == self.factor.code:
                dotted = re.search(rf"\b{name}(\.\w+)*", self.factor.code)
                written = dotted[0] if dotted else name
                raise missing_column(frame, written, "The formula")
            self._keep(name, home[name])

    def _keep(self, name: str, value: Any) -> None:
        """Record a name as one of our own functions, or as a value of the user's."""
        if value is not None and value is _provided(name):
            self._provided.append(name)
        else:
            self.callers_names[name] = value


def caller_namespace() -> Mapping[str, Any]:
    """Return the variables visible where the user called the package."""
    frame, _ = caller()
    return {**frame.f_globals, **frame.f_locals}


def _provided(name: str) -> Any:
    """Return our function or Python's built-in of this name, or None."""
    return formula_functions().get(name, getattr(builtins, name, None))


def _function(name: str, namespace: Mapping[str, Any]) -> Any:
    """Return the function that a formula means by `name`; the user's comes first."""
    own = namespace.get(name)
    # `from math import log` and `from polars import col as c` are common, and neither
    # function can do what a formula means by that name.
    is_namesake = own is pl.col or getattr(own, "__module__", "") == "math"
    if callable(own) and not (is_namesake and name in formula_functions()):
        return own
    found = _provided(name)
    if found is None and name in _SHIFTS:
        within_units = in_both(
            f"pl.col('x').{_SHIFTS[name]}.over('unit', order_by='time')",
            f"data.sort_values('time').groupby('unit')['x'].{_SHIFTS[name]}",
        )
        raise InputError(
            f"A formula cannot use {name}(), because resampling reorders the rows. Add "
            "the column to the data first. In a panel with a row for every unit and "
            f"time, use {within_units}. For a single series, sort by time and use "
            f".{_SHIFTS[name]} alone."
        )
    if found is None:
        raise InputError(
            f"The formula calls {name}(), which is not defined. Define or import it "
            f"where you make this call.{suggestion(name, formula_functions())}"
        )
    return found


def is_column_like(value: object, height: int) -> bool:
    """Tell whether one of the caller's variables has a value for each row."""
    if not isinstance(value, np.ndarray | pd.Series | pl.Series | list):
        return False
    return getattr(value, "shape", None) == (height,) or (
        isinstance(value, list) and len(value) == height and np.isscalar(value[0])
    )


def _probes(columns: pl.DataFrame) -> list[Ints]:
    """Choose subsets of rows whose means, ranks and extremes all differ."""
    numbers = [floats(column) for column in columns if column.dtype.is_numeric()]
    ends = [end(values) for values in numbers for end in (np.argmin, np.argmax)]
    step = max(3, columns.height // _MOST_ROWS_IN_A_PROBE)
    thinned = np.arange(columns.height - 1, -1, -step)
    return [thinned, np.array([0, 0, 1]), *(np.array([row, row]) for row in ends)]


def _comparable(value: Any) -> Any:
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    return np.asarray(getattr(value, "values", value))


def _agree(first: Any, second: Any) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(first).max())


def _as_enum(column: pl.Series) -> pl.Series:
    """Code text in polars, which is many times faster at it than pandas."""
    if column.dtype not in (pl.String, pl.Categorical):
        return column
    text = column.alias("").cast(pl.String)
    return text.cast(pl.Enum(sorted(text.unique())))


def _as_pandas(column: pl.Series) -> "pd.Series[Any]":
    if column.dtype == pl.Categorical:
        column = column.cast(pl.String)
    if isinstance(column.dtype, pl.Enum):
        levels = pd.Index(column.dtype.categories.to_list(), dtype=object)
        codes = column.alias("").to_physical().to_numpy().astype(np.intp)
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    return column.alias("").to_pandas()


class _CountBooleans(ast.NodeTransformer):
    """Wraps the operands of arithmetic, so that True + True is 2."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = (
                ast.Call(ast.Name("_number_", ast.Load()), [side], [])
                for side in (node.left, node.right)
            )
        return node


class _CallIsIn(ast.NodeTransformer):
    """Turns `a ** _in_ ** b`, which stands for `a %in% b`, into a call."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        chain: list[ast.expr] = [node]
        while isinstance(last := chain[-1], ast.BinOp) and isinstance(last.op, ast.Pow):
            chain[-1:] = last.left, last.right
        if len(chain) < 3 or getattr(chain[-2], "id", "") != "_in_":
            return self.generic_visit(node)
        *powers, values = map(self.visit, chain[:-2])
        for base in reversed(powers):
            values = ast.BinOp(base, ast.Pow(), values)
        function = ast.Name("_is_in_", ast.Load())
        return ast.Call(function, [values, self.visit(chain[-1])], [])


class _PassNamesIn(ast.NodeTransformer):
    """Lets a lambda or comprehension see our names, which `eval` keeps as locals."""

    def __init__(self, own_variables: set[str]) -> None:
        self._own_variables = own_variables

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return self.generic_visit(node)
        used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        names = ", ".join(sorted(used - self._own_variables))
        code = f"(lambda {names}: {ast.unparse(node)})({names})"
        return ast.parse(code, mode="eval").body


@lru_cache(maxsize=1024)
def _compile(code: str) -> _Program:
    """Rewrite a factor's code, and list the variables and functions that it names."""
    tree = ast.parse(_FACTOR_ARGUMENT.sub(r"\1raw", code), mode="eval")
    tree = _CallIsIn().visit(tree)
    nodes = list(ast.walk(tree))
    for node in nodes:
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        operators = [getattr(side, "op", None) for side in sides]
        if any(isinstance(each, ast.BitAnd | ast.BitOr) for each in operators):
            raise InputError(
                "The formula mixes a comparison with & or |, which Python applies "
                "first, unlike R. Put each comparison in brackets, as in "
                "I((x > 0) & (z > 0))."
            )
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    variables = {n.id for n in names if not PLACEHOLDER.match(n.id)} - bound
    calls = [node.func for node in nodes if isinstance(node, ast.Call)]
    functions = {call.id for call in calls if isinstance(call, ast.Name)} & variables
    source = ast.unparse(_PassNamesIn(bound).visit(_CountBooleans().visit(tree)))
    return _Program(source, frozenset(variables), frozenset(functions))
