"""The wild bootstrap-t test of one design, for `wild_test` and coverage studies.

With few clusters, a cluster-robust t statistic does not follow Student's t. To find
what it does follow when a coefficient equals b0, fit the model with it held at b0,
which gives fitted values f and residuals e. Each resample is y* = f + v_g e, with one
random multiplier v_g of mean 0 and variance 1 for each cluster g, and gives a t*. Then

    p = (1 + number of t* at least as extreme as t) / (1 + B).

The 1s are dropped when every pattern of signs is used, as the data are then among the
resamples. The interval holds the b0 that are not rejected. No resample is ever fitted:
the numerator of t* is linear in b0 and its variance quadratic, so five numbers for each
resample give t* at every b0 (see `models/linear/wild_scores.py`).

Sources: Cameron, Gelbach and Miller (2008), Review of Economics and Statistics 90;
Roodman, MacKinnon, Nielsen and Webb (2019), Stata Journal 19.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tidyboot.errors import counted, term_listing, warn
from tidyboot.formulas.design import Design
from tidyboot.inference.inversion import invert
from tidyboot.inference.question import Question
from tidyboot.models.linear.absorbing import linear_fit, with_dummies
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.ols import linear_problem, refuse_instruments
from tidyboot.models.linear.wild_scores import ClusterScores, NullResamples
from tidyboot.resampling.schemes.wild import MULTIPLIERS, Wild, sign_patterns
from tidyboot.resampling.stream import Stream, in_whole_pages
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats
from tidyboot.support.batching import IN_A_BATCH, how_many
from tidyboot.support.memory import require_memory
from tidyboot.support.workers import Workers, progress_bar

# With fewer clusters, signs give too few distinct t statistics (Webb, 2023).
_ENOUGH_FOR_SIGNS = 12
_BYTES_FOR_A_RESAMPLE = 120  # Its five numbers, their copy, and room to work.


class Answer(NamedTuple):
    """One term's test and interval, under the names of their columns."""

    estimate: float
    std_error: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan
    conf_low: float = math.nan
    conf_high: float = math.nan
    p_is_bound: bool = False


