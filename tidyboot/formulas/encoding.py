"""Turn the values of a formula's factors into columns of numbers.

A number is its own column, a categorical factor becomes dummies or other contrasts, and
an interaction is the product of its factors' columns. The levels are learnt from the
first rows that are coded, so later rows get the same columns even if they lack a level.
Simple terms are multiplied out here, for speed, and formulaic codes the rest. A
categorical response is held as the positions of its levels.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, counted, in_both, listing
from tidyboot.formulas.expressions import Expression
from tidyboot.formulas.functions import Categories
from tidyboot.formulas.parser import Factor
from tidyboot.inputs.misreads import in_formula, warn_of_misread_levels
from tidyboot.lazy import formulaic, pd
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.memory import require_memory

# The matrix, its centred copy, its QR factors and a weighted copy for each thread.
_COPIES_OF_DESIGN = 6
_YES_AND_NO = [("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f")]


@dataclass(frozen=True)
class _Coded:
    """A factor's values as positions among its levels."""

    codes: Ints
    contrasts: Any

    def for_formulaic(self, levels: list[Any]) -> Any:
        values = pd.Categorical.from_codes(self.codes, pd.Index(levels))
        return formulaic.transforms.C(values, self.contrasts, levels=levels)


@dataclass(frozen=True)
class Outcomes:
    """The two values of a binomial model's response, which it takes as 0 and 1."""

    zero: Any
    one: Any

    @classmethod
    def of(cls, value: Any, *, is_ordered: bool) -> Outcomes | None:
        """Learn a response's two labels, or its two numbers if they are not shares.

        Unless the formula gives their order or baseline, the one that counts as 1 is a
        word for yes, or else the last category if they are ordered, or else the last in
        sorted order.
        """
        factor = value if isinstance(value, Categories) else Categories(value)
        if np.ndim(factor.values) != 1:
            return None
        found = pd.Series(factor.values).unique()
        if len(pair := found.tolist()) != 2:
            return None
        if all(isinstance(own, str) for own in pair):
            pair.sort(key=lambda label: (label.casefold(), label))
            if is_ordered and isinstance(found, pd.Categorical):
                pair.sort(key=found.categories.tolist().index)
            yes = _word_for_yes(pair)
            pair.sort(key=lambda label: label == yes)
        elif all(isinstance(own, Real) and math.isfinite(own) for own in pair):
            pair.sort()
            if pair[0] >= 0 and pair[1] <= 1:
                return None
        else:
            return None
        if factor.levels is not None and {*pair} <= {*factor.levels}:
            pair.sort(key=list(factor.levels).index)
        zero = _reference(pair, factor.contrasts)
        return cls(zero, pair[1] if zero == pair[0] else pair[0])

    def name(self, code: float) -> str:
        """Write the value that is taken as 0 or 1, as the user has it."""
        value = self.one if code else self.zero
        return repr(value) if isinstance(value, str) else f"{value:.15g}"

    def encode(self, label: str, value: Any) -> Floats:
        """Turn the values of the response called `label` into 0s and 1s."""
        values = pd.Series(value.values if isinstance(value, Categories) else value)
        if len(unseen := values[~values.isin([self.zero, self.one])]):
            raise unseen_levels(label, unseen.unique().tolist(), [self.zero, self.one])
        return np.asarray(values.isin([self.one]), dtype=np.float64)


