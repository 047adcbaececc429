"""The jackknife's resamples: the sample less each unit in turn."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.scheme import Sampler, Scheme, Setting, UnitSampler
from tidyboot.support.arrays import Ints


@dataclass(frozen=True)
class LeaveOneOut(Scheme):
    """Resample k lacks the k-th row or cluster."""

    name: ClassVar[str] = "jackknife"
    takes: ClassVar[tuple[str, ...]] = ("cluster",)

    def sampler(self, setting: Setting) -> Sampler:
        return _LeaveOneOutSampler(setting)


class _LeaveOneOutSampler(UnitSampler):
    def draw(self, start: int, stop: int) -> Ints:
        places = np.arange(self.units.count - 1)
        return places + (places >= np.arange(start, stop)[:, None])
