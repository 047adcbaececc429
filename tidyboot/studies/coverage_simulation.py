"""Run an analysis on many simulated data sets, and count the hits and misses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import (
    FitError,
    InputError,
    InputTypeError,
    TidybootError,
    held_warnings,
    warn,
)
from tidyboot.inputs.frames import as_frame, column_as_table
from tidyboot.resampling.stream import Stream
from tidyboot.studies.coverage_analysis import Analysis
from tidyboot.studies.coverage_scenarios import scenario_columns
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import spans
from tidyboot.support.column_names import free_name

_TRIES_BEFORE_BLAMING_ARGUMENTS = 20
_COLUMNS = {
    **dict.fromkeys(("term", "method", "interval"), pl.String),
    **dict.fromkeys(("level", "coverage", "mc_error"), pl.Float64),
    **dict.fromkeys(("miss_low", "miss_high", "median_width"), pl.Float64),
    **dict.fromkeys(("failures", "n_datasets"), pl.Int64),
}
# One data set's limits, or its error, for each method.
_Outcome = list[Floats | TidybootError]


@dataclass(frozen=True)
class Simulation:
    """Called with (start, stop), runs those data sets, numbered across scenarios."""

    simulate: Callable[..., Any]
    scenarios: list[dict[str, Any]]
    truths: list[dict[str, float]]
    n_datasets: int
    analysis: Analysis
    stream: Stream

    def __call__(self, start: int, stop: int) -> tuple[list[_Outcome], dict[str, str]]:
        with held_warnings() as messages:
            outcomes = [
                self._run(*divmod(i, self.n_datasets)) for i in range(start, stop)
            ]
        # Unequal variance is often the very thing that a study sets up.
        messages.pop("heteroskedasticity", None)
        return outcomes, messages

    def check_arguments(self) -> None:
        """Stop now, not after the study, if a method cannot be used at all."""
        tried: list[_Outcome] = []
        for dataset in range(min(_TRIES_BEFORE_BLAMING_ARGUMENTS, self.n_datasets)):
            tried += self(dataset, dataset + 1)[0]
            refused = _persistent_error(tried, (InputError, InputTypeError))
            if refused is None:
                return
        assert refused is not None
        raise refused

    def tally(self, outcomes: list[_Outcome]) -> pl.DataFrame:
        """Count each interval's hits and misses."""
        if (error := _persistent_error(outcomes, (TidybootError,))) is not None:
            raise error
        errors = [r for o in outcomes for r in o if isinstance(r, TidybootError)]
        if errors:
            warn(
                "Some data sets could not be fitted; see `failures`. The first: "
                f"{errors[0]}"
            )
        rows, scenario_of_row = [], []
        for number, (start, stop) in enumerate(spans(len(outcomes), self.n_datasets)):
            for row in self._rows(outcomes[start:stop], self.truths[number]):
                rows.append(row)
                scenario_of_row.append(number)
        columns = scenario_columns(self.scenarios)
        names = [column.name for column in columns]
        labels = [
            column[scenario_of_row].alias(free_name(column.name, names, _COLUMNS))
            for column in columns
        ]
        return pl.DataFrame([*labels, *pl.DataFrame(rows, _COLUMNS, orient="row")])

    def _rows(
        self, outcomes: list[_Outcome], truth: dict[str, float]
    ) -> Iterator[tuple[object, ...]]:
        analysis, by_method = self.analysis, list(zip(*outcomes, strict=True))
        for t, term in enumerate(truth):
            for method, results in zip(analysis.methods, by_method, strict=True):
                label, intervals = analysis.label(method), analysis.intervals_of(method)
                fitted = [r[t] for r in results if not isinstance(r, TidybootError)]
                shape = -1, len(intervals), len(analysis.levels), 2
                limits = np.reshape(fitted, shape)
                for i, j in np.ndindex(limits.shape[1:3]):
                    counts = _count(limits[:, i, j], truth[term], self.n_datasets)
                    yield term, label, intervals[i], analysis.levels[j], *counts

    def _run(self, number: int, dataset: int) -> _Outcome:
        stream, scenario = self.stream.branch((number, dataset)), self.scenarios[number]
        rng = stream.generator("data")
        try:
            made = self.simulate(rng, **scenario)
        except Exception as error:
            raise FitError(
                f"`simulate` raised {type(error).__name__}: {error}. It was called as "
                f"simulate(rng, **{scenario})."
            ) from error
        frame = as_frame(column_as_table(made), "what simulate returned")
        return self.analysis.analyse(frame, list(self.truths[number]), stream)


def _persistent_error(
    outcomes: list[_Outcome], kinds: tuple[type[TidybootError], ...]
) -> TidybootError | None:
    """Return the first error of a method that failed on every data set, if one did."""
    for results in zip(*outcomes, strict=True):
        if all(isinstance(result, kinds) for result in results):
            first: TidybootError = results[0]
            return first
    return None


def _count(limits: Floats, truth: float, n_datasets: int) -> tuple[float | None, ...]:
    low, high = limits[~np.isnan(limits).any(axis=1)].T
    n = len(low)
    if n == 0:
        return None, None, None, None, None, n_datasets, n_datasets
    covered = np.mean((low <= truth) & (truth <= high))
    mc_error = np.sqrt(covered * (1 - covered) / n)
    shares = covered, mc_error, np.mean(high < truth), np.mean(low > truth)
    return *map(float, shares), float(np.median(high - low)), n_datasets - n, n_datasets
