"""Resamples of resamples, for the double bootstrap."""

import copy
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tidyboot.errors import InputError
from tidyboot.resampling.batches import Form, RowBatch
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.schemes.base import UnitPlan
from tidyboot.support.arrays import Ints
from tidyboot.support.batching import IN_CACHE, blocks


class InnerPlan(UnitPlan):
    """`each` resamples of every outer one; those of outer k start at number k * each.

    The outer plan's own scheme draws places in an outer resample, as it drew units in
    the sample. Only the outer resamples from `start` to `stop` are at hand.
    """

    def __init__(self, outer: UnitPlan, start: int, stop: int, each: int) -> None:
        vars(self).update(vars(outer))
        self.B, self._each, self._start = outer.B * each, each, start
        self._units = outer.draw_units(start, stop).astype(np.int32)
        self._places = copy.copy(outer)
        self._places.stream = outer.user_stream().branch("inner")

    def draw_units(self, start: int, stop: int) -> Ints:
        n, places = self.units.count, self._places.draw_units(start, stop)
        outer = (np.arange(start, stop) // self._each - self._start) * n
        drawn = np.empty(places.shape, np.int32)
        for part in blocks(len(places), n, IN_CACHE):
            # Given `out`, take is only unbuffered when it need not check the bounds.
            at = np.add(places[part], outer[part, None], dtype=np.intp)
            self._units.take(at, out=drawn[part], mode="clip")
        return drawn

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        return replace(super().rows(start, stop, columns), is_inner=True)


def as_outer(plan: Plan) -> UnitPlan:
    """Return the plan, if its resamples can be resampled."""
    if plan.meaning.is_inferred:
        raise InputError(
            "`inner` needs the seed and the design, which a frame of resamples loses "
            "when it is edited or saved. Make any edits to the data, call tb.bootstrap "
            "again, and fit the frame that it returns."
        )
    if (
        not isinstance(plan, UnitPlan)
        or not plan.meaning.is_bootstrap
        or plan.form is not Form.COUNTS
    ):
        raise InputError(
            "`inner` draws rows, clusters or blocks again from each resample, so it "
            "needs tb.bootstrap with method='case', 'jackboot' or 'block'."
        )
    if plan.meaning.is_corrected and 2 in plan.units.stratum_sizes:
        raise InputError(
            "A jackboot resample has one distinct unit in a stratum of two, so there "
            "is nothing for `inner` to resample. Leave `inner` out, and summarize with "
            "interval='widened', which allows for the strata."
        )
    return plan
