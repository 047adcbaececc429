"""Choose between a frame's plan and its rows."""

from collections.abc import Sequence

import polars as pl

from tidyboot.errors import InputError
from tidyboot.fitting.source import PlanSource, Source
from tidyboot.inputs.frames import as_frame, column_as_table
from tidyboot.resampling.long_frame import plan_of
from tidyboot.resampling.recovery.plan import FrameSource
from tidyboot.resampling.scheme import BOOKKEEPING, RESAMPLE, WEIGHT


class PlainFrame:
    """A long frame without a plan, before it is known which columns matter."""

    design = None

    def __init__(self, resamples: object, data: pl.DataFrame | None) -> None:
        if not isinstance(resamples, pl.LazyFrame):
            resamples = as_frame(resamples, "resamples").lazy()
        self._rows, self._data = resamples, data
        self._names = resamples.collect_schema().names()
        self.columns = [name for name in self._names if name not in BOOKKEEPING]
        self.is_weighted = WEIGHT in self._names
        if RESAMPLE not in self._names:
            raise InputError(
                "`resamples` has no `resample` column. Pass the frame that "
                "tb.bootstrap(data) returns; for one fit to the data, use tb.tidy_fit."
            )

    def using(
        self, columns: Sequence[str], response: str | None, need_clusters: bool
    ) -> Source:
        """Read `columns`, and any resampled `response` such as `log(y)`."""
        wanted = {*BOOKKEEPING, *columns, response}
        kept = [i for i, name in enumerate(self._names) if name in wanted]
        rows = as_frame(self._rows.select(pl.nth(kept)), "resamples")
        used = [name for name in columns if name in self.columns]
        source = FrameSource(rows, used, self._data, need_clusters)
        # Unread columns stay as names, so that an error can suggest the nearest.
        unread = [n for n in self.columns if n not in source.reference.columns]
        if self._data is None:
            blanks = [pl.lit(None).alias(name) for name in unread]
            source.reference = source.reference.with_columns(blanks)
        return source


def open_resamples(resamples: object, data: object) -> PlanSource | PlainFrame:
    """Take the plan if the frame has one and `data` does not overrule it."""
    original = None if data is None else as_frame(column_as_table(data))
    plan = plan_of(resamples)
    if plan is not None and (original is None or plan.population.came_from(original)):
        return PlanSource(plan)
    return PlainFrame(resamples, original)
