"""Resamples of resamples, for the double bootstrap."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError
from tidyboot.resampling.batches import Form, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.schemes.base import UnitPlan
from tidyboot.support.arrays import Ints


class InnerPlan(UnitPlan):
    """`each` resamples of every one of a run of outer resamples, one after another.

    The outer plan's own scheme draws places in an outer resample, as it drew units in
    the sample. Those of outer resample k come from a stream that depends on k alone.
    """

    def __init__(self, outer: UnitPlan, start: int, stop: int, each: int) -> None:
        vars(self).update(vars(outer))
        self.B, self._each, self._first = (stop - start) * each, each, start * each
        self._units = outer.draw_units(start, stop).astype(np.int32)
        stream = outer.user_stream().branch("inner")
        self._plans = [outer.with_stream(stream.branch(k)) for k in range(start, stop)]

    def draw_units(self, start: int, stop: int) -> Ints:
        each, drawn = self._each, np.empty((stop - start, self.units.count), np.int32)
        for k in range(start // each, -(-stop // each)):
            first, last = max(start, k * each), min(stop, (k + 1) * each)
            places = self._plans[k].draw_units(first - k * each, last - k * each)
            # Given `out`, take is only unbuffered when it need not check the bounds.
            self._units[k].take(
                places, out=drawn[first - start : last - start], mode="clip"
            )
        return drawn

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        batch = super().rows(start, stop, columns)
        return replace(batch, start=self._first + start, is_inner=True)


def as_outer(plan: Plan) -> UnitPlan:
    """Return the plan, if its resamples can be resampled."""
    if plan.is_recovered:
        raise InputError(
            "`inner` needs the seed and the design, which a frame of resamples loses "
            "when it is edited or saved. Make any edits to the data, call tb.bootstrap "
            "again, and fit the frame that it returns."
        )
    if (
        not isinstance(plan, UnitPlan)
        or plan.is_jackknife
        or plan.form is not Form.COUNTS
    ):
        raise InputError(
            "`inner` draws rows, clusters or blocks again from each resample, so it "
            "needs tb.bootstrap with method='case', 'jackboot' or 'block'."
        )
    return plan
