"""The plan behind a plain long frame that has the marker column of `simulate_null`.

The marker gives the hypothesis, and `unsimulated_value` the observed data. Most edits
would part the observed statistic from its null distribution, so they are refused.
"""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError, listing
from tidyboot.inputs.frames import floats, gaps, is_row_label, side_by_side
from tidyboot.resampling.batches import RowBatch, cluster_draws
from tidyboot.resampling.hypotheses import HYPOTHESES
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.recovery.original_sample import comparable
from tidyboot.resampling.recovery.plan import by_resample
from tidyboot.resampling.recovery.row_positions import RowPositions
from tidyboot.resampling.schemes.simulated import (
    GeneratedNull,
    HypothesisPlan,
    generated_meaning,
)
from tidyboot.resampling.units import Units
from tidyboot.support.column_names import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    NULL_MARKER,
    OBSERVED,
    RESAMPLE,
    SOURCE_ROW,
)

_ROUNDING_IN_A_FILE = 1e-5  # A saved file may keep as few as six digits.
_EDIT_FIRST = "Make that change to the data, and then call simulate_null."


def recover_simulations(rows: pl.DataFrame, data: pl.DataFrame | None) -> Plan:
    """Return the plan of these rows, of the kind that their marker names."""
    markers = rows.get_column(NULL_MARKER).unique()
    try:
        (marker,) = markers
        described = json.loads(marker)
        kind = described.pop("null")
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"`{NULL_MARKER}` must hold the one value that simulate_null wrote. If "
            "these samples are stacked from different tests, fit each on its own."
        ) from None
    if kind == GeneratedNull.name:
        return _RecoveredGenerated(rows, data, described["function"])
    return _RecoveredHypothesis(rows, data, kind, described)


class _RowsAsTheyStand(Plan):
    def _keep(self, rows: pl.DataFrame) -> None:
        self._rows, self._ids, self._sizes = by_resample(rows.drop(NULL_MARKER))
        self._edges = np.cumsum([0, *self._sizes]).tolist()
        self.B, self.rows_each = len(self._sizes), int(self._sizes.max())

    def resample_ids(self) -> pl.Series:
        return self._ids

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        frame = self._rows[self._edges[start] : self._edges[stop]]
        return RowBatch(frame, self._sizes[start:stop], start=start)

    def original_rows(self, columns: Collection[str] | None = None) -> pl.DataFrame:
        ones = np.ones(self.data.height, np.int64)
        ours = {RESAMPLE: ones, SOURCE_ROW: ones.cumsum() - 1}
        ours[CLUSTER_DRAW] = self.units.of_row + ones
        return side_by_side(
            pl.Series(name, ours[name]) if name in ours else self.data.get_column(name)
            for name in self._rows.columns
            if name != OBSERVED
        )


class _RecoveredGenerated(_RowsAsTheyStand):
    def __init__(
        self, rows: pl.DataFrame, data: pl.DataFrame | None, name: str
    ) -> None:
        self._keep(rows)
        needed = [
            c for c in self._rows.columns if not (c in BOOKKEEPING or is_row_label(c))
        ]
        if data is None or not set(needed) <= set(data.columns):
            raise InputError(
                "These samples were simulated by a function and then saved or edited, "
                "so they do not hold the observed data. Pass it as data=, with the "
                f"columns {listing(needed)}."
            )
        self._rows = self._rows.drop([c for c in self._rows.columns if is_row_label(c)])
        self.data, self.units, self.independent_units = data, Units(data.height), None
        self.meaning = replace(generated_meaning(name), is_inferred=True)


class _RecoveredHypothesis(HypothesisPlan, _RowsAsTheyStand):
    def __init__(
        self,
        rows: pl.DataFrame,
        data: pl.DataFrame | None,
        kind: str,
        options: dict[str, Any],
    ) -> None:
        height, null = options.pop("rows"), HYPOTHESES[kind](**options)
        self.column = null.column
        _require_own_columns(rows, [SOURCE_ROW, OBSERVED, null.column, *null.groups])
        self._keep(rows)
        _, first, positions = np.unique(
            floats(self._rows[SOURCE_ROW]), return_index=True, return_inverse=True
        )
        seen = RowPositions(
            self._sizes, positions, len(first), cluster_draws(self._rows)
        )
        self.units = self.independent_units = seen.units()
        counts = self._sizes
        if (draws := seen.cluster_draws) is not None:
            pairs = np.unique(seen.resample_of_row * (draws.max() + 1) + draws)
            counts = np.bincount(pairs // (draws.max() + 1))
        if len(first) != height or (counts != self.units.count).any():
            raise InputError(
                "These samples no longer hold every row that simulate_null drew from, "
                "so the observed value is unknown. If you filtered rows: "
                f"{_EDIT_FIRST} Otherwise keep more of the samples, each of them whole."
            )
        copies = self._rows[first]
        self.data = copies.with_columns(copies[OBSERVED].alias(null.column)).drop(
            BOOKKEEPING, strict=False
        )
        if data is not None:
            self._require_same_data(data)
        self.versions = null.versions(self.data)
        self._require_simulated_values(positions)
        is_clustered = self.units.clusters is not None
        self.meaning = replace(
            null.meaning,
            is_clustered=is_clustered,
            is_inferred=True,
            label=null.label(self.units.strata is not None, is_clustered),
            hypothesis=self.versions.words,
        )

    def _require_same_data(self, data: pl.DataFrame) -> None:
        if self.column in data.columns:
            known = data.filter(~gaps(data.get_column(self.column)))
            ours, theirs = (
                c.unique().sort() for c in comparable(self.data, known, self.column)
            )
            if len(ours) == len(theirs) and _agree(ours, theirs).all():
                return
        raise InputError(
            f"`data` is not the sample that was tested: its values of {self.column!r} "
            "differ. Leave it out, as these samples show their own observed values."
        )

    def _require_simulated_values(self, positions: Any) -> None:
        drawn = self._rows.get_column(self.column)
        matches = [_agree(drawn, v.gather(positions)) for v in self.versions.columns]
        if not np.logical_or.reduce(matches).all():
            raise InputError(
                f"{self.column!r} was changed after it was simulated. {_EDIT_FIRST}"
            )


def _require_own_columns(rows: pl.DataFrame, needed: list[str]) -> None:
    if absent := [
        name for name in needed if name not in rows or rows[name].has_nulls()
    ]:
        raise InputError(
            f"These samples have lost {listing(absent)}, without which the observed "
            "value is unknown. Keep the columns that simulate_null returned."
        )
    later = rows.columns[rows.get_column_index(NULL_MARKER) + 1 :]
    if added := [name for name in later if name not in (*BOOKKEEPING, *needed)]:
        raise InputError(
            f"{listing(added)} was added to the simulated samples, so its observed "
            f"values are unknown. {_EDIT_FIRST}"
        )


def _agree(first: pl.Series, second: pl.Series) -> Any:
    """Mark where two columns are equal, allowing for what a file does to values."""
    if not (first.dtype.is_numeric() and second.dtype.is_numeric()):
        return (first.cast(pl.String) == second.cast(pl.String)).to_numpy()
    a, b = floats(first), floats(second)
    return np.abs(a - b) <= _ROUNDING_IN_A_FILE * np.abs(b).max()


def columns_needed(rows: pl.LazyFrame) -> list[str]:
    """List the data's columns that the hypothesis in a frame's marker speaks of."""
    try:
        described = json.loads(rows.select(NULL_MARKER).head(1).collect().item())
        return [described["column"], *described.get("by", ())]
    except (ValueError, TypeError, KeyError):
        return []
