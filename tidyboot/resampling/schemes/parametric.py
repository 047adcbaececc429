"""Parametric and model-based bootstraps: the user's function makes each resample."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import polars as pl

from tidyboot.errors import FitError, InputError, InputTypeError, warn
from tidyboot.inputs.frames import own_copy, side_by_side
from tidyboot.resampling.batches import RowBatch
from tidyboot.resampling.generated import (
    as_resample,
    common_types,
    same_rows,
    with_types,
)
from tidyboot.resampling.schemes.base import DrawnPlan, Draws, Scheme, method_label
from tidyboot.support.column_names import RESAMPLE, SOURCE_ROW
from tidyboot.support.meaning import (
    PARAMETRIC,
    Meaning,
)

# A model of rare events may give the same resample many times, but hardly this many.
_RESAMPLES_TO_SEE_A_CHANGE = 100
_USE_RNG = (
    "Take every random number from its second argument, `rng`, as in rng.normal(...), "
    "scipy.stats.gamma.rvs(..., random_state=rng) or "
    "data.sample(..., seed=rng.integers(2**32))."
)


@dataclass(frozen=True)
class Parametric(Scheme):
    """Simulate each resample with your own function, usually from a fitted model.

    The percentile, basic, normal and studentized intervals apply. The BCa and expanded
    intervals do not: they need a jackknife or a count of independent rows, and only
    your function knows what is independent. `source_row` and `n_units` are null.

    Parameters
    ----------
    generate : callable
        `generate(data, rng)` gets the data as a polars frame and a NumPy Generator
        that depends on the seed and the resample's number alone. It returns a table
        with the same columns and any number of rows, or an array if the data has one
        column. It must take all of its random numbers from `rng`, which is checked by
        calling it a few more times than B.

    See Also
    --------
    bootstrap : Takes this as `method=`.
    simulate_null : Simulate from a null hypothesis, for a test.
    Residual : Resample a regression's residuals, with no distribution assumed.

    Notes
    -----
    The intervals and p-values assume that the resamples come from the model as fitted
    to the data, not from a null hypothesis. The standard errors are those of samples
    of the size that `generate` returns.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*,
    section 2.2. Cambridge University Press.

    Examples
    --------
    >>> import polars as pl
    >>> import tidyboot as tb
    >>> def exponential(data, rng):
    ...     return rng.exponential(data["x"].mean(), data.height)
    >>> hours = [3, 5, 7, 18, 43, 85, 91, 98, 100, 130, 230, 487]
    >>> boots = tb.bootstrap(hours, 1000, method=tb.Parametric(exponential), seed=1)
    >>> summary = tb.summarize_terms(tb.map_each(boots, pl.col("x").mean()))
    >>> summary["method"].item(), round(summary["boot_se"].item(), -1)
    ('parametric (exponential)', 30.0)
    """

    generate: Callable[[pl.DataFrame, np.random.Generator], Any]
    name: ClassVar[str] = "parametric"
    meaning: ClassVar[Meaning] = PARAMETRIC
    takes: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        if not callable(self.generate):
            raise InputTypeError(
                "`generate` must be a function (data, rng) that returns one resample, "
                f"not a {type(self.generate).__name__}. Pass the function itself, "
                "without calling it."
            )

    def plan_class(self) -> type[DrawnPlan]:
        return ParametricPlan

    @property
    def function_name(self) -> str:
        """The name of `generate`, or "" if it has none."""
        name = getattr(self.generate, "__name__", "")
        return name if name.isidentifier() else ""

    def label(self, stratified: bool, clustered: bool) -> str:
        options = [self.function_name] if self.function_name else []
        return method_label(self.name, options, stratified, clustered)


class ParametricPlan(DrawnPlan):
    """Calls the user's function for each resample, with a Generator of its own."""

    scheme: Parametric
    runs_python = True
    _made: RowBatch | None = None

    def _prepare(self) -> None:
        self.independent_units = None
        rng = self._rng(0)
        self._first = self._call(0, rng)
        self._types = common_types(self.data, self._first)
        self.rows_each = self._first.height
        self._check_randomness(was_rng_used=_state(rng) != _state(self._rng(0)))

    def draws(self, start: int, stop: int) -> Draws:
        frames = [self._call(k, self._rng(k)) for k in range(start, stop)]
        if start == 0 and not same_rows(frames[0], self._first):
            raise InputError(
                "`generate` no longer gives the resamples that it gave at first, "
                "because a variable that it uses has changed. Draw them again. "
                "With lazy=False the resamples are made at once, and cannot change."
            )
        return self._stacked(frames)

    def unchanged(self) -> Draws:
        return self._stacked([self.data])

    def reuse(self, made: RowBatch) -> None:
        self._made, self.runs_python = made, False
        self._edges = np.concatenate([[0], np.cumsum(made.sizes)]).tolist()

    def rows(
        self, start: int, stop: int, columns: Collection[str] | None = None
    ) -> RowBatch:
        if self._made is None:
            draws = self.draws(start, stop)
            frame, sizes = self._frame(draws, start + 1, columns), draws.sizes
        else:
            frame = self._made.frame[self._edges[start] : self._edges[stop]]
            sizes = self._made.sizes[start:stop]
        return RowBatch(frame, sizes, start=start)

    def _frame(
        self, draws: Draws, first_number: int, columns: Collection[str] | None
    ) -> pl.DataFrame:
        numbers = np.repeat(first_number + np.arange(len(draws.sizes)), draws.sizes)
        return side_by_side(
            [
                pl.Series(RESAMPLE, numbers, pl.Int64),
                pl.Series(SOURCE_ROW, dtype=pl.Int64).clear(len(numbers)),
                *(pl.Series(values).alias(k) for k, values in draws.values.items()),
            ]
        )

    def _stacked(self, frames: list[pl.DataFrame]) -> Draws:
        rows = pl.concat([with_types(f, self._types) for f in frames], rechunk=True)
        sizes = np.array([frame.height for frame in frames])
        return Draws(sizes, np.empty(0, np.intp), {c.name: c for c in rows})

    def _rng(self, k: int) -> np.random.Generator:
        return self.stream.branch("generate").generator(k)

    def _call(self, k: int, rng: np.random.Generator) -> pl.DataFrame:
        try:
            # A clone, so that an edit in place does not reach the next resample.
            result = self.scheme.generate(self.data.clone(), rng)
        except Exception as error:
            raise FitError(
                f"`generate` raised {type(error).__name__}: {error}. That was for "
                f"resample {k + 1:,}. It is called as generate(data, rng), with a "
                "polars DataFrame (data.to_pandas() converts it) and a NumPy Generator."
            ) from error
        # The function may fill the same NumPy array again on its next call.
        return own_copy(as_resample(result, self.data))

    def _check_randomness(self, *, was_rng_used: bool) -> None:
        if not same_rows(self._call(0, self._rng(0)), self._first):
            raise InputError(
                "`generate` gave two different resamples from the same random numbers, "
                f"so `seed` cannot reproduce them. {_USE_RNG} If it already does, sort "
                "the result of any join or group_by, whose order may vary."
            )
        if not was_rng_used:
            raise InputError(
                "`generate` does not use `rng`, so its resamples are all the same or "
                f"cannot be reproduced. {_USE_RNG}"
            )
        others = range(1, _RESAMPLES_TO_SEE_A_CHANGE)
        if all(same_rows(self._call(k, self._rng(k)), self._first) for k in others):
            warn(
                f"`generate` gave the same resample {_RESAMPLES_TO_SEE_A_CHANGE} times "
                "in a row, so the standard errors will be 0 or nearly. Check that it "
                "returns the values that it draws, and that its model can vary.",
                topic="same resample",
            )


def _state(rng: np.random.Generator) -> tuple[object, object]:
    """Return what changes when a Generator is drawn from or spawns another."""
    bits = rng.bit_generator
    return bits.state, getattr(bits.seed_seq, "n_children_spawned", None)