class Encoder:
    """Codes the predictors, with the levels and knots of the first rows it saw."""

    def __init__(
        self,
        terms: Sequence[Sequence[Factor]],
        expressions: Mapping[str, Expression],
        *,
        hides_intercept: bool = False,
        can_absorb: bool = True,
    ) -> None:
        self._terms = [tuple(f.label for f in term) for term in terms]
        labels = dict.fromkeys(label for term in self._terms for label in term)
        self._expressions = [expressions[label] for label in labels]
        self._shown: slice | Ints = slice(int(hides_intercept), None)
        self._width, self._can_absorb = 0, can_absorb
        # For each categorical factor, its reference level as a column's name has it.
        self._references: dict[str, str] = {}
        self.left_out: list[str] = []
        self._spec: formulaic.ModelSpec | None = None
        self.levels: dict[str, list[Any]] = {}
        self.names: list[str] = []
        # For each name, the labels of the factors that its column is made from.
        self.origins: list[tuple[str, ...]] = []

    def encode(self, frame: pl.DataFrame) -> Floats:
        """Return the design matrix of complete rows."""
        values = {e.label: self._operand(e, frame) for e in self._expressions}
        if not self.names:
            self._refuse_oversize(values, frame.height)
        if all(self._is_simple(term, values) for term in self._terms):
            X = self._multiply_out(values, frame.height)
        else:
            X = self._materialize(values, frame.height)
        return X[:, self._shown]

    def using(self, expressions: Mapping[str, Expression]) -> Encoder:
        """Return a copy that gets its values from copies of the expressions."""
        encoder = copy.copy(self)
        encoder._expressions = [expressions[e.label] for e in self._expressions]
        return encoder

    def keep_only(self, kept: Sequence[int]) -> None:
        """Leave all columns but these out of every later matrix, and note their names.

        A term that loses all its columns is named once, as in the formula.
        """
        names, origins = [self.names[j] for j in kept], [self.origins[j] for j in kept]
        lost = [
            name if term in origins else ":".join(term)
            for name, term in zip(self.names, self.origins, strict=True)
            if name not in names
        ]
        self.left_out = list(dict.fromkeys(lost))
        self._shown = np.arange(self._width)[self._shown][list(kept)]
        self.names, self.origins = names, origins

    def references_in(self, name: str) -> list[str]:
        """List the reference levels, such as `post[False]`, in a column's name."""
        return [own for own in self._references.values() if f":{own}:" in f":{name}:"]

    def unseen_references(self) -> list[str]:
        """List the reference levels for which an interaction has no column."""
        seen: dict[tuple[str, ...], set[str]] = {}
        for name, term in zip(self.names, self.origins, strict=True):
            seen.setdefault(term, set()).update(self.references_in(name))
        return [
            level
            for label, level in self._references.items()
            if any(len(t) > 1 and label in t and level not in seen[t] for t in seen)
        ]

    def widest_factor(self) -> str:
        """Write advice on the factor with the most levels, for an error about size."""
        if not self.levels:
            return "Use fewer terms."
        label = max(self.levels, key=lambda label: len(self.levels[label]))
        bar = ", or absorb its effects after a bar, as in 'y ~ x | unit'"
        return (
            f"{label!r} is a factor with {len(self.levels[label]):,} levels, each of "
            "which gets a column. If it is an identifier, leave it out of the formula "
            f"(to resample by it, pass it as cluster=){bar * self._can_absorb}; "
            "otherwise merge levels."
        )

    def _is_simple(self, term: tuple[str, ...], values: Mapping[str, Any]) -> bool:
        """Tell whether a term is a product of numbers, or needs only plain dummies."""
        if len(term) == 1 and isinstance(value := values[term[0]], _Coded):
            return value.contrasts is None and () in self._terms
        return all(type(values[k]) is np.ndarray and values[k].ndim == 1 for k in term)

    def _multiply_out(self, values: Mapping[str, Any], height: int) -> Floats:
        """Build the matrix of simple terms directly."""
        # formulaic takes milliseconds, which a simulation would pay for each data set.
        columns: list[tuple[str, Any]] = []
        origins: list[tuple[str, ...]] = []
        for term in self._terms:
            if term and isinstance(value := values[term[0]], _Coded):
                levels = list(enumerate(self.levels[term[0]]))[1:]
                columns += [(f"{term[0]}[T.{v}]", value.codes == i) for i, v in levels]
            else:
                with np.errstate(all="ignore"):
                    product = math.prod(values[label] for label in term)
                columns.append((":".join(term) or "Intercept", product))
            origins += [term] * (len(columns) - len(origins))
        self._name_columns([name for name, _ in columns], origins)
        X = np.empty((height, len(columns)), order="F")
        for position, (_, column) in enumerate(columns):
            X[:, position] = column
        return X

    def _materialize(self, values: Mapping[str, Any], height: int) -> Floats:
        """Have formulaic build the matrix, with the same columns as the first time."""
        spec = self._spec or formulaic.ModelSpec(
            formulaic.SimpleFormula([_grammar_term(term) for term in self._terms]),
            output="numpy",
            na_action="ignore",
        )
        coded = {k: values[k].for_formulaic(v) for k, v in self.levels.items()}
        operands = {**values, **coded}
        materializer = formulaic.materializers.PandasMaterializer(
            pd.DataFrame(index=range(height)), operands
        )
        try:
            with np.errstate(all="ignore"):
                matrix: Any = materializer.get_model_matrix(spec)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(
                f"The factors {listing(self.levels)} could not be coded ({error}). "
                "Check the contrasts and the reference level given to C()."
            ) from error
        self._spec = matrix.model_spec
        parts = matrix.model_spec.structure
        origins = [
            tuple(factor.expr for factor in part.term.factors if factor.expr != "1")
            for part in parts
            for _ in part.columns
        ]
        self._name_columns([name for part in parts for name in part.columns], origins)
        return np.asarray(matrix, dtype=np.float64)

    def _name_columns(self, names: list[str], origins: list[tuple[str, ...]]) -> None:
        if not self.names:
            self._width, shown = len(names), np.arange(len(names))[self._shown]
            self.names = [names[j] for j in shown]
            self.origins = [origins[j] for j in shown]

    def _operand(self, expression: Expression, frame: pl.DataFrame) -> Any:
        """Evaluate a factor as numbers, or as positions among its levels."""
        value = expression.evaluate(frame)
        if isinstance(value, formulaic.FactorValues) and isinstance(value, dict):
            return value
        if not isinstance(value, Categories):
            if not _is_categorical(value):
                return as_numbers(expression, value, frame.height, several=True)
            value = Categories(value)
        label, series = expression.label, pd.Series(value.values)
        _require_length(label, len(series), frame.height)
        if pd.api.types.infer_dtype(series.iloc[:1]) == "bytes":
            series = series.str.decode("utf-8", "backslashreplace")
        if label not in self.levels:
            self.levels[label] = _learn_levels(label, series, value.levels)
            reference = _reference(self.levels[label], value.contrasts)
            self._references[label] = f"{label}[{reference}]"
            column = expression.bare_column
            warn_of_misread_levels(
                column or label, self.levels[label], is_column=column is not None
            )
        levels = self.levels[label]
        own_codes, distinct = pd.factorize(series, use_na_sentinel=False)
        position = {level: i for i, level in enumerate(levels)}
        codes = np.array([position.get(v, -1) for v in distinct.tolist()])[own_codes]
        if (codes < 0).any():
            raise unseen_levels(label, series[codes < 0].unique().tolist(), levels)
        return _Coded(codes, value.contrasts)

    def _refuse_oversize(self, values: Mapping[str, Any], height: int) -> None:
        """Raise if the matrix is too large for memory, or each row is its own level."""

        def width(label: str) -> int:
            if label in self.levels:
                return len(self.levels[label])
            value = values[label]
            return len(value) if isinstance(value, dict) else value.size // height

        columns = sum(math.prod(map(width, term)) for term in self._terms)
        require_memory(
            8.0 * max(height, columns) * columns * _COPIES_OF_DESIGN,
            f"Fitting a design of {height:,} rows by {columns:,} columns",
            self.widest_factor(),
        )
        if any(len(levels) == height > 2 for levels in self.levels.values()):
            raise InputError(
                f"The model has more terms than its {counted(height, 'row')} can "
                f"estimate. {self.widest_factor()}"
            )


