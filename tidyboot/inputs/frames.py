"""The one way in for data: whatever the user holds becomes a polars frame.

pandas frames, Arrow tables, arrays and dicts are converted here a column at a time, so
that the rest of the package knows one kind of table. What can be wrong with a table as
a whole is noticed here too: a mangled header, or a last row of totals.

Columns are fetched with `get_column`, never `pl.col`, which would read a name such as
`^a$` or `*` as a pattern.
"""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ForwardRef, Protocol, TypeAlias, TypeGuard

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tidyboot.errors import (
    InputError,
    InputTypeError,
    in_both,
    listing,
    suggestion,
    warn,
)
from tidyboot.habits import PAIRED
from tidyboot.inputs.reading.options import OTHER_READERS
from tidyboot.lazy import is_instance, pa, pd
from tidyboot.support.arrays import Flags, Floats


class ArrowStream(Protocol):
    """A table of any library that can hand its rows to Arrow, such as DuckDB's."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


if TYPE_CHECKING:
    _OtherTable: TypeAlias = pd.DataFrame | pa.Table
else:  # Neither library is imported until someone asks for the type hints.
    _OtherTable = ForwardRef("pd.DataFrame | pa.Table", module=__name__)
Data: TypeAlias = (
    pl.DataFrame
    | pl.LazyFrame
    | _OtherTable
    | ArrowStream
    | Mapping[str, Any]
    | NDArray[Any]
)
# The column that says which of a tuple's samples each row is from.
SAMPLE = "sample"
_ROW_LABELS = re.compile(r"|Unnamed: \d+|_duplicated_\d+")
_TOTAL = re.compile(r"\s*((grand )?totals?|sum)\W*", re.IGNORECASE)
_HEADER_SEARCH_ROWS = 20
_BEYOND_CHANCE = 3.3  # Independent samples pass this z once in a thousand times.


def as_frame(data: object, name: str = "data") -> pl.DataFrame:
    """Convert any supported table to a plain polars frame with at least one row."""
    frame = _convert(data, name)
    if frame.height == 0:
        raise InputError(
            f"`{name}` has no rows. Check the filter or the file that it came from."
        )
    return frame


def column_as_table(data: Any) -> object:
    """Wrap a Series or 1-D array as a table, named "x" if it has no name."""
    if isinstance(data, pl.Series):
        return data.to_frame(data.name or "x")
    if is_instance(data, "pandas", "Series"):
        return data.to_frame("x" if data.name is None else data.name)
    if isinstance(data, np.ndarray) and data.ndim == 1 and not data.dtype.names:
        return {"x": data}
    if (
        is_instance(data, "pyarrow", "Array", "ChunkedArray")
        and not data.type.num_fields
    ):
        return {"x": data}
    if isinstance(data, list | tuple) and all(map(np.isscalar, data)):
        return {"x": data}
    if isinstance(data, tuple) and len(data) == 1:  # SciPy's way to pass one sample
        return column_as_table(data[0])
    return data


def are_samples(data: object) -> TypeGuard[tuple[Any, ...]]:
    """Tell whether `data` is a tuple of several samples, and not one of values."""
    if not isinstance(data, tuple) or len(data) < 2:
        return False
    return all(map(_is_list_like, data))


def _is_list_like(values: object) -> bool:
    is_single = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    return isinstance(values, Iterable) and not is_single


def samples_as_table(data: object) -> object:
    """Stack a tuple of samples, with their numbers in `sample` and values in `x`.

    Anything else is handed to `column_as_table`.
    """
    if not are_samples(data):
        return column_as_table(data)
    samples = []
    for number, values in enumerate(data):
        is_table = isinstance(values, Mapping) or len(getattr(values, "shape", [])) > 1
        column = None if is_table else _column("x", values)
        if column is None or column.is_empty() or column.dtype.is_nested():
            raise InputError(
                f"Each sample in a tuple must be a list, Series or 1-D array with some "
                f"values, but data[{number}] is not. For samples with several columns, "
                "stack them in one frame, and pass the column that tells them apart as "
                "strata=."
            )
        samples.append(column)
    if len({is_number(sample.dtype) for sample in samples}) > 1:
        raise InputTypeError(
            "Only some samples in the tuple hold numbers: their types are "
            f"{', '.join(str(s.dtype) for s in samples)}. Give them one type."
        )
    if _look_paired(samples):
        warn(
            "The two samples have the same length and are strongly correlated, so they "
            f"seem to be pairs, which resampling them apart would break. {PAIRED}"
        )
    numbers = np.repeat(np.arange(len(samples)), list(map(len, samples)))
    stacked = pl.concat(map(pl.DataFrame, samples), how="vertical_relaxed")
    return {SAMPLE: numbers, "x": stacked["x"]}


def is_stacked_samples(frame: pl.DataFrame) -> bool:
    """Tell whether a frame has just the columns that a tuple of samples is given."""
    return frame.columns == [SAMPLE, "x"]


def _look_paired(samples: list[pl.Series]) -> bool:
    """Tell whether two samples' ranks go together far beyond chance, unless sorted."""
    first, second = samples[0], samples[-1]
    if len(samples) > 2 or len(first) != len(second) or not is_number(first.dtype):
        return False
    if any(first.is_sorted(descending=down) for down in (False, True)):
        return False
    pairs = pl.DataFrame({"a": first, "b": second}).drop_nulls()
    r = pairs.select(pl.corr("a", "b", method="spearman")).item() or 0
    return bool(abs(r) * max(pairs.height - 1, 0) ** 0.5 > _BEYOND_CHANCE)


