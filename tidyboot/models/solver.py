"""What every model offers, and the careful route that all of them fall back on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError, InputError
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.partition import group_codes_of, positions_within


@dataclass(frozen=True)
class Estimates:
    """The results of b fits as (b, k) arrays, NaN where there is none.

    `df` is infinite where the statistic is referred to the normal distribution.
    `failures` maps a fit's position to why it failed, worded to follow "the fit".
    """

    estimate: Floats
    std_error: Floats
    df: Floats
    failures: dict[int, str] = field(default_factory=dict)

    @classmethod
    def missing(cls, fits: int, outputs: int) -> "Estimates":
        estimate, std_error, df = np.full((3, fits, outputs), np.nan)
        return cls(estimate, std_error, df)

    @classmethod
    def concatenate(cls, blocks: Sequence["Estimates"]) -> "Estimates":
        if len(blocks) == 1:
            return blocks[0]
        starts = np.cumsum([0, *(len(block.estimate) for block in blocks)])
        return cls(
            np.concatenate([block.estimate for block in blocks]),
            np.concatenate([block.std_error for block in blocks]),
            np.concatenate([block.df for block in blocks]),
            {
                int(start) + position: reason
                for start, block in zip(starts, blocks, strict=False)
                for position, reason in block.failures.items()
            },
        )

    def put(self, fits: Ints, outputs: slice, other: "Estimates") -> None:
        """Copy `other` into the given fits and outputs."""
        self.estimate[fits, outputs] = other.estimate
        self.std_error[fits, outputs] = other.std_error
        self.df[fits, outputs] = other.df
        self.failures.update({int(fits[i]): why for i, why in other.failures.items()})


class Model(ABC):
    """A kind of regression: its options, and the solver that fits it."""

    is_least_squares: ClassVar[bool] = False
    se_column: ClassVar[str] = "model_se"
    # Runs the user's Python on each resample's rows, one resample at a time.
    runs_python: ClassVar[bool] = False
    # Resamples times rows in one batch, which should take well under a second.
    batch_cells: ClassVar[int] = 2**17
    fewest_in_batch: ClassVar[int] = 32

    @abstractmethod
    def solver(self, problem: "Problem") -> "Solver":
        """Prepare to fit one sample and its resamples."""

    def full_formula(self, formula: str) -> str:
        """Add to the user's formula any terms that the options imply."""
        return formula

    def outputs(self, problem: "Problem") -> Sequence[str]:
        """Name the parameters that a fit reports."""
        return problem.terms

    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the prediction on the response scale, and its derivative."""
        return predictor, np.ones_like(predictor)

    def observe(self, problem: "Problem", means: Floats, uniforms: Floats) -> Floats:
        """Draw a new observation around each mean, by inverting `uniforms`."""
        raise InputError(
            "kind='observation' needs a model of the errors, which only least "
            "squares and GLMs have. Use kind='mean', or predict two quantiles with "
            "tb.Quantile(0.025) and tb.Quantile(0.975)."
        )

    def observation_variance(self, problem: "Problem") -> float:
        """Return the classical variance of an observation, or NaN if it varies."""
        return float("nan")


@dataclass(frozen=True)
class Problem:
    """A model, a sample, and what to estimate from it.

    Attributes
    ----------
    combinations
        (k, p) rows to multiply the coefficients by; None for the coefficients.
    se
        The kind of standard error, or None to skip them.
    clusters
        Each row's cluster, from 0. Counts then refer to clusters, not rows.
    """

    model: Model
    sample: Sample
    terms: Sequence[str]
    response: str = "y"
    combinations: Floats | None = None
    se: str | None = "classical"
    clusters: Ints | None = None
    basis: Basis | None = None
    parameters: Sequence[str] | None = None

    def solver(self) -> "Solver":
        return self.model.solver(self)

    def on(self, sample: Sample, clusters: Ints | None = None) -> "Problem":
        """Pose the same problem on other rows."""
        return replace(self, sample=sample, clusters=clusters, basis=None)

    @property
    def has_robust_se(self) -> bool:
        return self.se not in ("classical", None)

    @property
    def width(self) -> int:
        """Count the estimates that one fit gives."""
        if self.combinations is not None:
            return len(self.combinations)
        return len(self.parameters or self.terms)


class Solver(ABC):
    """Fits one problem to its sample and to blocks of resamples.

    Subclasses override the `_quickly_*` methods, which also mark the resamples whose
    answer they doubt. Those are solved afresh from their own rows.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sample = problem.sample
        self.basis = problem.basis or Basis(problem.sample)
        wanted = problem.combinations
        self.combinations = np.eye(len(problem.terms)) if wanted is None else wanted
        self.readout = self.basis.readout(self.combinations)

    @cached_property
    def original(self) -> Estimates:
        """The fit to the sample itself; raises `FitError` if there is none."""
        return self._fit_original()

    def reweighted(self, counts: Counts, *, copies: bool = True) -> Estimates:
        """Fit each row of `counts`: whole `copies` of each unit, or its weight."""
        estimates, doubtful = self._quickly_reweighted(counts, copies)
        for fit in np.flatnonzero(doubtful):
            problem = self.reweighted_problem(counts[fit], copies)
            estimates.put(np.array([fit]), slice(None), fit_afresh(problem))
        return estimates

    def separately(self, rows: Sample, sizes: Ints, clusters: Ints | None) -> Estimates:
        """Fit consecutive runs of `rows` of the given sizes, each on its own."""
        estimates, doubtful = self._quickly_separately(rows, sizes, clusters)
        ends = np.cumsum(sizes)
        for fit in np.flatnonzero(doubtful):
            run = slice(ends[fit] - sizes[fit], ends[fit])
            codes = None if clusters is None else group_codes_of(clusters[run])
            problem = self.problem.on(rows.take(run), codes)
            estimates.put(np.array([fit]), slice(None), fit_afresh(problem))
        return estimates

    @abstractmethod
    def _fit_original(self) -> Estimates: ...

    def _quickly_reweighted(
        self, counts: Counts, copies: bool
    ) -> tuple[Estimates, Flags]:
        return self._all_doubtful(len(counts))

    def _quickly_separately(
        self, rows: Sample, sizes: Ints, clusters: Ints | None
    ) -> tuple[Estimates, Flags]:
        return self._all_doubtful(len(sizes))

    def _all_doubtful(self, fits: int) -> tuple[Estimates, Flags]:
        return Estimates.missing(fits, self.problem.width), np.ones(fits, bool)

    def row_counts(self, counts: Counts) -> Floats:
        clusters = self.problem.clusters
        by_row = counts if clusters is None else counts.take(clusters, axis=-1)
        return by_row.astype(np.float64, copy=False)

    def reweighted_problem(self, counts: Counts, copies: bool) -> Problem:
        by_row, clusters = self.row_counts(counts), self.problem.clusters
        if not copies:
            weights = self.sample.weights * by_row / by_row.mean()
            return self.problem.on(replace(self.sample, weights=weights), clusters)
        repeats = by_row.astype(np.intp)
        rows = np.repeat(np.arange(len(repeats)), repeats)
        if clusters is not None:
            copy = positions_within(repeats)
            clusters = group_codes_of(clusters[rows] + len(counts) * copy)
        return self.problem.on(self.sample.take(rows), clusters)


def fit_afresh(problem: Problem) -> Estimates:
    """Fit a problem's own sample, turning an error into a counted failure."""
    failed = Estimates.missing(1, problem.width)
    if len(problem.sample.y) == 0:
        failed.failures[0] = "had no rows"
    elif not problem.sample.finite_rows().all():
        failed.failures[0] = "met an infinite or undefined term"
    else:
        try:
            return problem.solver().original
        except (FitError, InputError) as error:
            failed.failures[0] = f"stopped with: {error}"
    return failed