def as_numbers(
    expression: Expression, value: Any, height: int, *, several: bool = False
) -> Floats:
    """Return a factor's value as float64; `several` allows more than one column."""
    label = expression.label
    array = np.asarray(value)
    inferred = pd.api.types.infer_dtype(array.flat[:1])
    if array.dtype.kind in "mM" or inferred in ("date", "datetime", "time"):
        start = "" if array.dtype.kind == "m" else " - pd.Timestamp(0)"
        raise InputError(
            f"{label!r} holds dates or times, which have no one numeric scale. To "
            f"count days, write I(({label}{start}) / pd.Timedelta(days=1))."
        )
    if array.dtype.kind not in "biuf":
        raise _not_numeric(expression, array)
    if array.ndim == 2 and array.shape[1] == 1 and not several:
        array = array[:, 0]
    if array.ndim > 1 + several:
        raise InputError(f"{label} gives several columns, where one is needed.")
    _require_length(label, len(array) if array.ndim else 1, height)
    # Code may return an array of the caller's, which must not be kept.
    return np.atleast_1d(array).astype(np.float64, copy=not expression.factor.is_column)


def categories_of(column: pl.Series) -> pd.CategoricalDtype | None:
    """List the levels in use, ordered if the column declares an order."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    is_ordered = column.dtype == pl.Enum
    sortable = column if is_ordered else column.cast(pl.String)
    levels = sortable.unique().sort().to_list()
    warn_of_misread_levels(column.name, levels)
    return pd.CategoricalDtype(levels, ordered=is_ordered)


def category_codes(column: pl.Series, dtype: pd.CategoricalDtype) -> Floats:
    """Give each value's position among the levels."""
    text = column.cast(pl.String)
    codes = dtype.categories.get_indexer(pd.Index(text.to_list()))
    if (codes < 0).any():
        unseen = text.filter(codes < 0).unique(maintain_order=True).to_list()
        raise unseen_levels(column.name, unseen, dtype.categories.tolist())
    return codes.astype(np.float64)


