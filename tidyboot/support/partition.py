"""Items sorted into numbered groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tidyboot.support.arrays import Ints


@dataclass(frozen=True)
class Partition:
    """Items sorted into groups: `codes` gives each item's group, from 0."""

    codes: Ints

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def order(self) -> Ints:
        """The items group by group; group g's begin at `starts[g]`."""
        return np.argsort(self.codes, kind="stable")

    def sums(self, values: NDArray[Any]) -> NDArray[Any]:
        """Add up the rows of `values` within each group, none of which may be empty."""
        if len(self.sizes) == 1:
            return np.asarray(values.sum(axis=0, keepdims=True))
        return np.add.reduceat(values[self.order], self.starts)

    def items_of(self, groups: Ints) -> Ints:
        """List every item of each of `groups` in turn."""
        sizes = self.sizes[groups]
        places = np.repeat(self.starts[groups], sizes) + positions_within(sizes)
        return self.order.take(places)


def group_codes_of(labels: Ints) -> Ints:
    """Renumber integer labels from 0, with no number unused."""
    return np.unique(labels, return_inverse=True)[1]


def members(codes: Ints, count: int) -> list[Ints]:
    """Return the rows of each of `count` groups; code -1 belongs to none."""
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(count + 1))
    return [order[edges[i] : edges[i + 1]] for i in range(count)]


def positions_within(sizes: Ints) -> Ints:
    """Count 0, 1, ... afresh through each of several runs of the given sizes."""
    ends = np.cumsum(sizes)
    return np.arange(sizes.sum()) - np.repeat(ends - sizes, sizes)


def copies_of(
    repeats: Ints, clusters: Ints | None, count: int
) -> tuple[Ints, Ints | None]:
    """List each row `repeats` times, and give each copy of its cluster a number.

    `clusters` has each row's cluster, of `count` in all; without it there are no
    numbers.
    """
    rows = np.repeat(np.arange(len(repeats)), repeats)
    if clusters is None:
        return rows, None
    return rows, clusters[rows] + count * positions_within(repeats)
