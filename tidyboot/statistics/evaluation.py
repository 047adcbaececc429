"""Evaluate a user's statistics on groups of rows, and match the results by name."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing
from tidyboot.inputs.frames import as_frame, floats, gaps, require_columns
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.models.estimates import Estimates
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.column_names import BOOKKEEPING, RESAMPLE, SOURCE_ROW

Statistic: TypeAlias = pl.Expr | Callable[[pl.DataFrame], Any]
_RUN = "__tidyboot_run__"


class _Values:
    """For each term, the estimate and standard error that each resample gave."""

    def __init__(self, resamples: int) -> None:
        self.resamples = resamples
        self.failures: dict[int, str] = {}
        self._terms: dict[str, Floats] = {}
        self._owners: dict[str, int] = {}

    def slot(self, term: str, owner: int) -> Floats:
        """Return a (resamples, 2) array that only statistic `owner` may write."""
        if self._owners.setdefault(term, owner) != owner:
            raise _repeated([term])
        if term not in self._terms:
            self._terms[term] = np.full((self.resamples, 2), np.nan)
        return self._terms[term]

    def estimates(self) -> Estimates:
        table = np.reshape([*self._terms.values()], (-1, self.resamples, 2))
        estimate, std_error = table.transpose(2, 1, 0)
        estimate = np.where(np.isfinite(estimate), estimate, np.nan)
        df = np.full(estimate.shape, np.inf)
        return Estimates(estimate, std_error, df, self.failures, list(self._terms))


class Statistics:
    """Polars expressions and functions, each giving one or more named numbers."""

    def __init__(self, statistics: Sequence[object]) -> None:
        flat = [
            s for x in statistics for s in (x if isinstance(x, list | tuple) else [x])
        ]
        if not flat or not all(isinstance(s, pl.Expr) or callable(s) for s in flat):
            raise InputTypeError(
                "A statistic must be a polars expression such as pl.col('x').median(), "
                "or a function of a frame; pass one or more. For a formula, use "
                "tb.fit_each."
            )
        self._statistics: list[Any] = flat
        expressions = [s for s in flat if isinstance(s, pl.Expr)]
        self.runs_python = len(expressions) < len(flat)
        self._named = [name for e in expressions for name in e.meta.root_names()]
        self._reads_all = self.runs_python or any(
            not expression.meta.root_names() or expression.meta.has_multiple_outputs()
            for expression in expressions
        )

    @property
    def named_columns(self) -> list[str]:
        return list(dict.fromkeys(self._named))

    def columns(self, available: Sequence[str]) -> list[str]:
        """List the data's columns that the statistics may read."""
        return [n for n in available if self._reads_all or n in self._named]

    def check(self, frame: pl.DataFrame) -> None:
        """Raise for a named column that is absent."""
        wanted = [name for name in self._named if name not in BOOKKEEPING]
        require_columns(frame, wanted, "A statistic")

    def has_input(self, frame: pl.DataFrame) -> Flags:
        """Mark the rows that are not gaps in every column that the statistics name."""
        named = [n for n in self.named_columns if n not in BOOKKEEPING]
        if self._reads_all or not named:
            return np.ones(frame.height, bool)
        return ~np.asarray(np.all([gaps(frame.get_column(n)) for n in named], axis=0))

    def explain_failure(self, frame: pl.DataFrame) -> None:
        """Raise if a failure could be down to numbers that were read as text."""
        for name in self.named_columns:
            if frame.schema.get(name) == pl.String:
                refuse_misread_text(frame.get_column(name), could_be_factor=False)

    def evaluate(self, rows: pl.DataFrame, sizes: Ints) -> Estimates:
        """Compute every statistic on consecutive runs of `rows` of the given sizes."""
        values, runs = _Values(len(sizes)), np.repeat(np.arange(len(sizes)), sizes)
        for owner, statistic in enumerate(self._statistics):
            if isinstance(statistic, pl.Expr):
                unnamed = set(BOOKKEEPING).difference(statistic.meta.root_names())
                shown = rows.drop(unnamed, strict=False)
                self._aggregate(statistic, shown, runs, values, owner)
            else:
                shown = rows.drop(RESAMPLE, SOURCE_ROW, strict=False)
                _call_on_each(statistic, shown, runs, values, owner)
        return values.estimates()

    def _aggregate(
        self,
        expression: pl.Expr,
        rows: pl.DataFrame,
        runs: Ints,
        out: _Values,
        owner: int,
    ) -> None:
        # Sorted keys and the in-memory engine keep sums in one order from run to run.
        keyed = rows.with_columns(pl.Series(_RUN, runs).set_sorted()).lazy()
        try:
            query = keyed.group_by(_RUN, maintain_order=True).agg(expression)
            key, *results = query.collect(engine="in-memory")
        except pl.exceptions.PolarsError as error:
            self.explain_failure(rows)
            raise InputError(
                f"polars could not compute {expression}: {str(error).splitlines()[0]}. "
                "Check that it works in data.select(...)."
            ) from error
        for result in results:
            if isinstance(result.dtype, pl.List) and result.list.len().max() == 1:
                result = result.list.first()
            if not (result.dtype.is_numeric() or result.dtype in (pl.Boolean, pl.Null)):
                self.explain_failure(rows)
                raise InputError(
                    f"The statistic {result.name!r} gives {result.dtype}, not one "
                    "number for each resample. Use a numeric column, and end the "
                    "expression with a summary such as .mean()."
                )
            out.slot(result.name, owner)[key.to_numpy(), 0] = floats(result)


