"""One term's resampled estimates, with what its intervals need of the original fit.

For random resamples, the standard error is their SD, and the bias is their mean less
the original estimate. For a fixed set, such as a jackknife, `support/fixed_sets.py` has
the variance, and the bias is the sum of each change times its multiplier: (G - 1) times
the mean change, in a jackknife of G units (Efron, 1982).

An infinite estimate keeps its rank among the others. It makes the standard error
infinite, and leaves the bias unknown.
"""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from tidyboot.support.arrays import Flags, Floats
from tidyboot.support.fixed_sets import fixed_set_covariance
from tidyboot.support.meaning import (
    BOOTSTRAP,
    Meaning,
    TermFacts,
)

# Values this close, relative to the largest, differ by rounding alone.
_TIE = 1e-13
_PERMUTATION_TIE = 1e-7


class Distribution:
    """Values whose quantiles interpolate linearly, as R's type 7 does."""

    def __init__(self, values: Floats) -> None:
        self.size, self.values = len(values), np.sort(values)

    def quantile(self, probability: float) -> float:
        place = probability * (self.size - 1)
        lower = min(int(place), self.size - 2)
        below, above = self.values[lower : lower + 2].tolist()
        if math.isinf(below) or math.isinf(above):
            return float(below if math.isinf(below) else above)
        return float(below + (above - below) * (place - lower))

    def is_beyond_reach(self, point: float) -> bool:
        """Tell whether a tail at `point` is too small for these values to show."""
        return min(self.tails(point)) <= 1 / (self.size + 1)

    def tails(self, point: float) -> tuple[float, float]:
        """Invert `quantile`: the shares at or below, and at or above, `point`."""
        rounding = _TIE * abs(point) if math.isfinite(point) else 0
        before = int(self.values.searchsorted(point - rounding, "left"))
        through = int(self.values.searchsorted(point + rounding, "right"))
        first, last = float(before), float(through - 1)
        if before == through:
            first = last = float(max(before - 1, 0))
            if 0 < before < self.size:
                below, above = self.values[before - 1 : before + 1].tolist()
                if math.isfinite(above - below):
                    first = last = first + (point - below) / (above - below)
        # B resamples cannot show a share smaller than about 1 / B.
        least = 1 / (self.size + 1)
        shares = last / (self.size - 1), 1 - first / (self.size - 1)
        return min(max(shares[0], least), 1 - least), min(
            max(shares[1], least), 1 - least
        )


