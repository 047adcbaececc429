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

A joint null uses the Wald statistic in place of t. The Anderson-Rubin test of b0, for
instrumented terms D, is the joint test that the instruments have no coefficients in a
regression of y - D b0 on them and the other terms. That needs no first stage, so it
holds however weak the instruments are.

Sources: Anderson and Rubin (1949), Annals of Mathematical Statistics 20;
Cameron, Gelbach and Miller (2008), Review of Economics and Statistics 90;
Roodman, MacKinnon, Nielsen and Webb (2019), Stata Journal 19.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tidyboot.errors import InputError, can_merge_levels, counted, term_listing, warn
from tidyboot.formulas.design import Design
from tidyboot.inference.inversion import TRIALS, accepted_pieces, invert
from tidyboot.inference.question import Question
from tidyboot.lazy import linalg
from tidyboot.models.linear.absorbing import linear_fit, with_dummies
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.linear.ols import linear_problem
from tidyboot.models.linear.two_stage import TwoStage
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
# Values spread evenly round the circle that joins the two ends of the number line.
_ALL_ROUND = np.tan(np.linspace(-1, 1, 66)[1:-1] * np.pi / 2)


class Answer(NamedTuple):
    """One term's test and interval, under the names of their columns."""

    estimate: float
    std_error: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan
    conf_low: float = math.nan
    conf_high: float = math.nan
    p_is_bound: bool = False


class JointAnswer(NamedTuple):
    """An F test of several restrictions, and the pieces of its set if one was asked."""

    statistic: float
    df: int
    p_value: float
    p_is_bound: bool
    pieces: list[tuple[float, float]]


