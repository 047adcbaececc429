"""The jackknife's resamples: the sample less each unit in turn."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan
from tidyboot.support.arrays import Ints
from tidyboot.support.meaning import JACKKNIFE, Meaning


@dataclass(frozen=True)
class Jackknife(Scheme):
    """Resample k lacks the k-th row or cluster."""

    name: ClassVar[str] = "jackknife"
    meaning: ClassVar[Meaning] = JACKKNIFE
    takes: ClassVar[tuple[str, ...]] = ("cluster",)

    def plan_class(self) -> type[DrawnPlan]:
        return _JackknifePlan


class _JackknifePlan(UnitPlan):
    def draw_units(self, start: int, stop: int) -> Ints:
        places = np.arange(self.units.count - 1)
        return places + (places >= np.arange(start, stop)[:, None])