@dataclass(frozen=True)
class Replicates:
    """A term's resampled estimates and their own standard errors.

    The fields from `original_se` to `n_inner` are the term's values of the fits
    frame's columns of those names. NaN stands for whatever is unknown.
    """

    estimates: Floats
    std_errors: Floats
    original: float = math.nan
    meaning: Meaning = BOOTSTRAP
    facts: TermFacts = field(default_factory=TermFacts)
    # Where the original lies among each resample's `n_inner` own, from 0 to 1.
    inner_ranks: Floats | None = None
    original_se: float = math.nan
    ols_se: float = math.nan
    model_se: float = math.nan
    acceleration: float = math.nan
    jackknife_se: float = math.nan
    jackknife_df: float = math.nan
    n_rows: float = math.nan
    n_units: float = math.nan
    n_strata: float = math.nan
    df_design: float = math.nan
    df_effective: float = math.nan
    n_rarest: float = math.nan
    serial_correlation: float = math.nan
    n_inner: float = math.nan
    # In a fixed set of weightings, each resample's multiplier in the variance.
    variance_scales: Floats | None = None
    # For the simultaneous interval: the largest t of the term's fit, and its own unit.
    maxima: tuple[Distribution, float] | None = None

    @classmethod
    def of(cls, estimates: Floats, original: float = math.nan) -> "Replicates":
        """Wrap bare estimates, of which nothing else is known."""
        return cls(estimates, estimates * math.nan, original)

    @property
    def default_null(self) -> float:
        """The value to test if the user gives none. Null resamples need no value."""
        return 0.0 if self.meaning.is_null else self.facts.natural_null

    @property
    def se_is_classical(self) -> bool:
        """Whether the resamples' own standard errors are the model's usual ones."""
        classical = self.ols_se, self.model_se
        return any(math.isclose(self.original_se, se) for se in classical)

    @property
    def as_extreme(self) -> tuple[Flags, Flags]:
        """Which values are at or below the original, and which at or above it."""
        # A tie between sums of large numbers is off by much more than its last digit.
        finite = self.values[np.isfinite(self.values)]
        spread = finite.std(ddof=1) if len(finite) > 1 else 0
        rounding = _PERMUTATION_TIE * spread + _TIE * abs(self.original)
        differences = self.values - self.original
        return differences <= rounding, differences >= -rounding

    @property
    def term_range(self) -> tuple[float, float]:
        """The term's declared limits, less any that an estimate shows to be wrong."""
        low, high = self.facts.term_minimum, self.facts.term_maximum
        ends = self.distribution.values[:: max(len(self.values) - 1, 1)].tolist()
        seen, rounding = [*ends, self.original], 1e-9
        return (
            -math.inf if any(x < low - rounding for x in seen) else low,
            math.inf if any(x > high + rounding for x in seen) else high,
        )

    def tail_to_test(self, alternative: str | None) -> str:
        """Return the alternative that was asked for, or else the term's default.

        That is its natural tail in null resamples, and otherwise "two-sided".
        """
        natural = self.facts.natural_tail if self.meaning.is_null else None
        return alternative or natural or "two-sided"

    @property
    def finest_inner_rank(self) -> float:
        """A rank below this means that the original lay beyond every inner resample."""
        return 0.499 / self.n_inner

    @cached_property
    def values(self) -> Floats:
        """The estimates that exist, with ties at 0 and at the original made exact."""
        values = self.estimates[~np.isnan(self.estimates)]
        if len(finite := values[np.isfinite(values)]):
            rounding = _TIE * np.abs(finite).mean()
            values[np.abs(values - self.original) <= rounding / 10] = self.original
            values[np.abs(values) <= rounding] = 0
        return values

    @cached_property
    def has_infinite(self) -> bool:
        return bool(np.isinf(self.values).any())

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.values)

    @cached_property
    def pivots(self) -> Distribution:
        """The resampled t statistics, centred on the original estimate."""
        with np.errstate(all="ignore"):
            pivots = (self.estimates - self.original) / self.std_errors
        return Distribution(pivots[~np.isnan(pivots)])

    @cached_property
    def std_error(self) -> float:
        if len(self.values) < 2:
            return math.nan
        if self.has_infinite:
            return math.inf
        if self.meaning.is_random:
            return self.moments[0] / math.sqrt(len(self.values) - 1)
        changes, scales, units = self._as_fixed_set
        variance = fixed_set_covariance(
            changes[:, None], scales, units, self.meaning.centre
        )
        return math.sqrt(max(variance.item(), 0))

    @cached_property
    def mean(self) -> float:
        return float(self.values.sum()) / len(self.values)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The root of the sum of squares about the mean, and the kurtosis."""
        squares = self.values - self.mean
        squares /= (scale := max(squares.max(), -squares.min()) or 1)
        squares *= squares
        total = float(squares.sum())
        fourth = float(np.einsum("i,i", squares, squares))  # BLAS would start threads.
        kurtosis = len(squares) * fourth / (total * total or math.nan)
        return float(scale) * math.sqrt(total), kurtosis

    @property
    def bias(self) -> float:
        is_known = self.meaning.shows_bias and not math.isnan(self.original)
        if len(self.values) == 0 or self.has_infinite or not is_known:
            return math.nan
        if self.meaning.is_random:
            return self.mean - self.original
        changes, scales, _ = self._as_fixed_set
        return float(changes @ scales)

    @cached_property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `std_error`."""
        if not self.meaning.is_random or not 0 < self.std_error < math.inf:
            return self.std_error * 0
        excess = max(self.moments[1] - 1, 0)
        return self.std_error * math.sqrt(excess / (4 * len(self.values)))

    @property
    def multipliers(self) -> tuple[Floats, float]:
        """In a fixed set, each resample's multiplier and the number that count.

        Some of a jackknife's resamples stand in for all of them.
        """
        if self.variance_scales is not None:
            return self.variance_scales, len(self.values)
        count = len(self.estimates)
        units = count if math.isnan(self.n_units) else self.n_units
        return np.full(count, (1 - 1 / units) * max(units / count, 1)), min(
            units, count
        )

    @property
    def _as_fixed_set(self) -> tuple[Floats, Floats, float]:
        """The changes in the estimate that exist, and their `multipliers`."""
        centre = self.values.mean() if math.isnan(self.original) else self.original
        scales, units = self.multipliers
        return self.values - centre, scales[~np.isnan(self.estimates)], units


# The columns of the fits frame that `Replicates` takes one number from.
TERM_NUMBERS = [f.name for f in fields(Replicates) if f.type is float][1:]
