"""The plan behind plain two-way resamples, known by their columns of draws."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import group_codes
from tidyboot.resampling.recovery import departures
from tidyboot.resampling.recovery.original_sample import OriginalSample
from tidyboot.resampling.recovery.plan import RecoveredPlan
from tidyboot.resampling.recovery.row_positions import linked
from tidyboot.resampling.schemes.two_way import TwoWay
from tidyboot.resampling.units import Units
from tidyboot.support.column_names import RESAMPLE, TWO_WAY_DRAWS
from tidyboot.support.meaning import TWO_WAY
from tidyboot.support.partition import Partition


class RecoveredTwoWay(RecoveredPlan):
    """Two-way resamples that were saved or edited.

    Rows that ever share a drawn copy of a level are of one level, which gives back the
    two sets of clusters.
    """

    def __init__(
        self, rows: pl.DataFrame, used: Sequence[str], data: pl.DataFrame | None
    ) -> None:
        super().__init__(rows, used, data, keep_clusters=False)
        label = TwoWay().label(stratified=False, clustered=True)
        self.meaning = replace(
            TWO_WAY, is_clustered=True, is_inferred=True, label=label
        )
        if self.has_original:
            unknown = [Units(self.data.height)] * 2
            self.data = self.data.with_columns(
                pl.Series(name, margin.of_row + 1)
                for name, margin in zip(
                    TWO_WAY_DRAWS, self.margins or unknown, strict=True
                )
            )

    def _departure(
        self, original: OriginalSample | None, values: Sequence[str]
    ) -> str | None:
        # A row's count varies more than in other bootstraps, so only sizes are judged.
        if self._seen is None:
            return None
        height = self.data.height if self._copies else self._seen.height
        return departures.too_many_rows(self._sizes, height) or departures.wrong_sizes(
            self._sizes, self._seen.height
        )

    def _read_units(self, original: OriginalSample, used: Sequence[str]) -> None:
        """Set the `margins` if the rows show them, and give no independent units."""
        seen, rows = original.seen, self._rows
        if seen is None or original.unseen(used).any():
            return
        if all(name in rows.columns for name in TWO_WAY_DRAWS):
            copies = (group_codes(pick(rows, [RESAMPLE, n]))[0] for n in TWO_WAY_DRAWS)
            levels = (linked(seen.positions, seen.height, c) for c in copies)
            self.margins = [Units(seen.height, Partition(own)) for own in levels]
