"""The jackknife's resamples: the sample less each unit in turn.

The units that remain stand for the one left out. Without strata they all gain the same
weight, which matters only to a total. With strata only those of its own stratum gain,
so the resamples need weights (Wolter 2007, *Introduction to Variance Estimation*).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan
from tidyboot.resampling.schemes.reweighted import ReweightedPlan
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.meaning import JACKKNIFE, STRATIFIED_JACKKNIFE, Meaning


@dataclass(frozen=True)
class Jackknife(Scheme):
    """Resample k lacks the k-th row or cluster."""

    name: ClassVar[str] = "jackknife"
    meaning: ClassVar[Meaning] = JACKKNIFE

    def plan_class(self) -> type[DrawnPlan]:
        return _JackknifePlan


@dataclass(frozen=True)
class StratifiedJackknife(Scheme):
    """Resample k lacks the k-th unit, whose weight goes to the rest of its stratum."""

    name: ClassVar[str] = "stratified jackknife"
    meaning: ClassVar[Meaning] = STRATIFIED_JACKKNIFE

    def plan_class(self) -> type[DrawnPlan]:
        return _StratifiedPlan

    def label(self, stratified: bool, clustered: bool) -> str:
        return Jackknife().label(stratified, clustered)


class _JackknifePlan(UnitPlan):
    def _prepare(self) -> None:
        self.total_factor = self.B / (self.B - 1)

    def draw_units(self, start: int, stop: int) -> Ints:
        places = np.arange(self.units.count - 1)
        return places + (places >= np.arange(start, stop)[:, None])


class _StratifiedPlan(ReweightedPlan):
    def factors(self, start: int, stop: int) -> Floats:
        strata, left_out = self.units.every_stratum, np.arange(start, stop)
        sizes = strata.sizes[strata.codes[left_out]]
        is_beside = strata.codes == strata.codes[left_out, None]
        factors = np.where(is_beside, (sizes / np.maximum(sizes - 1, 1))[:, None], 1)
        factors[left_out - start, left_out] = sizes == 1  # A lone unit has to stay.
        return factors

    def variance_scales(self) -> Floats:
        return 1 - 1 / self.units.stratum_sizes

    def design_df(self, rows: Ints) -> float:
        """Count the rows' units, less the strata that they fill (or less 1)."""
        strata, units = self.units.every_stratum, np.unique(self.units.of_row[rows])
        used = np.bincount(strata.codes[units], minlength=len(strata.sizes))
        return len(units) - max(int((used == strata.sizes).sum()), 1)
