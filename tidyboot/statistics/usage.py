"""How much each of several resamples uses each unit.

A statistic needs only two things of its resamples: sums over their units, and now and
then the counts themselves. A bootstrap has an array of counts. For a jackknife that
array would be n by n, so its sums are taken as the total less the part that is left
out, which costs one pass over the data.
"""

from abc import ABC, abstractmethod

import numpy as np

from tidyboot.algebra.products import tiled_product
from tidyboot.support.arrays import Counts, Flags, Floats, Ints

# Taking a part from a total loses digits only if the part is nearly all of it.
_NEARLY_ALL = 0.999


class Usage(ABC):
    """The use that `size` resamples make of the units.

    If `copies` is true, a count of 2 means two copies of a unit. Otherwise it is a
    weight on one copy, as in the Bayesian bootstrap. Variances and quantiles differ
    between the two.
    """

    size: int
    copies = True

    @abstractmethod
    def sums(self, table: Floats) -> tuple[Floats, Flags]:
        """Sum a (units, k) table for each resample, and mark the inexact resamples."""

    @abstractmethod
    def counts(self, resamples: slice | Ints, units: Ints | None) -> Counts:
        """Give some resamples' counts of some units, or of all."""

    def raised(self, column: Floats, power: int) -> Floats:
        """Sum a column for each resample, with positive weights raised to `power`."""
        weights = self.counts(slice(None), None)
        return np.asarray(np.dot(weights**power if power else np.sign(weights), column))


class Counted(Usage):
    """Resamples given as a (resamples, units) array."""

    def __init__(self, counts: Counts, copies: bool = True) -> None:
        self._counts, self.size, self.copies = counts, len(counts), copies

    def sums(self, table: Floats) -> tuple[Floats, Flags]:
        return tiled_product(self._counts, table), np.zeros(self.size, bool)

    def counts(self, resamples: slice | Ints, units: Ints | None) -> Counts:
        counts = self._counts[resamples]
        return counts if units is None else counts.take(units, axis=1)


class LeftOut(Usage):
    """A jackknife: resample g has every unit once, but for those in group g."""

    def __init__(self, group_of_unit: Ints, size: int) -> None:
        self._groups, self.size = group_of_unit, size

    def sums(self, table: Floats) -> tuple[Floats, Flags]:
        sums, inexact = np.empty((table.shape[1], self.size)), np.zeros(self.size, bool)
        for column, out in zip(table.T, sums, strict=True):
            own = np.bincount(self._groups, column, self.size)
            np.subtract(own.sum(), own, out=out)
            sizes = np.abs(own, out=own)
            inexact |= sizes > _NEARLY_ALL * sizes.sum()
        return sums.T, inexact

    def counts(self, resamples: slice | Ints, units: Ints | None) -> Counts:
        left_out = np.arange(self.size)[resamples]
        groups = self._groups if units is None else self._groups[units]
        return np.asarray(groups != left_out[:, None]).view(np.uint8)
