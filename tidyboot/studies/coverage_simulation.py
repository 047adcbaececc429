"""Run some methods on many simulated data sets, and count their hits and misses.

Data set d of scenario s is drawn from a random stream of its own, keyed by (s, d), so
it is the same for every method and however the work is shared out. A coverage c from m
data sets has the Monte Carlo error sqrt(c (1 - c) / m).
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias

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
from tidyboot.lazy import pd
from tidyboot.resampling.dataset import Dataset
from tidyboot.resampling.stream import Stream
from tidyboot.studies.methods import Analysis, Method
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import spans
from tidyboot.support.column_names import free_name

if TYPE_CHECKING:
    _Pandas: TypeAlias = pd.DataFrame
else:  # pandas is not imported until someone asks for the type hints.
    _Pandas = ForwardRef("pd.DataFrame", module=__name__)
Scenarios: TypeAlias = (
    Mapping[str, Any] | Sequence[Mapping[str, Any]] | pl.DataFrame | _Pandas | None
)
Truth: TypeAlias = Mapping[str, float] | Callable[..., Mapping[str, float]]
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
    """A coverage study, ready to be run in batches by workers.

    Calling it with (start, stop) runs those data sets, which are numbered on from one
    scenario to the next, and returns their outcomes and the warnings that they gave.
    `namespace` holds the user's variables that the formula names.
    """

    simulate: Callable[..., Any]
    scenarios: list[dict[str, Any]]
    truths: list[dict[str, float]]
    n_datasets: int
    analysis: Analysis
    methods: Sequence[Method]
    namespace: Mapping[str, Any]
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
        if errors := [r for o in outcomes for r in o if isinstance(r, TidybootError)]:
            warn(
                "Some data sets could not be fitted; see `failures`. The first: "
                f"{errors[0]}"
            )
        rows, scenario_of_row = [], []
        for number, (start, stop) in enumerate(spans(len(outcomes), self.n_datasets)):
            for row in self._rows(outcomes[start:stop], self.truths[number]):
                rows.append(row)
                scenario_of_row.append(number)
        names = [*dict.fromkeys(name for each in self.scenarios for name in each)]
        labels = [
            pl.Series(
                free_name(name, names, _COLUMNS),
                [_shown(each.get(name)) for each in self.scenarios],
                strict=False,
            )[scenario_of_row]
            for name in names
        ]
        return pl.DataFrame([*labels, *pl.DataFrame(rows, _COLUMNS, orient="row")])

    def _rows(
        self, outcomes: list[_Outcome], truth: dict[str, float]
    ) -> Iterator[tuple[object, ...]]:
        """Yield one scenario's rows of the result, without the scenario's columns."""
        levels, by_method = self.analysis.levels, list(zip(*outcomes, strict=True))
        for t, term in enumerate(truth):
            for method, results in zip(self.methods, by_method, strict=True):
                fitted = [r[t] for r in results if not isinstance(r, TidybootError)]
                limits = np.reshape(fitted, (-1, len(method.intervals), len(levels), 2))
                for i, j in np.ndindex(limits.shape[1:3]):
                    counts = _count(limits[:, i, j], truth[term], self.n_datasets)
                    yield term, method.label, method.intervals[i], levels[j], *counts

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
        asked, terms = self.analysis, list(self.truths[number])
        formula = asked.formula if asked.statistics is None else None
        design = formula, self.namespace, asked.strata, asked.cluster
        # Built once, but inside the `try`, as unusable data is each method's failure.
        is_binomial = asked.model.takes_trials
        data = cache(partial(Dataset.of, frame, *design, is_binomial=is_binomial))
        outcome: _Outcome = []
        for method in self.methods:
            try:
                outcome.append(method.limits(data(), stream, terms))
            except TidybootError as error:
                outcome.append(error)
        return outcome


def list_scenarios(scenarios: object) -> list[dict[str, Any]]:
    """Expand a grid, or read a frame's rows or a list, into keyword arguments."""
    if scenarios is None:
        return [{}]
    if isinstance(scenarios, pl.DataFrame | pd.DataFrame):
        return as_frame(scenarios, "scenarios").to_dicts()
    if isinstance(scenarios, Mapping):
        axes = [v if pd.api.types.is_list_like(v) else [v] for v in scenarios.values()]
        scenarios = [
            dict(zip(scenarios, row, strict=True)) for row in itertools.product(*axes)
        ]
    if not (
        isinstance(scenarios, list | tuple)
        and scenarios
        and all(isinstance(each, Mapping) for each in scenarios)
    ):
        raise InputTypeError(
            "`scenarios` must be a dict of lists such as {'n': [10, 50]}, whose every "
            "combination is run, or a list of dicts or a frame; and it cannot be empty."
        )
    return [dict(each) for each in scenarios]


def true_values(truth: object, scenario: Mapping[str, Any]) -> dict[str, float]:
    """Return the true value of each term in one scenario."""
    values = truth(**scenario) if callable(truth) else truth
    if not isinstance(values, Mapping) or not values:
        raise InputTypeError(
            "`truth` must be a dict from terms to true values, such as {'x': 1.0}, "
            f"or a function of the scenario that returns one; it gave {values!r}."
        )
    for term, value in values.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(
                f"The true value of {term!r} must be a number, not {value!r}."
            )
    return {str(term): float(value) for term, value in values.items()}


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
    """Return the columns from `coverage` to `n_datasets`, for one interval's limits."""
    low, high = limits[~np.isnan(limits).any(axis=1)].T
    n = len(low)
    if n == 0:
        return None, None, None, None, None, n_datasets, n_datasets
    covered = np.mean((low <= truth) & (truth <= high))
    mc_error = np.sqrt(covered * (1 - covered) / n)
    shares = covered, mc_error, np.mean(high < truth), np.mean(low > truth)
    return *map(float, shares), float(np.median(high - low)), n_datasets - n, n_datasets


def _shown(value: Any) -> Any:
    """Return a scenario's value as a scalar, or as text if it is not one."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    return getattr(value, "__name__", repr(value))