class WildAnalysis:
    """A least-squares fit, and the multipliers that test each of its terms.

    `is_study` is for a coverage study. That reports no p-values, so it gets no warning
    that a rejection is doubtful.
    """

    def __init__(
        self,
        design: Design,
        units: Units,
        stream: Stream,
        B: int,
        multipliers: str | None = None,
        *,
        is_study: bool = False,
    ) -> None:
        self._terms, self._units, self._is_study = design.terms, units, is_study
        self._unit = "row" if units.clusters is None else "cluster"
        self._stream = stream.branch(Wild.name)
        default = "webb" if units.count < _ENOUGH_FOR_SIGNS else "rademacher"
        self.multipliers = multipliers or default
        self.is_enumerated = self.multipliers == "rademacher" and 2**units.count <= B
        self.B = 2**units.count if self.is_enumerated else B
        require_memory(
            self.B * _BYTES_FOR_A_RESAMPLE, f"{self.B:,} resamples", "Lower `B`."
        )
        refuse_instruments(design.sample)
        problem = replace(
            linear_problem(design.sample, design.basis),
            se="HC1" if units.clusters is None else "cluster",
            clusters=units.cluster_of_row,
        )
        self._fit = with_dummies(problem)
        has_effects = design.sample.effects is not None
        self._original = (linear_fit(problem) if has_effects else self._fit).original

    def answer(
        self, questions: Sequence[tuple[int, Sequence[Question]]], workers: Workers
    ) -> list[Answer]:
        """Return a test and an interval for each question, in the order given.

        Each item pairs a term's position with the nulls and levels to try for it, all
        of which share that term's resamples.
        """
        fit, answers, without_se = self._fit, [], []
        size = how_many(max(self._units.count, fit.Q.shape[1]), IN_A_BATCH)
        size, total = in_whole_pages(size, self._units.count), self.B * len(questions)
        with progress_bar(total, "resamples", workers.progress) as advance:
            for j, own in questions:
                scores = ClusterScores(
                    fit.Q, fit.residuals, fit.readout[j], self._units.of_row
                )
                if math.isnan(scores.std_error * self._original.std_error[0, j]):
                    without_se.append(j)
                    answers += [Answer(self._original.estimate[0, j])] * len(own)
                    advance(self.B)
                    continue
                job = partial(self._resample, scores)
                batches = workers.run(job, self.B, size, advance, in_python=False)
                resamples = NullResamples(np.hstack(batches))
                answers += [self._test(j, scores, resamples, asked) for asked in own]
        self._warn_of_terms([j for j, _ in questions], without_se)
        return answers

    def _resample(self, scores: ClusterScores, start: int, stop: int) -> Floats:
        draw, count = MULTIPLIERS[self.multipliers], self._units.count
        if self.is_enumerated:
            return scores.resample(sign_patterns(count, start, stop))
        drawn = draw(self._stream, count, start, stop)
        return scores.resample(np.asarray(drawn, float))

    def _test(
        self, j: int, scores: ClusterScores, resamples: NullResamples, asked: Question
    ) -> Answer:
        # The data count as one more resample, unless they are already among them.
        added = 0 if self.is_enumerated else 1

        def p_value(t: float) -> float:
            count = resamples.count_as_extreme(t, asked.alternative)
            return (count + added) / (self.B + added)

        original, unit = self._original, scores.std_error
        estimate, std_error = original.estimate[0, j], original.std_error[0, j]
        distance = estimate - asked.null
        observed = distance / unit
        kept = invert(p_value, asked.level, observed)
        if kept.is_cut and not self._is_study:
            warn(
                f"The wild test rejects {asked.null:g} for {self._terms[j]!r}, but not "
                "some values that are further from the estimate, so the values that it "
                "accepts do not form one interval. The interval shown leaves out those "
                "further values. Do not rely on this rejection, which can come from a "
                f"few influential {self._unit}s; tb.row_influence finds such rows.",
                topic="split interval",
            )
        if kept.low == -math.inf and kept.high == math.inf:
            self._warn_of_no_limits(asked)
        limits = estimate - kept.high * unit, estimate - kept.low * unit
        is_bound = resamples.count_as_extreme(observed, asked.alternative) == 0
        test = distance / std_error, p_value(observed)
        return Answer(estimate, std_error, *test, *limits, is_bound)

    def _warn_of_no_limits(self, asked: Question) -> None:
        units = counted(self._units.count, self._unit)
        if not self.is_enumerated and (self.B + 1) * (1 - asked.level) < 1:
            cause, advice = f"B={self.B}", "Raise `B`, or lower `level`."
        elif self.multipliers != "webb":
            cause = f"{units} and {self.multipliers.title()} multipliers"
            advice = "Try multipliers='webb', or lower `level`."
        else:
            cause, advice = units, f"Lower `level`, or collect more {self._unit}s."
        warn(
            f"With {cause}, the wild test at level={asked.level:g} cannot reject even "
            "a null that is very far from the estimate. The interval is infinite, and "
            f"a large p-value is no evidence for the null. {advice}",
            topic="unbounded interval",
        )

    def _warn_of_terms(self, tested: list[int], without_se: list[int]) -> None:
        unit = self._unit
        if names := [repr(self._terms[j]) for j in without_se]:
            warn(
                f"The robust standard error of {term_listing(names)} is 0, so there is "
                "no t statistic, and the p-value and interval are null. This happens "
                f"when the model fits the mean of each {unit} exactly, as with a dummy "
                f"for each {unit}. Name the other terms in `terms`, or take those "
                "dummies out of the formula.",
                topic="no standard error",
            )
        lone = set(lone_terms(self._fit, self._units)).difference(without_se)
        if names := [repr(self._terms[j]) for j in tested if j in lone]:
            warn(
                f"The estimate of {term_listing(names)} rests on a single {unit}, as "
                f"with one treated {unit} or a level that only one has. The wild test "
                "is not valid for such a term: it usually fails to reject even when "
                "the effect is large, so a large p-value is no evidence for the null. "
                "If you do not need it, name only the other terms in `terms`. If it is "
                f"a rare level, merge levels so that each has several {unit}s.",
                topic="one unit in a wild test",
            )


def lone_terms(fit: LeastSquares, units: Units) -> list[int]:
    """Return the positions of the terms that need some one row or cluster to exist.

    Leaving that unit out makes the term impossible to estimate.
    """
    shifts = fit.linear_shifts(units.of_row)
    lone = np.concatenate([np.isnan(block).any(axis=0) for _, block in shifts])
    return list(np.flatnonzero(lone))