def require_columns(frame: pl.DataFrame, columns: Iterable[str], role: str) -> None:
    """Raise for the first of `columns` that `frame` lacks; `role` says who wants it."""
    for name in columns:
        if name not in frame.columns:
            raise missing_column(frame, name, role)


def require_scalars(column: pl.Series) -> None:
    """Raise for a column of lists, structs or Python objects."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise InputTypeError(
            f"Column {column.name!r} is {column.dtype}, where single numbers or labels "
            "are needed. Take out the part that you want as a column of its own."
        )


def missing_column(frame: pl.DataFrame, name: str, role: str) -> InputError:
    """Build the error for an absent column, with its most likely cause."""
    advice = _explain_missing_column(frame, name) or (
        f"{suggestion(name, frame.columns)} The columns are "
        f"{listing(frame.columns, 15)}."
    )
    advice += f" {PAIRED}" * is_stacked_samples(frame)
    return InputError(f"{role} names {name!r}, which is not a column.{advice}")


def is_row_label(name: str) -> bool:
    """Tell whether `name` is what a CSV reader calls a column that has no header."""
    return _ROW_LABELS.fullmatch(name) is not None


def is_number(dtype: pl.DataType | None) -> bool:
    """Tell whether a type is numeric or Boolean."""
    return dtype is not None and (dtype.is_numeric() or dtype == pl.Boolean)


def is_category(column: pl.Series) -> bool:
    """Tell whether a column is Categorical or Enum, as pandas' categories become."""
    return column.dtype in (pl.Categorical, pl.Enum)


def warn_of_totals(frame: pl.DataFrame) -> None:
    """Warn if the last row seems to be a spreadsheet's totals."""
    for column in frame:
        last = column[-1] if column.dtype == pl.String or is_category(column) else None
        if last and _TOTAL.fullmatch(last) and (column.alias("") == last).sum() == 1:
            # A LazyFrame has no head(-1), and != would drop the missing values too.
            others = f"data.filter(pl.col({column.name!r}).ne_missing({last!r}))"
            warn(
                f"The last row has {last!r} in column {column.name!r}, so it seems to "
                "hold totals, but is used as data. If so, drop it with "
                f"{in_both(others, 'data.head(-1)')}."
            )