def _call_on_each(
    function: Callable[..., Any],
    rows: pl.DataFrame,
    runs: Ints,
    out: _Values,
    owner: int,
) -> None:
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() else "statistic"
    edges = np.searchsorted(runs, np.arange(out.resamples + 1)).tolist()
    for run in np.flatnonzero(np.diff(edges)).tolist():
        try:
            result = function(rows.slice(edges[run], edges[run + 1] - edges[run]))
        except Exception as error:
            out.failures[run] = f"raised {type(error).__name__}: {error}"
            continue
        for term, pair in _named_numbers(result, name).items():
            out.slot(term, owner)[run] = pair


def _named_numbers(result: Any, name: str) -> dict[str, tuple[float, float]]:
    if isinstance(result, pd.DataFrame):
        result = as_frame(result, "The statistic's frame") if len(result) else {}
    if isinstance(result, pl.LazyFrame):
        result = result.collect(engine="in-memory")
    pairs: list[tuple[Any, Any, Any]]
    if isinstance(result, pl.DataFrame) and {"term", "estimate"} <= {*result.columns}:
        errors = result["std_error"] if "std_error" in result else [None] * len(result)
        pairs = list(zip(result["term"], result["estimate"], errors, strict=True))
    elif isinstance(result, pl.DataFrame) and result.height == 1:
        pairs = [(column.name, column[0], None) for column in result]
    elif isinstance(result, Mapping | pd.Series):
        pairs = [(term, value, None) for term, value in result.items()]
    else:
        pairs = [(name, result, None)]
    counts = Counter(str(term) for term, _, _ in pairs)
    if len(counts) < len(pairs):
        raise _repeated([term for term, count in counts.items() if count > 1])
    return {str(term): (_number(value), _number(se)) for term, value, se in pairs}


def _number(value: Any) -> float:
    if isinstance(value, np.ndarray | pl.Series) and np.size(value) == 1:
        value = value.item()
    if value is None or value is pd.NA:
        return float("nan")
    if not isinstance(value, Real | Decimal | np.bool_):
        raise InputTypeError(
            f"A statistic gave a {type(value).__name__}. Results are matched by name, "
            "so return a number, a dict of numbers, a one-row frame, or a frame with "
            "`term` and `estimate` columns."
        )
    return float(value)


def _repeated(terms: list[str]) -> InputError:
    return InputError(
        f"More than one result is called {listing(terms)}. Give each its own name, "
        "with .alias('name') on an expression or by returning a dict from a function."
    )
