"""What every model offers, and the slow, sure route that all of them fall back on.

A `Model` is the user's choice of regression, a `Problem` is that choice with one
sample's arrays, and a `Solver` fits the problem to whole blocks of resamples. Fitting a
block at once is quick, but can lose accuracy on an unusual resample, such as one that
lacks a level of a factor. So a quick route marks the resamples that it cannot vouch
for, and each of those is fitted on its own, from its rows, by `fit_afresh`.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from tidyboot.algebra.basis import Basis
from tidyboot.algebra.effects import Effects
from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError, InputError
from tidyboot.lazy import pd
from tidyboot.models.estimates import Estimates
from tidyboot.support.arrays import Counts, Flags, Floats, Ints
from tidyboot.support.batching import IN_A_BATCH, IN_CACHE, IN_MEMORY
from tidyboot.support.partition import copies_of, group_codes_of

# How estimates change as each group of rows is left out, as (groups, estimates). They
# come a slice of the estimates at a time, since there may be very many of both.
Shifts = Iterator[tuple[slice, Floats]]

# Without a closed form, the jackknife refits for at most so many units.
MOST_REFITS = 1000
# On a small sample, these keep a batch short enough for the workers to share a run.
_MOST_IN_BATCH = 6000
_MOST_MULTIPLICATIONS = 2**35
_NUDGE = 1e-6  # A small change in a linear predictor, as a share of its size.


@dataclass(frozen=True)
class NewObservations:
    """How observations vary round their means.

    `draw(means, uniforms)` inverts their distribution. `variance` is NaN if it changes
    from row to row.
    """

    draw: Callable[[Floats, Floats], Floats]
    variance: float = math.nan


class Model(ABC):
    """A kind of regression: its options, its traits, and the solver that fits it.

    Attributes
    ----------
    is_least_squares
        Residual and wild resamples, which come from such a fit, suit it.
    standard_errors
        The values of `se=` that its solver computes.
    statsmodels_errors
        The other values of `se=` that `tidy_fit` can get for it from statsmodels.
    se_column
        What the fits frame calls its classical standard error.
    glance_terms
        The measures of the whole fit that its solver can add to the estimates.
    has_link
        `mean` is not simply the linear predictor.
    runs_python
        It runs the user's code on each resample's rows, one resample at a time.
    takes_categories
        Its response may be a column of categories.
    most_left_out
        The most units that it can afford to leave out one by one.
    batch_cells, fewest_in_batch
        Resamples times rows in a batch, which should take well under a second, and the
        fewest resamples that are worth fitting together.
    is_smooth
        Its estimates move a little when any one row does; None if that is unknown.
    """

    is_least_squares: ClassVar[bool] = False
    standard_errors: ClassVar[tuple[str, ...]] = ("classical",)
    statsmodels_errors: ClassVar[tuple[str, ...]] = ()
    se_column: ClassVar[str] = "model_se"
    glance_terms: ClassVar[tuple[str, ...]] = ()
    has_link: ClassVar[bool] = False
    runs_python: ClassVar[bool] = False
    takes_categories: ClassVar[bool] = False
    most_left_out: ClassVar[float] = 250
    is_smooth: ClassVar[bool | None] = True
    batch_cells: ClassVar[int] = 2 * IN_CACHE
    fewest_in_batch: ClassVar[int] = 32

    @abstractmethod
    def solver(self, problem: "Problem") -> "Solver":
        """Prepare to fit one sample and its resamples."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name and options, for people."""

    @property
    def centre_name(self) -> str | None:
        """Its name in `bias_test`, if it is a robust fit to the centre of the data."""
        return None

    @property
    def has_log_link(self) -> bool:
        """Whether its coefficients are logs of ratios, such as odds ratios."""
        return False

    @property
    def offset_column(self) -> str | None:
        """The column that the options add to the linear predictor, if any."""
        return None

    @property
    def takes_trials(self) -> bool:
        """Whether its response may be counts of successes and failures."""
        return False

    @property
    def absorbs_effects(self) -> bool:
        """Whether it can fit the fixed effects after a bar."""
        return self.is_least_squares

    def check(self, sample: Sample) -> None:
        """Refuse the parts of a formula that are for other models."""
        if sample.counts_trials and not self.takes_trials:
            raise InputError(
                "A response of cbind(successes, failures) is for a binomial model. "
                "Pass model='logit' or 'probit', with method='case' for a bootstrap. "
                "To fit several responses, fit one at a time."
            )
        if sample.effects is not None and not self.absorbs_effects:
            raise InputError(
                "Only least squares and model='poisson' can absorb the fixed effects "
                "after a bar. Use one of those, or write the effects as terms, as in "
                "'y ~ x + C(unit)'. A logit or probit then needs many rows in each "
                "unit, or it is biased, and both 0s and 1s in each."
            )
        if sample.instruments is not None and not self.is_least_squares:
            raise InputError(
                "Instruments in square brackets are for two-stage least squares. Leave "
                "`model` out."
            )

    def limit_on_leaving_out(self, problem: "Problem") -> float:
        """Give the most units that it can afford to leave out one by one."""
        return self.most_left_out

    def columns_in_use(self, problem: "Problem") -> int:
        """Count the columns that its solver works on."""
        return len(problem.terms)

    def for_response(
        self, y: Floats, categories: "pd.CategoricalDtype | None"
    ) -> "Model":
        """Note the original response; with `categories`, `y` holds their codes."""
        return self

    def outputs(self, problem: "Problem") -> dict[str, bool]:
        """Name the parameters that a fit reports, with True for each coefficient."""
        return dict.fromkeys(problem.terms, True)

    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the prediction on the response scale, and its derivative."""
        return predictor, np.ones_like(predictor)

    def curvature(self, predictor: Floats, means: Floats, slopes: Floats) -> Floats:
        """Return the second derivative of `mean`, given what `mean` returned."""
        nudge = _NUDGE * (np.abs(predictor).mean() or 1)
        return np.asarray((self.mean(predictor + nudge)[1] - slopes) / nudge)

    def glance(self, sample: Sample, predictor: Floats, counts: Floats) -> Floats:
        """Give `glance_terms` for (b, n) linear predictors and counts of the rows."""
        return np.empty((len(counts), 0))

    def new_observations(self, problem: "Problem") -> NewObservations:
        """Describe the errors, for `predict_each(kind="observation")`."""
        raise InputError(
            "kind='observation' needs a model of the errors, which only least "
            "squares and GLMs have. Use kind='mean', or predict two quantiles with "
            "tb.Quantile(0.025) and tb.Quantile(0.975)."
        )

    def batch_size(
        self, problem: "Problem", n: int, *, from_rows: bool, is_light: bool
    ) -> int:
        """Choose how many resamples of n rows to fit at once.

        They come as rows, or else as counts or errors, which may be light: a byte each.
        """
        p = self.columns_in_use(problem)
        size = max(self.batch_cells // n, self.fewest_in_batch)
        if from_rows:
            size = min(size, IN_A_BATCH // p // n)
        else:
            size = self._from_counts(problem, n, size, is_light)
        matrices = IN_MEMORY // (p * max(p, problem.width))
        affordable = _MOST_MULTIPLICATIONS // (n * p * p)
        return max(min(size, _MOST_IN_BATCH, matrices, affordable), 1)

    def _from_counts(
        self, problem: "Problem", n: int, size: int, is_light: bool
    ) -> int:
        per_row = self.columns_in_use(problem) if problem.se == "cluster" else 1
        return min(size, 2 * IN_MEMORY // per_row // n)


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
    absorbed, instrument_basis
        The effects that were taken out of the sample already, and what is left of any
        instruments.
    with_glance
        Put the model's `glance_terms` after the other estimates.
    with_covariance
        Give the covariances of the estimates along with their standard errors.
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
    absorbed: Effects | None = None
    instrument_basis: Basis | None = None
    with_glance: bool = False
    with_covariance: bool = False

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
        measures = len(self.model.glance_terms) * self.with_glance
        if self.combinations is not None:
            return len(self.combinations) + measures
        return len(self.parameters or self.terms) + measures


class Solver(ABC):
    """Fits one problem to its sample and to blocks of resamples.

    Subclasses override the `_quickly_*` methods. Each returns the estimates of a block,
    and a flag for each resample whose estimates may be inaccurate. The flagged ones
    are solved again from their own rows.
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

    def as_resample(self) -> Estimates:
        """Fit the sample as a resample, which may keep some terms of a failed fit."""
        return self.original

    @property
    def caution(self) -> str:
        """The text of a warning about the original fit, or "" if it needs none."""
        return ""

    @property
    def rows_used(self) -> Flags:
        """Mark the rows that the original fit rests on."""
        return np.ones(len(self.sample.y), bool)

    def with_se(self, se: str | None) -> Self:
        """Return a solver for another kind of standard error; they share work."""
        if se == self.problem.se:
            return self
        twin = copy.copy(self)
        twin.problem = replace(self.problem, se=se)
        vars(twin).pop("original", None)
        return twin

    def leave_out(self, groups: Ints) -> Shifts | None:
        """Give the jackknife's changes by a closed form, if the model has one."""
        return None

    def effective_df(self, groups: Ints) -> Floats | None:
        """Give each output's Bell-McCaffrey degrees of freedom, if the model has them.

        `groups` holds each row's independent unit, from 0.
        """
        return None

    def serial_correlation(self) -> float:
        """Give the correlation of each residual with the next, or NaN."""
        return math.nan

    def perturbed(self, pieces: Iterable[Floats]) -> Estimates:
        """Fit the original X to the fitted values plus each row of errors in turn."""
        raise NotImplementedError("Only least squares is given new errors.")

    def reweighted(self, counts: Counts, *, copies: bool = True) -> Estimates:
        """Fit each row of `counts`: whole `copies` of each unit, or its weight."""
        estimates, doubtful = self._quickly_reweighted(counts, copies)
        for fit in np.flatnonzero(doubtful):
            problem = self.reweighted_problem(counts[fit], copies)
            estimates.put(np.array([fit]), fit_afresh(problem))
        return estimates

    def separately(self, rows: Sample, sizes: Ints, clusters: Ints | None) -> Estimates:
        """Fit consecutive runs of `rows` of the given sizes, each on its own."""
        estimates, doubtful = self._quickly_separately(rows, sizes, clusters)
        ends = np.cumsum(sizes)
        for fit in np.flatnonzero(doubtful):
            run = slice(ends[fit] - sizes[fit], ends[fit])
            codes = None if clusters is None else group_codes_of(clusters[run])
            problem = self._on_copies(rows.take(run), codes)
            estimates.put(np.array([fit]), fit_afresh(problem))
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
            sample = self.sample.with_shares(by_row / by_row.mean())
            return self.problem.on(sample, clusters)
        rows, draws = copies_of(by_row.astype(np.intp), clusters, len(counts))
        clusters = None if draws is None else group_codes_of(draws)
        return self._on_copies(self.sample.take(rows), clusters)

    def _on_copies(self, sample: Sample, clusters: Ints | None) -> Problem:
        """Pose the problem on a resample, where each copy of a cluster has a number."""
        return self.problem.on(sample, clusters)


def fit_afresh(problem: Problem) -> Estimates:
    """Fit a problem's own sample, turning an error into a counted failure."""
    failed = Estimates.missing(1, problem.width)
    if len(problem.sample.y) == 0:
        failed.failures[0] = "had no rows"
    elif not problem.sample.finite_rows().all():
        failed.failures[0] = "met an infinite or undefined term"
    elif (problem.sample.weights < 0).any():
        failed.failures[0] = "was nearly singular, with some negative weights"
    else:
        try:
            return problem.solver().as_resample()
        except (FitError, InputError) as error:
            failed.failures[0] = f"stopped with: {error}"
    return failed