def side_by_side(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Make a frame of columns. Given a list, polars would rename one called ""."""
    return pl.DataFrame({column.name: column for column in columns})


def pick(frame: pl.DataFrame, columns: Iterable[str]) -> pl.DataFrame:
    """Select columns by their literal names."""
    return side_by_side(frame.get_column(name) for name in columns)


def own_copy(frame: pl.DataFrame) -> pl.DataFrame:
    """Copy the values. Even a clone shares the NumPy array that a column came from."""
    return frame[np.arange(frame.height)]


def gaps(column: pl.Series) -> Flags:
    """Mark the nulls and NaNs of a column."""
    if column.dtype.is_float():
        return np.isnan(floats(column))
    if column.null_count():
        return column.alias("").is_null().to_numpy()
    return np.zeros(len(column), bool)


def floats(column: pl.Series) -> Floats:
    """Return a column as float64, with NaN for null."""
    if column.dtype in (pl.Float64, pl.Int64, pl.Int32):
        return column.to_numpy().astype(np.float64, copy=False)
    return column.cast(pl.Float64).to_numpy()


def float_column(name: str, values: Floats) -> pl.Series:
    """Make a column of the flattened values, with null for NaN."""
    return pl.Series(name, values.ravel(), nan_to_null=True)


def integer_column(name: str, values: Floats) -> pl.Series:
    """Make a short column of whole numbers, with null for NaN and infinity."""
    return pl.Series(name, whole_numbers(values), pl.Int64)


def whole_numbers(values: Floats) -> list[int | None]:
    """Round some numbers, with None for NaN and infinity."""
    return [round(v) if math.isfinite(v) else None for v in values.tolist()]


def _explain_missing_column(frame: pl.DataFrame, name: str) -> str:
    """Say how a misread file hides column `name`, or return "" if it does not."""
    for column in frame.columns:
        if column.strip().strip('"') == name:
            trim = """lambda name: name.strip().strip('"')"""
            code = in_both(f"data.rename({trim})", f"data.rename(columns={trim})")
            return f" The header has {column!r}, with padding. Trim it with {code}."
    cause = _hidden_by(frame, name)
    return cause and (
        f" {cause} Read the file with tb.read_data(path). If you did, correct the name "
        "or pass it header=, separator= or encoding=. The columns are "
        f"{listing((column[:60] for column in frame.columns), 15)}."
    )


def _hidden_by(frame: pl.DataFrame, name: str) -> str:
    """Name the fault in reading that hides column `name`, or return "" if none."""
    for column in frame.columns:
        if column.lstrip("\ufeffï»¿").strip('"') == name:
            return f"The header {column!r} starts with a byte-order mark."
        if "\x00" in column or column.startswith(("ÿþ", "\ufffd\ufffd")):
            return "The file looks like UTF-16."
        if name in _cells(column):
            return f"The header was read as the one name {column[:60]!r}."
    title = "so the file seems to have a title above its header."
    for row, cells in enumerate(frame.head(_HEADER_SEARCH_ROWS).iter_rows(), 1):
        if any(name in _cells(cell) for cell in cells if isinstance(cell, str)):
            return f"The name appears in row {row} of the data, {title}"
    if frame.width == 1 and " " in frame.columns[0]:
        return f"The only column is named {frame.columns[0][:60]!r}, {title}"
    return ""


def _cells(line: str) -> list[str]:
    return [cell.strip().strip('"') for cell in re.split(r"[,;\t|]", line)]


def _convert(data: Any, name: str) -> pl.DataFrame:
    if isinstance(data, pl.DataFrame):
        return side_by_side(data)
    if isinstance(data, pl.LazyFrame):
        return data.collect(engine="in-memory")
    if is_instance(data, "pandas", "DataFrame"):
        return _from_pandas(data, name)
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return _from_columns(list(zip(data.column_names, data.columns, strict=True)))
    if isinstance(data, Mapping):
        return _from_columns(_recycled(data))
    if isinstance(data, np.ndarray) and (data.ndim == 2 or data.dtype.names):
        return _from_array(data)
    if hasattr(type(data), "__arrow_c_stream__"):
        # A single column has this interface too, and is read as one.
        rows = pa.chunked_array(data)
        if pa.types.is_struct(rows.type):
            names = [field.name for field in rows.type]
            return _from_columns(list(zip(names, rows.flatten(), strict=True)))
    if are_samples(data):
        raise InputTypeError(
            f"`{name}` is a tuple of samples, which only tb.bootstrap takes, as its "
            "data. Pass one frame instead, with a column that says which sample each "
            "row is from."
        )
    if isinstance(data, str) and "~" in data[1:] and not _is_path(data):
        raise InputTypeError(
            f"`{name}` must be a table, but it is the formula {data!r}. The table "
            "comes first and the formula second."
        )
    if isinstance(data, str | os.PathLike):
        path = str(data)
        reader = OTHER_READERS.get(os.path.splitext(path)[1].lower(), "tb.read_data")
        raise InputTypeError(
            f"`{name}` must be a table, but it is the text or path {path!r}. "
            f"To read a file, pass {reader}({path!r})."
        )
    raise InputTypeError(
        f"`{name}` must be a polars or pandas frame, an Arrow table, a DuckDB "
        f"relation, a 2-D array or a dict of columns, not a {type(data).__name__}. "
        "Build one with pl.DataFrame({'x': values, ...})."
    )


def _is_path(text: str) -> bool:
    return text.endswith(".csv") or os.path.exists(text)


def _from_array(data: NDArray[Any]) -> pl.DataFrame:
    if data.dtype.names:
        return _from_columns([(name, data[name]) for name in data.dtype.names])
    columns = (np.asarray(data) if isinstance(data, np.matrix) else data).T
    names = ["x"] if len(columns) == 1 else [f"x{j}" for j in range(len(columns))]
    return _from_columns(list(zip(names, columns, strict=True)))


def _from_pandas(data: pd.DataFrame, name: str) -> pl.DataFrame:
    """Convert a pandas frame. The named levels of its index become columns."""
    if isinstance(data.columns, pd.MultiIndex):
        raise InputError(
            f"`{name}` has several rows of column names. Flatten them first: "
            "data.columns = ['_'.join(map(str, c)) for c in data.columns]."
        )
    index = [
        (label, data.index.get_level_values(level).to_series())
        for level, label in enumerate(data.index.names)
        if label is not None and label not in data.columns
    ]
    return _from_columns([*index, *data.items()])


def _recycled(columns: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """Repeat single values, as R and pandas do."""
    arrays = [values for values in columns.values() if not np.isscalar(values)]
    height = next((len(values) for values in arrays if isinstance(values, Sized)), 1)
    return [(k, [v] * height if np.isscalar(v) else v) for k, v in columns.items()]


def _from_columns(columns: list[tuple[Any, Any]]) -> pl.DataFrame:
    series = [_column(str(name), values) for name, values in columns]
    repeated = [name for name, n in Counter(s.name for s in series).items() if n > 1]
    if repeated:
        raise InputError(
            f"The data has more than one column named {listing(repeated)}. "
            "Rename or drop the repeats."
        )
    lengths = {column.name: len(column) for column in series}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"The columns differ in length: {lengths}. Give each one value a row."
        )
    return side_by_side(series)


def _column(name: str, values: Any) -> pl.Series:
    """Convert one column from any library, and keep the order of its categories."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        if not pa.types.is_dictionary(values.type):
            return pl.Series(name, values).alias(name)
        chunks = pa.chunked_array(getattr(values, "chunks", [values]), values.type)
        chunk = chunks.unify_dictionaries().combine_chunks()
        codes = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        levels = pd.Index(chunk.dictionary.to_pandas())
        values = pd.Categorical.from_codes(codes, levels, ordered=chunk.type.ordered)
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    if not _is_list_like(values) or getattr(values, "ndim", 1) != 1:
        raise InputTypeError(
            f"Column {name!r} must be a list or 1-D array with one value for each row."
        )
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return pl.Series(name, values)
    plain = _from_plain_values(values)
    column = _from_pandas_column(pd.Series(values)) if plain is None else plain
    return column.alias(name)


def _from_plain_values(values: Any) -> pl.Series | None:
    """Convert plain text or numbers as pandas would, without the wait to import it."""
    is_array = isinstance(values, np.ndarray) and values.dtype.kind in "UO"
    if not (is_array or type(values) in (list, tuple, range)):
        return None
    values = values.tolist() if is_array else list(values)
    kinds = set(map(type, values))
    present = kinds - {type(None)}
    if present and present <= {str, np.str_}:
        return pl.Series(values, dtype=pl.String)
    if is_array or not present:
        return None
    if kinds <= {bool, np.bool_}:
        return pl.Series(np.array(values))
    with suppress(OverflowError):
        if kinds <= {int, np.int64}:
            return pl.Series(np.array(values, np.int64))
        if present <= {int, np.int64, float, np.float64}:
            return float_column("", np.array(values, np.float64))
    return None


def _from_pandas_column(values: pd.Series[Any]) -> pl.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        text = pl.Series([str(level) for level in levels], dtype=pl.String)
        keys = (
            levels.astype(str) if levels.inferred_type.startswith("mixed") else levels
        )
        order = np.arange(len(levels)) if values.cat.ordered else keys.argsort()
        codes = pl.Series(values.cat.codes.to_numpy()).replace(-1, None)
        dtype = pl.Enum(text.gather(order).unique(maintain_order=True))
        return text.gather(codes).cast(dtype)
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    is_zoned = isinstance(values.dtype, pd.DatetimeTZDtype)
    if is_zoned and not hasattr(values.dt.tz, "key"):
        values = values.dt.tz_convert("UTC")  # polars knows only named zones
    if not isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        with suppress(pa.ArrowException, OverflowError, pl.exceptions.PolarsError):
            return pl.Series(pa.array(values, from_pandas=True))
    # Numbers mixed with text become text, which the formula checks can explain.
    return pl.Series(pa.array(values.astype("string")))