def unseen_levels(label: str, unseen: list[Any], levels: list[Any]) -> InputError:
    """Build the error for values of a factor that the original data did not have."""
    return InputError(
        f"{label!r} has the values {listing(unseen)}, which are not among the model's "
        f"levels: {listing(levels)}. Correct them or drop those rows."
    )


def _word_for_yes(values: Sequence[Any]) -> Any:
    """Return the value that means yes, if the only other means no; else None."""
    spelt = {str(value).strip().casefold(): value for value in values}
    pairs = _YES_AND_NO if len(values) == 2 else []
    return next((spelt[yes] for yes, no in pairs if {yes, no} == {*spelt}), None)


def _not_numeric(expression: Expression, array: Any) -> InputError:
    values = sorted(pd.Series(array.ravel()).astype(str).unique().tolist(), key=str)
    yes = _word_for_yes(values)
    one = repr(yes) if yes else "chosen_value"
    choose = f"set {one} to the one that counts as 1 (all others count as 0) and "
    term, as_column = expression.label, ""
    if expression.factor.is_column:
        name = expression.factor.columns[0][1]
        term, pandas = in_formula(name), f"data[{name!r}]"
        as_column = ", or make it 0/1 with " + in_both(
            f"(pl.col({name!r}) == {one}).cast(pl.Int8)",
            f"({pandas} == {one}).astype('Int8').mask({pandas}.isna())",
        )
    return InputError(
        f"{expression.label!r} must be numeric, but it holds the values "
        f"{listing(values)}. For a yes/no outcome, {choose * (not yes)}write "
        f"I({term} == {one}) in the formula{as_column}."
        + " With model='logit', fit_each and tidy_fit take it as it is."
        * (len(values) == 2)
    )


def _require_length(label: str, length: int, height: int) -> None:
    if length != height:
        raise InputError(
            f"The term {label} gives {counted(length, 'value')} for "
            f"{counted(height, 'row')}. Make it a column of the data."
        )


def _is_categorical(value: Any) -> bool:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return True
    if np.ndim(value) != 1:
        return False
    return pd.api.types.infer_dtype(value[:100]) in ("string", "bytes", "boolean")


def _learn_levels(label: str, values: pd.Series[Any], declared: Any) -> list[Any]:
    """List the levels that occur, in their declared order or else sorted."""
    seen = [level for level in values.unique().tolist() if not pd.isna(level)]
    if declared is None and isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories.tolist()
    present = set(seen)
    levels = sorted(seen) if declared is None else [v for v in declared if v in present]
    if len(seen) < 2:
        found = f"only one level, {listing(seen)}," if seen else "only missing values"
        raise InputError(
            f"The factor {label!r} has {found} in the rows "
            "used, so it has no effect to estimate. Remove it from the formula."
        )
    return levels


def _reference(levels: list[Any], contrasts: Any) -> Any:
    """Return the level that the contrasts take as their base, or else the first."""
    base = getattr(contrasts, "base", None)
    return next((level for level in levels if level == base), levels[0])


def _grammar_term(labels: tuple[str, ...]) -> formulaic.parser.types.Term:
    types = formulaic.parser.types
    operands = [types.Factor(label, eval_method="lookup") for label in labels]
    return types.Term(operands or [types.Factor("1", eval_method="literal")])