class WildAnalysis:
    """A least-squares fit, and the multipliers that test each of its terms.

    `sums` names further terms, as weights on the design's; they come after those.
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
        sums: Mapping[str, Floats] | None = None,
        is_study: bool = False,
    ) -> None:
        self.terms = [*design.terms, *(sums or ())]
        self._units, self._is_study = units, is_study
        self._unit = "row" if units.clusters is None else "cluster"
        self._stream = stream.branch(Wild.name)
        default = "webb" if units.count < _ENOUGH_FOR_SIGNS else "rademacher"
        self.multipliers = multipliers or default
        self.is_enumerated = self.multipliers == "rademacher" and 2**units.count <= B
        self.B = 2**units.count if self.is_enumerated else B
        if is_study and design.sample.instruments is not None:
            raise InputError(
                "With instruments, 'wild_test' gives a confidence set that need not be "
                "an interval, so a coverage study cannot score it. Leave it out of "
                "`methods`."
            )
        problem = replace(
            linear_problem(design.sample, design.basis),
            se="HC1" if units.clusters is None else "cluster",
            clusters=units.cluster_of_row,
        )
        if sums:
            rows = np.vstack([np.eye(len(design.terms)), *sums.values()])
            problem = replace(problem, terms=self.terms, combinations=rows)
        self._fit = with_dummies(problem)
        has_effects = design.sample.effects is not None
        self._original = (linear_fit(problem) if has_effects else self._fit).original

    @property
    def estimates(self) -> Floats:
        return np.asarray(self._original.estimate[0])

    def answer(
        self, questions: Sequence[tuple[int, Sequence[Question]]], workers: Workers
    ) -> list[Answer]:
        """Return a test and an interval for each question, in the order given.

        Each item pairs a term's position with the nulls and levels to try for it, all
        of which share that term's resamples.
        """
        fit, answers, without_se = self._fit, [], []
        total = self.B * len(questions)
        with progress_bar(total, "resamples", workers.progress) as advance:
            for j, own in questions:
                scores = self._scores(fit.Q, fit.readout[[j]])
                spread = scores.spread(fit.residuals)
                if math.isnan(spread * self._original.std_error[0, j]):
                    without_se.append(j)
                    answers += [Answer(self.estimates[j])] * len(own)
                    advance(self.B)
                    continue
                # On this scale, the position of a null is the data's t under it.
                line = fit.residuals / spread, fit.Q @ scores.directions[:, 0]
                resamples, _ = self._resample(scores, line, workers, advance)
                unit = spread * float(np.linalg.norm(fit.readout[j]))
                answers += [self._test(j, unit, resamples, asked) for asked in own]
        self._warn_of_terms([j for j, _ in questions], without_se)
        return answers

    def answer_jointly(
        self, nulls: Mapping[int, float], workers: Workers, level: float | None = None
    ) -> JointAnswer:
        """Test that the terms at these positions all have these values.

        With instruments, they must be all the instrumented terms, and the test is
        Anderson and Rubin's. A `level` asks for the confidence set of a single term.
        """
        fit, tested = self._fit, list(nulls)
        Z = design = fit.Q
        if isinstance(fit, TwoStage):
            Z, design = fit.instruments_and_design()
        readout, spare = fit.readout[tested], Z.shape[1] - design.shape[1]
        scores = self._scores(Z, linalg.block_diag(readout, np.eye(spare)))
        # Each column is what the residuals gain as one term's null falls by 1.
        axes, triangle = np.linalg.qr(readout.T)
        gains = design @ axes @ np.linalg.inv(triangle.T)
        distances = self.estimates[tested] - list(nulls.values())
        restricted = fit.residuals + gains @ distances
        spread = scores.spread(restricted - Z @ (restricted @ Z))
        correction = self._correction(tested[0], spare)
        df = len(tested) + spare
        if not 0 < spread * correction < math.inf:
            raise InputError(self._why_no_joint_test(df))
        # The line of nulls starts where the residuals are least, which keeps most
        # digits.
        slope = gains[:, 0] / np.linalg.norm(gains[:, 0])
        start = restricted - slope * (along := float(restricted @ slope))
        length = float(np.linalg.norm(start))
        with progress_bar(self.B, "resamples", workers.progress) as advance:
            line = start / length, slope
            resamples, data = self._resample(scores, line, workers, advance)

        def statistic(t: float) -> float:
            return abs(float(data.statistics(t)[0]))

        def count(t: float) -> int:
            return resamples.count_as_extreme(t, statistic(t), "two-sided")

        own, pieces = along / length, []
        if level is not None:
            (j,), unit = tested, length / float(np.linalg.norm(gains))
            near = own + (self._original.std_error[0, j] * TRIALS - distances[0]) / unit
            trials = _trials(statistic, np.append(near, own))
            found = accepted_pieces(lambda t: self._p_value(count(t)), level, trials)
            at_zero = nulls[j] + own * unit
            pieces = [(at_zero - b * unit, at_zero - a * unit) for a, b in found[::-1]]
            if self._least_p_value() > 1 - level + 1e-12:
                self._warn_of_no_limits(Question(level))
        self._warn_of_terms(tested, [])
        f = statistic(own) ** 2 / df / correction
        return JointAnswer(f, df, self._p_value(count(own)), count(own) == 0, pieces)

    def _scores(self, Q: Floats, readout: Floats) -> ClusterScores:
        q = len(readout)
        what = f"{self.B:,} resamples"
        require_memory(self.B * _BYTES_FOR_A_RESAMPLE * q**2, what, "Lower `B`.")
        what, advice = f"A test of {counted(q, 'term')}", "Test fewer terms at once."
        require_memory(8.0 * q * self._units.count * Q.shape[1], what, advice)
        return ClusterScores(Q, readout, self._units.of_row)

    def _correction(self, j: int, spare: int) -> float:
        """Return the small-sample factor of a robust variance, as in term j's.

        It is for a regression with `spare` more columns than the model has.
        """
        fit, G, n = self._fit, self._units.count, self._units.rows
        spread = self._scores(fit.Q, fit.readout[[j]]).spread(fit.residuals)
        plain = spread * np.linalg.norm(fit.readout[j])
        numerator = n if self._units.clusters is None else G * (n - 1) / max(G - 1, 1)
        df = numerator * (plain / self._original.std_error[0, j]) ** 2
        return float(numerator / (df - spare))

    def _resample(
        self,
        scores: ClusterScores,
        line: tuple[Floats, Floats],
        workers: Workers,
        advance: Callable[[int], object],
    ) -> tuple[NullResamples, NullResamples]:
        """Return the resamples and the data, for residuals `line[0] + t * line[1]`."""
        draw, count = MULTIPLIERS[self.multipliers], self._units.count
        resample = partial(scores.resample, scores.sums(line[0]), scores.sums(line[1]))

        def job(start: int, stop: int) -> NullResamples:
            if self.is_enumerated:
                return resample(sign_patterns(count, start, stop))
            return resample(np.asarray(draw(self._stream, count, start, stop), float))

        rank, q = scores.directions.shape
        size = in_whole_pages(how_many(max(count * q, rank), IN_A_BATCH), count)
        batches = workers.run(job, self.B, size, advance, in_python=False)
        return NullResamples.joined(batches), resample(np.ones((1, count)))

    def _p_value(self, count: int) -> float:
        # The data count as one more resample, unless they are already among them.
        added = 0 if self.is_enumerated else 1
        return (count + added) / (self.B + added)

    def _least_p_value(self) -> float:
        """Return about the least two-sided p-value: equal multipliers always tie."""
        chances = {"rademacher": [1 / 2] * 2, "webb": [1 / 6] * 6}
        chances["mammen"] = [0.5 + 0.05**0.5, 0.5 - 0.05**0.5]
        ties = sum(chance**self._units.count for chance in chances[self.multipliers])
        return max(self._p_value(0), ties)

    def _test(
        self, j: int, unit: float, resamples: NullResamples, asked: Question
    ) -> Answer:
        def count(t: float) -> int:
            return resamples.count_as_extreme(t, t, asked.alternative)

        def p_value(t: float) -> float:
            return self._p_value(count(t))

        estimate, std_error = self.estimates[j], self._original.std_error[0, j]
        distance = estimate - asked.null
        observed = distance / unit
        kept = invert(p_value, asked.level, observed)
        if kept.is_cut and not self._is_study:
            warn(
                f"The wild test rejects {asked.null:g} for {self.terms[j]!r}, but not "
                "some values that are further from the estimate, so the values that it "
                "accepts do not form one interval. The interval shown leaves out those "
                "further values. Do not rely on this rejection, which can come from a "
                f"few influential {self._unit}s; tb.row_influence finds such rows.",
                topic="split interval",
            )
        if kept.low == -math.inf and kept.high == math.inf:
            self._warn_of_no_limits(asked)
        limits = estimate - kept.high * unit, estimate - kept.low * unit
        is_bound = count(observed) == 0
        test = distance / std_error, p_value(observed)
        return Answer(estimate, std_error, *test, *limits, is_bound)

    def _why_no_joint_test(self, q: int) -> str:
        what = "instrument" if isinstance(self._fit, TwoStage) else "term"
        return (
            f"{counted(q, what)} cannot be tested together with these "
            f"{counted(self._units.count, self._unit)}, because some combination of "
            "them has a robust standard error of 0. This happens unless there are more "
            f"{self._unit}s than {what}s, or when the model fits the mean of a "
            f"{self._unit} exactly, as with a dummy for it. Use fewer {what}s."
        )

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
        if names := [repr(self.terms[j]) for j in without_se]:
            warn(
                f"The robust standard error of {term_listing(names)} is 0, so there is "
                "no t statistic, and the p-value and interval are null. This happens "
                f"when the model fits the mean of each {unit} exactly, as with a dummy "
                f"for each {unit}. Name the other terms in `terms`, or take those "
                "dummies out of the formula.",
                topic="no standard error",
            )
        lone = set(lone_terms(self._fit, self._units)).difference(without_se)
        if names := [repr(self.terms[j]) for j in tested if j in lone]:
            can_merge = can_merge_levels((self.terms[j] for j in lone), self.terms)
            warn(
                f"The estimate of {term_listing(names)} rests on a single {unit}, as "
                f"with one treated {unit} or a level that only one has. The wild test "
                "is not valid for such a term: it usually fails to reject even when "
                "the effect is large, so a large p-value is no evidence for the null. "
                "If you do not need it, name only the other terms in `terms`."
                + f" Or merge levels so that each has several {unit}s."
                * can_merge,
                topic="one unit in a wild test",
            )


def _trials(statistic: Callable[[float], float], near: Floats) -> Floats:
    """Return sorted nulls to try: those `near` the estimate, and some on every scale.

    A narrow piece or gap of a confidence set lies where the statistic turns, so those
    places are added from a finer search, which needs no resamples.
    """
    trials = np.unique(np.concatenate([near, _ALL_ROUND, TRIALS[np.abs(TRIALS) > 99]]))
    steps = np.arange(16 * len(trials) - 15) / 16
    fine = np.interp(steps, np.arange(len(trials)), trials)
    rises = np.diff([statistic(t) for t in fine]) > 0
    return np.union1d(trials, fine[1:-1][rises[1:] != rises[:-1]])


def lone_terms(fit: LeastSquares, units: Units) -> list[int]:
    """Return the positions of the terms that need some one row or cluster to exist.

    Leaving that unit out makes the term impossible to estimate.
    """
    shifts = fit.linear_shifts(units.of_row)
    lone = np.concatenate([np.isnan(block).any(axis=0) for _, block in shifts])
    return list(np.flatnonzero(lone))
