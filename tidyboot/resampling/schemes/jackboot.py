"""Hesterberg's jackboot: n draws from the sample less one unit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tidyboot.resampling.schemes.base import DrawnPlan, Scheme, UnitPlan
from tidyboot.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Jackboot(Scheme):
    """Draw n rows from the sample less one, which makes a mean's variance unbiased.

    Each row is omitted floor(B / n) times or once more. Under `strata=` one row of
    each stratum is omitted; under `cluster=`, one cluster.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    Case : The ordinary bootstrap.
    Smoothed : Another way to make a mean's variance unbiased.

    References
    ----------
    Hesterberg, T. C. Smoothed bootstrap and jackboot sampling.

    Examples
    --------
    >>> import tidyboot as tb
    >>> boots = tb.bootstrap([1.0, 2.0], 2, method=tb.Jackboot(), seed=1)
    >>> sorted(boots["x"])
    [1.0, 1.0, 2.0, 2.0]
    """

    name: ClassVar[str] = "jackboot"
    is_tiltable: ClassVar[bool] = True

    def plan_class(self) -> type[DrawnPlan]:
        return JackbootPlan


class JackbootPlan(UnitPlan):
    """Omits a stratum's units in turn, going round them in a random order.

    Each round starts at a random place. Otherwise strata of one size would keep step,
    and omit the same combinations of units again and again.
    """

    def _prepare(self) -> None:
        self._strata = self.units.every_stratum
        keys = self.stream.branch("order").uniforms(self.units.count, 0, 1)[0]
        self._shuffled = np.lexsort((keys, self._strata.codes))

    def variance_share(self, sizes: Ints) -> Floats:
        return np.ones(len(sizes))

    def draw_units(self, start: int, stop: int) -> Ints:
        strata = self._strata
        choices = np.maximum(strata.sizes - 1, 1)
        bounds = choices[strata.codes] if len(choices) > 1 else int(choices[0])
        within = self.stream.integers(bounds, self.units.count, start, stop)
        within += within >= self._omitted(start, stop)[:, strata.codes]
        return np.asarray(self._shuffled[strata.starts[strata.codes] + within])

    def omitted_units(self, start: int, stop: int) -> Ints:
        """Return the unit that each resample omits, when there are no strata."""
        return self._shuffled[self._omitted(start, stop)[:, 0]]

    def _omitted(self, start: int, stop: int) -> Ints:
        sizes = self._strata.sizes
        # A stratum of one keeps its unit: no draw reaches place 1.
        omitted = np.ones((stop - start, len(sizes)), np.intp)
        resamples = np.arange(start, stop)
        for size in np.unique(sizes[sizes > 1]).tolist():
            alike = np.flatnonzero(sizes == size)
            rounds = resamples // size
            shifts = self.stream.branch(f"rounds of {size}").integers(
                size, len(alike), int(rounds[0]), int(rounds[-1]) + 1
            )
            omitted[:, alike] = (resamples[:, None] + shifts[rounds - rounds[0]]) % size
        return omitted
