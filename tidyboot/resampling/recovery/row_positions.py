"""Read, from which rows a plain long frame holds, how it was resampled.

A frame that has lost its plan must still get the jackknife's formulas if it is a
jackknife, and an acceleration that respects its clusters and strata. Strata are found
from at least 30 whole resamples of one size, and never in Bayesian or fixed-x frames.
Missing them affects the intervals that count or leave out units, and the warning about
small strata.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tidyboot.lazy import csgraph
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Ints
from tidyboot.support.partition import Partition, group_codes_of, positions_within

_RESAMPLES_TO_TELL_STRATA = 30


@dataclass(frozen=True)
class RowPositions:
    """Each long row's position among `height` original rows, resample by resample."""

    sizes: Ints
    positions: Ints
    height: int
    cluster_draws: Ints | None

    @cached_property
    def resample_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def appearances(self) -> Ints:
        """Count the resamples that hold each original row."""
        pairs = np.sort(self._pairs)
        distinct = pairs[np.diff(pairs, prepend=-1) != 0]
        return np.bincount(distinct % self.height, minlength=self.height)

    @property
    def keeps_rows(self) -> bool:
        return self.has_no_repeats and self._fewest_appearances == len(self.sizes)

    @property
    def leaves_each_out(self) -> bool:
        """Whether no row is absent from more than one resample, as in a jackknife."""
        some_of_one = self._fewest_appearances == len(self.sizes) - 1
        return some_of_one and (self.has_no_repeats or self.omits_each_copy_once)

    @property
    def omits_each_copy_once(self) -> bool:
        """Whether this is a complete jackknife of a sample that may repeat rows."""
        pairs, copies = np.unique(self._pairs, return_counts=True)
        most = np.zeros(self.height, np.intp)
        np.maximum.at(most, pairs % self.height, copies)
        total = np.bincount(self.positions, minlength=self.height)
        return len(self.sizes) > 2 and bool(
            (total == (len(self.sizes) - 1) * most).all()
        )

    @property
    def has_blocks(self) -> bool:
        if (
            self.cluster_draws is not None
            or self.has_no_repeats
            or self.leaves_each_out
        ):
            return False
        steps = np.diff(self.positions)
        # Rows that were merely sorted also follow each other, but repeat as often.
        follow, repeat = np.mean(steps == 1), np.mean(steps == 0)
        return bool(len(steps) > 100 and follow > 0.3 + 2 * repeat)

    def units(self) -> Units:
        """Return the clusters and strata, as far as the rows seen reveal them."""
        units = Units(self.height, self._clusters())
        if self.has_no_repeats or len(self.sizes) < _RESAMPLES_TO_TELL_STRATA:
            return units
        return Units(self.height, units.clusters, self._strata(units))

    @property
    def _pairs(self) -> Ints:
        return self.resample_of_row * self.height + self.positions

    @property
    def has_no_repeats(self) -> bool:
        return bool(self.appearances.sum() == len(self.positions))

    @property
    def _fewest_appearances(self) -> int:
        return int(self.appearances[self.appearances > 0].min())

    def _clusters(self) -> Partition | None:
        if self.cluster_draws is None:
            return self._left_out_together() if self.leaves_each_out else None
        slots = self.cluster_draws.max() + 1
        draws = group_codes_of(self.resample_of_row * slots + self.cluster_draws)
        return Partition(linked(self.positions, self.height, draws))

    def _left_out_together(self) -> Partition | None:
        count = len(self.sizes)
        present = np.bincount(self.positions, self.resample_of_row, self.height)
        absent_from = (count * (count - 1) // 2 - present).astype(np.intp)
        alone = count + np.arange(self.height)
        codes = group_codes_of(
            np.where(self.appearances == count - 1, absent_from, alone)
        )
        return Partition(codes) if codes.max() + 1 < self.height else None

    def _strata(self, units: Units) -> Partition | None:
        # A place in a stratified resample always draws from one stratum.
        places = self.cluster_draws
        if places is None:
            if (self.sizes != self.sizes[0]).any():
                return None
            places = positions_within(self.sizes)
        drawn = units.of_row[self.positions]
        strata = linked(drawn, units.count, places)
        return Partition(strata) if (strata[drawn] != strata[drawn[0]]).any() else None


def linked(items: Ints, count: int, tags: Ints) -> Ints:
    """Group `count` items so that any two that ever share a tag are together."""
    nodes = count + int(tags.max()) + 1
    edges = np.ones(len(items), bool), (items, count + tags)
    graph = sparse.coo_array(edges, shape=(nodes, nodes))
    return group_codes_of(
        csgraph.connected_components(graph, directed=False)[1][:count]
    )
