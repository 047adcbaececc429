"""The groups of `by=`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.inputs.frames import pick, require_columns
from tidyboot.inputs.groups import distinct_keys, match_keys
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import free_name


class GroupKeys:
    """The distinct values of some columns, sorted; one group if there are none."""

    def __init__(self, data: pl.DataFrame, columns: Sequence[str]) -> None:
        require_columns(data, columns, "`by`")
        self.columns = columns
        self._keys = distinct_keys(pick(data, columns)) if columns else None
        self.count = 1 if self._keys is None else self._keys.height
        for column in [] if self._keys is None else self._keys:
            warn_of_misread_levels(column.name, dict.fromkeys(column.to_list()))

    def of(self, rows: pl.DataFrame) -> Ints:
        """Return each row's group, or -1 for a group that the data lacks."""
        if self._keys is None:
            return np.zeros(rows.height, np.intp)
        return match_keys(pick(rows, self.columns), self._keys)

    def label(self, outputs: pl.DataFrame) -> pl.DataFrame:
        """Repeat `outputs` for each group, with the group's values after `term`."""
        if self._keys is None:
            return outputs
        term, *rest = outputs[np.tile(np.arange(outputs.height), self.count)]
        keys = self._keys[np.repeat(np.arange(self.count), outputs.height)]
        return pl.DataFrame(
            [term, *(k.alias(free_name(k.name, self.columns)) for k in keys), *rest]
        )
