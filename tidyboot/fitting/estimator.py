"""The estimator: all that the driver knows of a model or a statistic.

An estimator turns a batch of resamples into named estimates, and describes its terms.
Whatever can be done so then gets groups, workers, the jackknife, inner resamples and
every interval from the driver.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import Batch, Form
from tidyboot.resampling.plan import Plan
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Floats, Ints
from tidyboot.support.batching import CALLS_IN_A_BATCH
from tidyboot.support.meaning import TermFacts


class Evidence(NamedTuple):
    """What the summary's notes rest on; NaN where it does not apply.

    Attributes
    ----------
    df_effective
        Bell and McCaffrey's degrees of freedom.
    n_rarest
        For a term that compares groups, the units in the smallest of them.
    serial_correlation
        Of each residual with the next, where the rows are taken to be independent.
    """

    df_effective: float = math.nan
    n_rarest: float = math.nan
    serial_correlation: float = math.nan


class Estimator(ABC):
    """Turns a batch of resamples into named estimates.

    Attributes
    ----------
    rows, units
        The rows of the plan's data that it works on, and the rows or clusters among
        them that a batch of counts refers to.
    terms
        The names of its estimates, as far as they are known before any is made.
    derived_terms
        Those of them that are functions of the others.
    forms
        The forms, besides rows, in which it wants a plan's resamples. Every estimator
        also accepts counts from the jackknife.
    columns
        The columns that it reads from a batch of rows; None for all of them.
    runs_python
        It calls the user's code, which threads cannot speed up.
    calls_in_a_batch
        How many calls of that code make a batch short enough to show progress.
    has_random_state
        That code draws random numbers of its own, which workers would repeat.
    names_vary
        A name that it gives for one `by` group need not exist for another.
    most_left_out
        The most units that it can afford to leave out one by one; 0 for no jackknife.
    se_column
        What the fits frame calls its classical standard error, if it has one.
    record
        The formula, model and weights, as the fits frame's columns of those names.
    """

    rows: Ints
    units: Units
    terms: Sequence[str] = ()
    derived_terms: Sequence[str] = ()
    forms: Collection[Form] = ()
    columns: Collection[str] | None = None
    runs_python = False
    calls_in_a_batch = CALLS_IN_A_BATCH
    has_random_state = False
    names_vary = False
    most_left_out: float
    se_column: str | None = None
    record: Mapping[str, str | None]

    @abstractmethod
    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        """Refuse or warn of resamples that do not suit this estimator.

        Returns the estimator to run on them: itself, or a copy that is fitted to their
        form. It never changes itself.
        """

    @abstractmethod
    def batch_size(self, plan: Plan) -> int:
        """Choose how many resamples to take at once."""

    @abstractmethod
    def within(self, rows: Ints, units: Units) -> "Estimator":
        """Return the same estimator for some of its rows, which have these units."""

    @abstractmethod
    def original(self) -> Estimates:
        """Estimate from the original rows, or raise `FitError`."""

    @abstractmethod
    def estimate(self, batch: Batch, *, std_errors: bool = True) -> Estimates:
        """Estimate from each resample of a batch."""

    def facts(self, term: str) -> TermFacts:
        """Say what is known of a term, such as its range."""
        return TermFacts()

    def classical(self) -> Estimates | None:
        """Give the original fit with its classical standard errors, if it has any."""
        return None

    def leave_out(self, groups: Ints) -> Shifts | None:
        """Return the change in each estimate as each group of rows is left out.

        `groups` numbers each row's group. None means that there is no shortcut, so the
        driver must refit without each group.
        """
        return None

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        """Mark which of `rows` each term rests on, as (terms, rows) or (1, rows)."""
        return np.ones((1, len(self.rows)), bool)

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        """Measure how much information on each term these independent units hold."""
        return {}

    def caution(self, estimates: Floats, std_errors: Floats) -> str:
        """Return the text of a warning about the resampled results, or "" for none."""
        return ""

    def why_missing(self, plan: Plan) -> str:
        """Tell the user the likely cause of a missing estimate."""
        return "The statistic was absent, null or NaN, or its group was absent."

    def refuse_missing(self, term: str) -> None:
        """Raise with the cause, if a term with no original estimate is an error."""
        return

    def untested(self, plan: Plan) -> Collection[str]:
        """List the terms of which the plan can say nothing, to be left out."""
        return ()

    def describe(self, terms: Sequence[str]) -> pl.DataFrame:
        """Give a row for each term: `term`, then other columns for the fits frame."""
        return pl.Series("term", terms, pl.String).to_frame()


class Wrapper(Estimator):
    """An estimator that computes its estimates from those of another, `inner`."""

    def __init__(self, inner: Estimator) -> None:
        self.inner, self.terms, self.record = inner, inner.terms, inner.record
        self.rows, self.units = inner.rows, inner.units
        self.forms, self.columns = inner.forms, inner.columns
        self.runs_python, self.most_left_out = inner.runs_python, inner.most_left_out
        self.se_column = inner.se_column

    def for_plan(self, plan: Plan, by: Sequence[str]) -> Self:
        ready = copy.copy(self)
        ready.inner = self.inner.for_plan(plan, by)
        ready.forms = ready.inner.forms
        return ready

    def facts(self, term: str) -> TermFacts:
        return self.inner.facts(term)

    def why_missing(self, plan: Plan) -> str:
        return self.inner.why_missing(plan)

    def batch_size(self, plan: Plan) -> int:
        return self.inner.batch_size(plan)

    def untested(self, plan: Plan) -> Collection[str]:
        return self.inner.untested(plan)

    def evidence(self, units: Units) -> Mapping[str, Evidence]:
        return self.inner.evidence(units)

    def rows_counted(self, terms: Sequence[str]) -> Flags:
        counted = self.inner.rows_counted(self.inner.terms)
        return np.asarray(counted.any(axis=0, keepdims=True))

    def within(self, rows: Ints, units: Units) -> Self:
        part = copy.copy(self)
        part.inner, part.rows, part.units = self.inner.within(rows, units), rows, units
        return part
