"""Case resampling: rows or clusters drawn with replacement."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.boot_order import BootOrder
from tidyboot.resampling.r_stream import RStream
from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan
from tidyboot.resampling.stream import Stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints


@dataclass(frozen=True)
class Case(Scheme):
    """Draw as many rows or clusters as the data has, within any strata.

    See Also
    --------
    bootstrap : Uses this by default.
    Jackboot : A correction for small samples and small strata.

    References
    ----------
    Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of
    Statistics 7, 1-26.

    Examples
    --------
    >>> import tidyboot as tb
    >>> tb.bootstrap(tb.load_crime(), 10, method=tb.Case(), seed=1).shape
    (510, 10)
    """

    name: ClassVar[str] = "case"
    is_tiltable: ClassVar[bool] = True

    def plan_class(self) -> type[DrawnPlan]:
        return CasePlan


class CasePlan(UnitPlan):
    """Resamples of units drawn with replacement."""

    _boot_order: BootOrder | None = None

    def _prepare(self) -> None:
        if isinstance(self.stream, RStream) and self.stream.is_in_boot_order:
            self._boot_order = BootOrder(self.stream, self.dataset, self.B)

    def draw_units(self, start: int, stop: int) -> Ints:
        if self._boot_order is not None and self.stream.is_in_boot_order:
            return self._boot_order.rows(start, stop)
        return draw_cases(self.units, self.stream, start, stop)


def draw_cases(units: Units, stream: Stream, start: int, stop: int) -> Ints:
    """Draw with replacement; place j of a resample draws from unit j's stratum."""
    n, strata = units.count, units.strata
    if strata is None:
        return stream.integers(n, n, start, stop)
    within = stream.integers(strata.sizes[strata.codes], n, start, stop)
    return np.asarray(strata.order[strata.starts[strata.codes] + within])
